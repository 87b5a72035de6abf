import json
import subprocess
import sys
from pathlib import Path

import literal
import numpy as np
import pytest
from emulated import emulator, informed_estimates, snr, taps
from scipy.io import savemat

from scattermap.blocks import InputError, Score
from scattermap.blocks.channels.ray_file import read_rays
from scattermap.blocks.sinks.scorer import Scorer

SIZES = {"antennas": 12, "chains": 4, "users": 2, "taps": 8, "subsectors": 3}
HEADER = "user,delay_s,aoa_deg,power_db,phase_deg\n"
RAYS = HEADER + "1,3.125e-07,20.5,-90,30\n1,3.3e-07,-60,-93,-100\n2,1e-07,-5,-120,0\n"


def played(file, sizes=None, **params):
    return emulator({"channel": str(file), "snr_db": 0, **params}, **SIZES | (sizes or {}))


def written(folder, text, encoding="utf-8"):
    file = folder / "rays.csv"
    file.write_bytes(text.encode(encoding))
    return file


def saved(folder, **arrays):
    np.savez(folder / "channel.npz", **arrays)
    return folder / "channel.npz"


def unit(values):
    """Each user of (..., user, tap, antenna) at unit norm."""
    return values / np.linalg.norm(values, axis=(-2, -1), keepdims=True)


@pytest.fixture
def tensor():
    return literal.gaussian(np.random.default_rng(0), 60, 2, 8, 12) * np.array([1e-7, 1e-5])[:, None, None]


@pytest.fixture
def sionna():
    rng = np.random.default_rng(0)
    a, tau = literal.gaussian(rng, 2, 1, 12, 2, 1, 3, 2), rng.uniform(0, 6e-8, (2, 1, 2, 3))
    a[..., 2, :], tau[..., 2] = 0, np.nan
    return {"a": a, "tau": tau}


def blocks_of(channels, tensor):
    """Which block of `tensor` each of (burst, user, tap, antenna) is."""
    match = np.abs(np.einsum("bla,cla->bc", unit(channels)[:, 0], unit(tensor)[:, 0].conj()))
    assert np.allclose(match.max(axis=1), 1, atol=1e-4)
    return match.argmax(axis=1).tolist()


def by_burst(channel):
    return channel.swapaxes(0, 1).reshape(-1, 2, 8, 12)


def test_fast_bursts_play_blocks_that_no_receiver_has_learned_from(tmp_path, tensor):
    source = played(saved(tmp_path, h=tensor))
    sweeps = [source.sweep(number) for number in range(20)]
    fast = {block for sweep in sweeps for block in blocks_of(taps(sweep), tensor)}
    search = {
        block for sweep in sweeps for block in blocks_of(by_burst(next(sweep.search_channels())[1]), tensor)
    }
    assert (len(fast), len(search), fast & search) == (20, 40, set())
    others = tensor[sorted(search), 1, 3] / np.sqrt(np.sum(np.abs(tensor[:, 1]) ** 2) / 60)
    assert np.allclose(
        sweeps[0].statistics().covariances.dense()[11], others.T @ others.conj() / 40, atol=1e-6
    )


@pytest.mark.parametrize("suffix", [".npy", ".mat"])
def test_a_tensor_is_played_verbatim_in_order(tmp_path, tensor, suffix):
    file = tmp_path / f"taps{suffix}"
    np.save(file, tensor) if suffix == ".npy" else savemat(file, {"H": tensor})
    assert blocks_of(taps(played(file, verbatim=True).sweep(1)), tensor) == [n % 60 for n in range(50, 70)]


def test_users_are_scaled_to_the_snr_unless_their_gains_are_kept(tmp_path, tensor):
    for file, kept in [
        (saved(tmp_path, h=tensor), [1e-3, 10]),
        (written(tmp_path, RAYS), [10, 10e-3 / 1.47]),
    ]:
        sizes = {"fast_bursts": 200}
        assert snr(played(file, sizes, snr_db=10).sweep(0)) == pytest.approx([10, 10], rel=0.07)
        assert snr(played(file, sizes, snr_db=10, keep_gains=True).sweep(0)) == pytest.approx(kept, rel=0.07)


def test_a_tensor_is_fitted_to_the_system(tmp_path, tensor, caplog):
    tensor[:, :, :5] *= 0.01
    source = played(saved(tmp_path, h=tensor[0]), {"users": 3, "taps": 3, "antennas": 10})
    source.start()
    assert "the rest are absent" in caplog.text
    assert "the first 10 are played" in caplog.text
    assert source.sweep(0).truth().groups.tolist() == [0, 0, -1]
    assert np.allclose(taps(source.sweep(0))[7, :2], unit(tensor[0, :, 5:, :10]), atol=1e-5)


@pytest.mark.parametrize("form", ["uplink", "downlink", "ray tracer"])
def test_sionna_paths_become_sinc_taps(tmp_path, sionna, form):
    a, tau = sionna["a"][1, 0, :, :, 0, :2], sionna["tau"][1, 0, :, :2]
    expected = np.einsum("akpt,kpl->tkla", a, np.sinc(np.arange(-2, 6) - 50e6 * tau[..., None]))
    if form == "downlink":
        sionna = {"a": sionna["a"].transpose(0, 3, 4, 1, 2, 5, 6), "tau": sionna["tau"].swapaxes(1, 2)}
    if form == "ray tracer":
        sionna = {name: values[1] for name, values in sionna.items()}
    file = saved(tmp_path, **sionna, bandwidth=50e6, l_min=-2, l_max=5)
    sweep = played(file, verbatim=True, batch=int(form != "ray tracer")).sweep(0)
    assert np.allclose(unit(taps(sweep)[1:3]), unit(expected), atol=1e-5)
    assert snr(sweep) == pytest.approx([1, 1], rel=1e-4)


def test_sionna_paths_fade_and_find_their_window(tmp_path, sionna):
    sweep = played(saved(tmp_path, a=sionna["a"], tau=sionna["tau"] + 1e-6), {"fast_bursts": 400}).sweep(0)
    assert snr(sweep) == pytest.approx([1, 1], rel=0.05)
    assert np.linalg.matrix_rank(taps(sweep)[:, 0].reshape(400, -1), rtol=1e-4) == 4


def test_rays_become_sinc_taps_phased_at_the_centre_of_the_array(tmp_path):
    sweep = played(written(tmp_path, RAYS), verbatim=True).sweep(0)
    truth = sweep.truth()
    first = 31 - truth.path_index[0, 1]
    expected = sum(
        10 ** (power_db / 20)
        * np.exp(1j * np.radians(phase_deg))
        * np.outer(
            np.sinc(first + np.arange(8) - delay),
            np.exp(1j * np.pi * (np.arange(12) - 5.5) * np.sin(np.radians(angle_deg))),
        )
        for delay, angle_deg, power_db, phase_deg in [(31.25, 20.5, 0, 30), (33, -60, -3, -100)]
    )
    assert np.allclose(taps(sweep)[:, 0], unit(expected), atol=1e-5)
    assert truth.path_angle_deg == pytest.approx([20.5, -60, -5])


def test_rays_are_aligned_on_their_best_window_not_their_first_path(tmp_path):
    file = written(tmp_path, HEADER + "1,1e-7,0,-10,0\n1,9e-7,30,0,0\n1,9.4e-7,-30,-1,0\n")
    truth = played(file, {"users": 1}).sweep(0).truth()
    assert truth.path_angle_deg == pytest.approx([30, -30])
    assert truth.path_index[1, 1] - truth.path_index[0, 1] == 4


def test_a_ray_turns_no_faster_than_its_doppler_shift(tmp_path):
    sweep = played(written(tmp_path, RAYS), speed_mps=3, carrier_hz=10e9).sweep(0)
    ray = taps(sweep)[:, 1, 0, 0]
    shift_hz = np.angle(ray[1:] / ray[:-1]) / (2 * np.pi * 0.02 / 35)
    assert np.ptp(shift_hz) < 0.01 < abs(shift_hz[0]) < 100.1


def test_a_time_column_moves_rays_and_lets_users_come_and_go(tmp_path):
    rows = [f"{5 + step / 10:.1f},1,{step}e-7,{step},0\n" for step in range(5)]
    rows += [f"{time},2,0,-30,0\n" for time in (5.1, 5.2, 5.4)]
    source = played(written(tmp_path, "time_s,user,delay_s,aoa_deg,power_db\n" + "".join(rows)), sweep_s=0.05)
    sweeps = [source.sweep(number) for number in range(12)]
    assert [sweep.truth().path_angle_deg[0] for sweep in sweeps] == pytest.approx(
        [n // 2 % 5 for n in range(12)]
    )
    assert np.allclose([snr(sweep) for sweep in sweeps[::2]], np.transpose([[1] * 6, [0, 1, 1, 0, 1, 0]]))


@pytest.mark.parametrize("kind", ["tensor", "sionna", "rays"])
def test_every_kind_of_file_gives_nmse_and_sum_rate(tmp_path, tensor, sionna, kind):
    file = (
        written(tmp_path, RAYS)
        if kind == "rays"
        else saved(tmp_path, **(sionna if kind == "sionna" else {"h": tensor}))
    )
    sweep = played(file, snr_db=30).sweep(0)
    scorer = Scorer(sweep.system)
    scorer.connected = {"truth", "estimates"}
    scores = Score.pool([*scorer.process(sweep.truth()), *scorer.process(informed_estimates(sweep))])
    assert scores["nmse_db"] < -18
    assert 10 < scores["sum_rate"] < 2 * np.log2(1001)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (RAYS.replace("\n", "\r\n"), "utf-8-sig"),
        (RAYS.replace(",", "\t"), "utf-16"),
        ("sep=;\n" + RAYS.replace(",", ";").replace(".", ",") + ";;;;\n", "cp1252"),
        (
            "Rays at 28 GHz, run 3\n\n" + RAYS.replace("\n2", "\n\n# the far one\n2.0").replace("-9", "−9"),
            "utf-8",
        ),
        ("# " + RAYS.replace(",", "  ") + "2 0 0 -inf 0", "utf-8"),
        (
            ',"Power (dB)",Phase [deg],User,Delay (µs),AoA (deg),note\n'
            '0,-90,30,1,0.3125,20.5,"wall, north"\n1,-93,-100,1,0.33,-60\n2,-120,0,2,0.1,-5,\n',
            "cp1252",
        ),
    ],
)
def test_ray_lists_are_read_as_people_save_them(tmp_path, text, encoding):
    rays = read_rays(written(tmp_path, text, encoding))
    assert rays.user == ["1", "1", "2"]
    assert rays.delay_s == pytest.approx([3.125e-7, 3.3e-7, 1e-7])
    assert np.array(rays[2:6]).tolist() == [[20.5, -60, -5], [-90, -93, -120], [30, -100, 0], [0, 0, 0]]


@pytest.mark.parametrize(
    ("labels", "present"),
    [("1 3", [0, 2]), ("0 1", [0, 1]), ("2 3", [1, 2]), ("17 104", [0, 1]), ("b a", [0, 1])],
)
def test_user_numbers_keep_their_gaps_where_they_fit(tmp_path, labels, present):
    file = written(tmp_path, HEADER + "".join(f"{label},0,0,0,0\n" for label in labels.split()))
    assert np.flatnonzero(snr(played(file, {"users": 3}).sweep(0))).tolist() == present


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header line"),
        (HEADER, "holds no rays"),
        (RAYS.replace("aoa_deg", "aod_deg"), "no column aoa_deg"),
        (RAYS.replace("delay_s", "delay"), "'delay' needs a unit"),
        (RAYS.replace("20.5", "NaN"), "line 2: aoa_deg is 'NaN'"),
        (RAYS.replace("20.5", "20,5"), "line 2: 6 cells under 5 headings"),
        (RAYS.replace("3.3e-07", '"1,093"'), "line 3: .*decimal mark is unclear"),
        (RAYS.replace("\n2,", "\n#N/A,"), "line 4: the user is missing"),
        (RAYS + "2,1e-7,4", "line 5: power_db is missing"),
        (RAYS.replace("1e-07", "100"), "a delay of 100 s is too long"),
    ],
)
def test_a_bad_ray_list_names_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"rays.csv: .*{message}"):
        played(written(tmp_path, text))


@pytest.mark.parametrize(
    ("spoil", "params", "message"),
    [
        (lambda h: {"h": h[..., :5]}, {}, "has 5 antennas, but system.antennas is 12"),
        (lambda h: {"h": h.swapaxes(2, 3)}, {}, r"must end in \(taps, antennas\)"),
        (lambda h: {"h": h.real}, {}, "a tap tensor is complex"),
        (lambda h: {"h": h * np.nan}, {}, "NaN"),
        (lambda h: {"h": h * 0}, {}, "all zeros"),
        (lambda h: {"h": h[:0]}, {}, "in place of numbers"),
        (lambda h: {"x": h, "y": h}, {}, "several arrays fit"),
        (lambda h: {"a": h, "tau": h.real}, {}, "'a' must be"),
        (lambda h: {"h": h}, {"near_far_db": 5}, "has no groups"),
        (lambda h: {"h": h}, {"speed_mps": 5}, "its own time axis"),
        (lambda h: {"h": h}, {"drift_deg": 1}, "only a scenario's paths drift"),
    ],
)
def test_a_bad_array_file_is_refused(tmp_path, tensor, spoil, params, message):
    with pytest.raises(InputError, match=message):
        played(saved(tmp_path, **spoil(tensor)), **params)


def test_the_nist_example_converts_a_moving_user(tmp_path):
    link = {"TX": 1, "RX": 0, "PAA_TX": 0, "PAA_RX": 0, "Delay": [[1e-8, 4e-8], [], 2e-8]}
    link |= {"Gain": [[-70, -73], [], -80], "Phase": [[0, np.pi], [], 0]}
    link |= {"AOAAZ": [[350, 90], [], 20], "AOAEL": [[90, 30], [], 90]}
    (tmp_path / "qd.json").write_text(json.dumps(link | {"TX": 0, "RX": 1}) + "\n" + json.dumps(link))
    script = Path(__file__).parents[3] / "examples" / "nist_to_rays.py"
    subprocess.run([sys.executable, script, "qd.json", "rays.csv"], cwd=tmp_path, check=True, timeout=120)
    rays = read_rays(tmp_path / "rays.csv")
    assert np.allclose(rays[2:6], [[-10, 30, 20], [-70, -73, -80], [0, 180, 0], [0, 0, 0.04]])
