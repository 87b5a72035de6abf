import numpy as np
import pytest
from gnuradio_rig import gnuradio
from recording_files import Cell, save_marked_bursts, save_mat73, save_sigmf

from scattermap.blocks import InputError, SparsityMap
from scattermap.flowgraphs import Flowgraph, acquire, run

BURSTS = Cell.bursts(12)


def acquired(recording, *settings, pilots=Cell.pilots, **options):
    return acquire(recording, pilots, settings=[*Cell.settings, *settings], **options)


def paper(recording, *settings, **options):
    return acquired(recording, *settings, flowgraph="paper", **options)


@pytest.mark.parametrize("flowgraph", ["live", "mobile", "gnuradio", "recording"])
def test_any_flowgraph_finds_the_paths_and_estimates_the_channel(flowgraph):
    result = acquired(BURSTS[:10], fast=Cell.bursts(107, 20, seed=5), flowgraph=flowgraph)
    assert Cell.is_found_in(result)
    assert result.noise_power == pytest.approx(1, rel=0.2)
    true = Cell.channels(107, seed=5) @ result.beams.conj()
    own = (result.groups[:, None] == result.beam_group)[:, None]
    assert np.linalg.norm((result.channel - true) * own) < 0.1 * np.linalg.norm(true * own)


def test_fast_bursts_pass_through_the_beams_and_use_the_first_chips():
    fast = Cell.bursts(45, 20, seed=5)
    result = paper(BURSTS, "estimator.method=ls", "beams.groups=[0, 0]", fast=fast)
    training = np.array([chips[7 - tap : 27 - tap] for chips in Cell.pilots for tap in range(8)])
    solved = result.beams.conj().T @ fast @ np.linalg.pinv(training)
    np.testing.assert_allclose(result.channel, solved.swapaxes(1, 2).reshape(45, 2, 8, 4), atol=1e-2)


def test_the_result_is_that_of_the_last_whole_sweep(caplog):
    caplog.set_level("INFO", "scattermap")
    shares = []
    result = paper(BURSTS, progress=shares.append)
    np.testing.assert_array_equal(result.power, paper(BURSTS[5:10]).power)
    assert "last 2 of 12 bursts are left out" in caplog.text
    assert shares == [0.5, 1]
    assert result.channel is None


def test_a_short_recording_is_one_sweep():
    mean = np.mean([paper(BURSTS[[burst]]).power for burst in range(3)], axis=0)
    np.testing.assert_allclose(paper(BURSTS[:3]).power, mean, rtol=1e-4)


def test_fast_bursts_use_the_beams_of_the_result_whatever_the_delay():
    plain, delayed = (
        paper(BURSTS, setting, fast=BURSTS) for setting in ("combiner.delay=0", "combiner.delay=1")
    )
    np.testing.assert_array_equal(plain.channel, delayed.channel)


def test_settings_may_be_a_mapping_and_the_graph_is_left_alone():
    graph = Flowgraph.load("paper")
    before = graph.to_toml()
    settings = {"system.taps": 8, "system.angles": 90, "system.chains": 4, "scanner.method": "mf"}
    result = acquire(BURSTS, Cell.pilots, flowgraph=graph, settings=settings, noise_power=3.0)
    np.testing.assert_array_equal(result.power, paper(BURSTS, "scanner.method=mf").power)
    assert not np.allclose(result.power, paper(BURSTS).power)
    assert (result.noise_power, graph.to_toml()) == (3.0, before)


@pytest.mark.parametrize("flowgraph", ["live", "paper"])
def test_scale_does_not_matter_and_silence_is_finite(flowgraph):
    masks = [acquired(BURSTS[:5] * scale, flowgraph=flowgraph).mask for scale in (1, 1e-6, 1e6)]
    assert all(np.array_equal(mask, masks[0]) for mask in masks)
    silent = acquired(0 * BURSTS[:5], fast=0 * BURSTS, flowgraph=flowgraph)
    assert all(
        np.isfinite(value).all()
        for name, value in vars(silent).items()
        if name != "warnings" and value is not None
    )
    assert silent.groups.tolist() == [-1, -1]


def test_sizes_come_from_the_files():
    result = acquire(BURSTS[:5, :3, :16], "zadoff-chu", flowgraph="paper", settings={"system.users": 3})
    assert (result.power.shape, result.beams.shape) == ((3, 360, 32), (3, 3))


def test_every_format_gives_the_same_result(tmp_path):
    save_mat73(tmp_path / "x.mat", rx=BURSTS, pilots=Cell.pilots, fast=BURSTS[:2])
    marked = save_marked_bursts(tmp_path / "x", BURSTS)
    wanted = paper(BURSTS, fast=BURSTS[:2])
    for recording in (tmp_path / "x.mat", marked):
        result = paper(recording, pilots=tmp_path / "x.mat", fast=tmp_path / "x.mat")
        np.testing.assert_array_equal(result.power, wanted.power)
        np.testing.assert_array_equal(result.channel, wanted.channel)


@pytest.mark.parametrize("count", [3, 10])
@pytest.mark.parametrize("is_stream", [False, True])
def test_calibration_reaches_sweeps_and_fast_bursts(tmp_path, is_stream, count):
    gains = np.exp(2j * np.pi * np.random.default_rng(2).random(16)).astype(np.complex64)
    np.save(tmp_path / "gains.npy", gains)
    axes = "source.axes=" + "time,antennas" * is_stream
    clean = Cell.stream(count) if is_stream else BURSTS[:count]
    skewed = clean * (gains if is_stream else gains[:, None])
    result = paper(skewed, axes, f"calibrator.file={tmp_path / 'gains.npy'}", fast=BURSTS * gains[:, None])
    assert Cell.is_found_in(result)
    assert not Cell.is_found_in(paper(skewed, axes))
    np.testing.assert_allclose(abs(result.channel), abs(paper(clean, axes, fast=BURSTS).channel), atol=0.05)


def sized(name, tmp_path, *settings):
    np.save(tmp_path / "pilots.npy", Cell.pilots)
    graph = Flowgraph.load(name)
    graph.override([*Cell.settings, "system.antennas=16", "system.users=2", *settings])
    graph.set("system.pilots", str(tmp_path / "pilots.npy"))
    return graph


def test_the_recording_source_gives_the_map_of_acquire(tmp_path):
    np.save(tmp_path / "x.npy", BURSTS)
    for name, path in (
        ("recording", tmp_path / "x.npy"),
        ("stream-recording", save_sigmf(tmp_path / "x", Cell.stream(12))),
    ):
        summary = run(sized(name, tmp_path, f"source.path={path}"), in_process=True)
        np.testing.assert_array_equal(summary.latest(SparsityMap).power, acquired(path).power)
    with pytest.raises(InputError, match="use the flowgraph stream-recording"):
        run(sized("recording", tmp_path, f"source.path={path}"), in_process=True)
    with pytest.raises(InputError, match=r"16 channels, but system\.antennas is 12"):
        sized("stream-recording", tmp_path, f"source.path={path}", "system.antennas=12").check()


def test_a_recording_that_gnuradio_streams_gives_the_map_of_acquire(tmp_path):
    # The stream goes on past the two sweeps that are compared, so that the run need not wait for silence.
    stream = Cell.stream(60)
    meta = save_sigmf(tmp_path / "x", stream)
    wanted = acquired(save_sigmf(tmp_path / "start", stream[: 12 * 80]))
    with gnuradio() as peer:
        address = peer.build("push_sink", meta.with_suffix(".sigmf-data"), 16, pass_tags=True)
        peer.go()
        graph = sized("gnuradio", tmp_path, f"source.address={address}")
        found = run(graph, sweeps=2, in_process=True).latest(SparsityMap)
    assert Cell.is_found_in(wanted)
    np.testing.assert_array_equal(found.mask, wanted.mask)
    np.testing.assert_allclose(found.power, wanted.power, rtol=1e-3, atol=1e-4 * wanted.power.max())


def spoiled(value, burst=11):
    bursts = BURSTS.astype(complex)
    bursts[burst, 3, 4] = value
    return bursts


@pytest.mark.parametrize(
    ("recording", "settings", "options", "cause"),
    [
        (BURSTS[0], [], {}, r"shape \(16, 32\), not \(bursts, antennas, T\)"),
        (BURSTS[None], [], {}, "shape"),
        (BURSTS[:0], [], {}, "empty"),
        (BURSTS.real, [], {}, "real values"),
        (BURSTS.astype(object), [], {}, "object"),
        (spoiled(np.nan), [], {}, "burst 11 .* NaN"),
        (spoiled(1e200), [], {}, "absurd"),
        (BURSTS * 1e-25, [], {}, "absurdly small"),
        (np.ones((1, 5000, 8), complex), [], {}, "antennas.*4096"),
        (BURSTS, [], {"pilots": Cell.pilots[:, :38]}, "too short"),
        (BURSTS, [], {"pilots": "kasamy"}, "did you mean 'kasami'"),
        (BURSTS, [], {"fast": spoiled(np.inf, 7)}, "fast.*burst 7"),
        (BURSTS, [], {"fast": BURSTS[:, :8]}, "8 antennas"),
        (BURSTS, [], {"fast": np.tile(BURSTS, 2)}, "too short"),
        (BURSTS, [], {"noise_power": -1.0}, "noise_power"),
        (BURSTS, ["system.antennas=100"], {}, "antennas = 16"),
        (BURSTS, ["system.taps=many"], {}, "system.taps"),
        (BURSTS, ["scaner.method=mf"], {}, "did you mean 'scanner'"),
        (BURSTS, ["source.axis=time"], {}, "did you mean 'axes'"),
        (BURSTS, ["framer.oversampling=2"], {}, "already holds bursts"),
        (Cell.stream(9), ["source.axes=time,antennas"], {"pilots": Cell.pilots[:, ::-1]}, "no pilots"),
    ],
)
def test_bad_input_names_its_cause(recording, settings, options, cause):
    with pytest.raises(InputError, match=cause):
        paper(recording, *settings, **options)
