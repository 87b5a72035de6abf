import json
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest
import sigmf
from recording_files import Read, noise

from scattermap.blocks import (
    Beams,
    Bursts,
    Event,
    Frame,
    InputError,
    Profile,
    Samples,
    SparsityMap,
    Sweep,
    System,
)
from scattermap.blocks.core import wire
from scattermap.blocks.io.gain_files import read_calibration
from scattermap.blocks.io.recordings.layout import Expected
from scattermap.blocks.io.recordings.opening import FileOptions, open_recording
from scattermap.blocks.sinks.recorder import Recorder
from scattermap.blocks.sources.recording import Recording
from scattermap.flowgraphs import Flowgraph, acquire, run

SIZES = {"antennas": 12, "chains": 4, "users": 2, "angles": 45, "fast_bursts": 3}
SYSTEM = System(**SIZES)
EDGES = ["source.bursts", "combiner.sweep", "combiner.fast", "scanner.profile", "beams.beams"]
EDGES += ["source.truth", "estimator.estimates"]


def small():
    graph = Flowgraph.load("paper")
    graph.system |= SIZES
    return graph


def watch(graph, **options):
    """The encoded frames of each (block, kind)."""
    seen = {}

    def on_frame(block, frame):
        seen.setdefault((block, type(frame).__name__), []).append(encoded(frame))

    return run(graph, in_process=True, on_frame=on_frame, **options), seen


def encoded(frame):
    return b"".join(wire.encode(frame))


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder, graph = tmp_path_factory.mktemp("edges"), small()
    for number, edge in enumerate(EDGES):
        graph.add(f"recorder{number}", "recorder", path=str(folder / edge), sample_rate=1e6)
        graph.connect(edge, f"recorder{number}.frames")
    return folder, *watch(graph, sweeps=3)


def record(path, frames, system=SYSTEM):
    with closing(Recorder(system, path=str(path))) as recorder:
        recorder.start()
        for frame in frames:
            recorder.process(frame)


def replay(path, system=SYSTEM):
    with closing(Recording(system, path=str(path))) as source:
        source.start()
        frames = []
        while not source.ended:
            frames += source.produce()
        return frames


@pytest.mark.parametrize("edge", EDGES)
def test_any_edge_replays_bit_for_bit(recorded, edge):
    folder, _, seen = recorded
    frames = replay(folder / edge)
    assert list(map(encoded, frames)) == seen[edge.partition(".")[0], type(frames[0]).__name__]


def test_a_replay_of_the_array_gives_the_same_scores(recorded):
    folder, summary, _ = recorded
    graph = small()
    graph.add("source", "recording", path=str(folder / "source.bursts"))
    graph.add("truth", "recording", path=str(folder / "source.truth"))
    graph.connect("truth.truth", "scorer.truth")
    assert run(graph).scores == summary.scores


def test_a_replay_of_the_chains_gives_the_same_beams_and_estimates(recorded):
    folder, _, seen = recorded
    graph = small()
    for name in ("source", "combiner", "scorer"):
        graph.remove(name)
    for port, block in (("sweep", "scanner"), ("fast", "estimator")):
        graph.add(port, "recording", path=str(folder / f"combiner.{port}"))
        graph.connect(f"{port}.{port}", f"{block}.{port}")
    again = watch(graph)[1]
    assert all(again[key] == seen[key] for key in [("beams", "Beams"), ("estimator", "ChannelEstimates")])
    with pytest.raises(InputError, match=r"search beams of system\.spacing = 0.5"):
        replay(folder / "combiner.sweep", System(**SIZES, spacing=0.4))


@pytest.mark.parametrize("edge", EDGES[:2])
def test_acquire_gives_the_map_of_the_recorded_run(recorded, edge):
    folder, summary, _ = recorded
    result = acquire(folder / edge, "kasami", flowgraph="paper")
    np.testing.assert_array_equal(result.power, summary.latest(SparsityMap).power)
    np.testing.assert_array_equal(result.beams, summary.latest(Beams).weights)


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_the_sigmf_package_reads_the_samples_and_their_weights(recorded):
    def weights(field):
        return np.array(field["real"]) + 1j * np.array(field["imag"])

    files = {edge: sigmf.fromfile(recorded[0] / f"{edge}.sigmf-meta") for edge in EDGES[:3]}
    for file in files.values():
        file.validate()
    array, sweep, fast = files.values()
    whole = array.read_samples().reshape(-1, 32, 12)
    labels = np.array([mark["core:label"] for mark in array.get_annotations()])
    through_search = weights(sweep.get_global_field("scattermap:search_weights"))
    through_search = through_search[[mark["scattermap:subsector"] for mark in sweep.get_annotations()]]
    through_fast = np.repeat(
        [weights(mark["scattermap:weights"]) for mark in fast.get_annotations()[::3]], 3, 0
    )
    for file, label, beams in ((sweep, "search", through_search), (fast, "fast", through_fast)):
        chains = file.read_samples().reshape(-1, 32, 4)
        np.testing.assert_allclose(chains, whole[labels == label] @ beams.conj(), atol=1e-3)


def test_a_stream_keeps_its_gaps(tmp_path):
    samples = noise(40, 12)
    places = [(100, False), (110, False), (500, False), (510, True)]
    record(
        tmp_path / "x",
        [
            Samples(samples=samples[10 * n :][:10], sample_index=at, gap=gap)
            for n, (at, gap) in enumerate(places)
        ],
    )
    frames = replay(tmp_path / "x")
    assert [(frame.sample_index, frame.gap) for frame in frames] == [(100, False), (500, True), (510, True)]
    np.testing.assert_array_equal(np.concatenate([frame.samples for frame in frames]), samples)
    sigmf.fromfile(tmp_path / "x.sigmf-meta").validate()


class Note(Frame):
    text: str


def test_a_users_own_frames_replay_by_the_port_frames(tmp_path):
    record(tmp_path / "x", [Note(text="hello"), Note(sweep=1, text="again")])
    assert Recording(SYSTEM, path=str(tmp_path / "x")).outputs["frames"] is Note
    assert [frame.text for frame in replay(tmp_path / "x")] == ["hello", "again"]


def test_a_second_recorder_takes_another_name(tmp_path):
    for user in (1, 2):
        record(tmp_path / "x", [Event(what="lost", user=user)])
    assert [replay(tmp_path / name)[0].user for name in ("x", "x-2")] == [1, 2]


def test_a_frame_file_cut_anywhere_is_read_up_to_the_cut(tmp_path, caplog):
    profiles = [Profile(sweep=sweep, power=np.ones((2, 45, 32)), noise_power=1) for sweep in range(2)]
    record(tmp_path / "x", profiles)
    record(tmp_path / "first", profiles[:1])
    content, first = (tmp_path / "x.frames").read_bytes(), (tmp_path / "first.frames").stat().st_size
    for size in (first + 2, first + 9, first + 50, len(content) - 1):
        (tmp_path / "x.frames").write_bytes(content[:size])
        assert len(replay(tmp_path / "x")) == 1
    assert caplog.text.count("cut short") == 4


def test_later_versions_are_refused(tmp_path):
    record(tmp_path / "a", [Event(what="lost", user=0)])
    record(tmp_path / "b", [Bursts(samples=noise(5, 12, 32))])
    frames, meta = tmp_path / "a.frames", tmp_path / "b.sigmf-meta"
    frames.write_bytes(frames.read_bytes().replace(b"\n\x01", b"\n\x02", 1))
    meta.write_text(meta.read_text().replace('"scattermap:version": 1', '"scattermap:version": 2'))
    for path in (frames, meta):
        with pytest.raises(InputError, match="version 2 is unknown"):
            replay(path)


ENDLESS = """
import json, sys, numpy as np
from scattermap.blocks import Bursts, Samples, System
from scattermap.blocks.sinks.recorder import Recorder
recorder = Recorder(System(**json.loads(sys.argv[3])), path=sys.argv[1])
recorder.start()
for n in range(2000):
    samples = np.full((5, 12, 32), n + 1, np.complex64)
    stream = Samples(sample_index=200 * n, samples=samples.reshape(-1, 12))
    recorder.process(Bursts(sweep=n, samples=samples) if sys.argv[2] == "bursts" else stream)
    if n == 50:
        print(flush=True)
sys.stdin.read()
"""


@pytest.mark.parametrize("kind", ["bursts", "stream"])
def test_a_killed_recorder_leaves_a_readable_file(tmp_path, kind):
    command = [sys.executable, "-c", ENDLESS, tmp_path / "x", kind, json.dumps(SIZES)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.kill()
    file = sigmf.fromfile(tmp_path / "x.sigmf-meta")
    file.validate()
    assert len(file) >= 51 * 160
    frames = replay(tmp_path / "x")[:51]
    assert frames
    assert all((frame.samples == number).all() for number, frame in enumerate(frames, 1))


@pytest.mark.parametrize("name", ["x", "x.frames"])
def test_the_pulse_the_array_and_the_sounding_are_kept(tmp_path, name):
    settings = {"array": "panel:2x2x2,spacing=0.6", "chains": 4, "users": 2, "subcarriers": 16}
    system = System(**settings)
    shape = (len(system.subsector_edges) - 1, system.search_bursts, 4, system.burst_length)
    sweep = Sweep(samples=noise(*shape), rolloff=0.35)
    record(tmp_path / name, [sweep], system)
    with ExitStack() as files:
        kept = open_recording(tmp_path / name, FileOptions(), Expected(None, None, 1, 1), files, []).system
    assert System(**kept).aperture == system.aperture
    assert [encoded(each) for each in replay(tmp_path / name, System(**kept))] == [encoded(sweep)]
    for change in ({"array": "panel:2x2x2"}, {"subcarriers": 17}):
        with pytest.raises(InputError, match=f"system.{next(iter(change))}"):
            replay(tmp_path / name, System(**settings | change))


def test_a_stream_keeps_its_tunings_and_its_geometry_for_other_tools_too(tmp_path):
    system = System(array="circle:5,radius=0.4")
    tunings = [(0, 3e9), (0, 3e9), (20, 3e9), (30, 1.5e9)]
    frames = [
        Samples(sample_index=10 * number, samples=noise(10, 5), tuned_at=at, carrier_hz=hertz)
        for number, (at, hertz) in enumerate(tunings)
    ]
    record(tmp_path / "x", frames, system)
    assert [(each.tuned_at, each.carrier_hz) for each in replay(tmp_path / "x", system)] == tunings[1:]
    implied = Recording.implied_system(Recording.Params(path=str(tmp_path / "x")), {})
    assert System(**implied).aperture == system.aperture
    sigmf.fromfile(tmp_path / "x.sigmf-meta").validate()
    meta = json.loads((tmp_path / "x.sigmf-meta").read_text())
    del meta["global"]["scattermap:system"]
    (tmp_path / "x.sigmf-meta").write_text(json.dumps(meta))
    geometry = Read(tmp_path / "x").geometry
    assert np.allclose(np.linalg.norm(geometry.positions, axis=1), 0.4 * 299_792_458 / 3e9)


def test_files_of_the_first_release_open_whole():
    def ramp(*shape):
        return (np.arange(np.prod(shape)) * (1 - 2j)).reshape(shape)

    stored = Path(__file__).parents[2] / "stored"
    sizes = {"users": 2, "taps": 2, "burst_length": 4, "fast_length": 4, "search_bursts": 2}
    system = System(antennas=4, chains=2, angles=16, spacing=0.4, **sizes)
    sweeps = [Sweep(sweep=n, sample_index=8 * n, samples=ramp(4, 2, 2, 4) + n, shared=True) for n in (0, 1)]
    after_gap = Samples(sample_index=9, samples=ramp(3, 4), gap=True)
    for name, frames in {
        "stream": [Samples(samples=ramp(5, 4)), after_gap],
        "sweeps": sweeps,
        "bursts": [Bursts(sweep=n, sample_index=8 * n, samples=ramp(2, 4, 4) + n) for n in (0, 1)],
        "mixed.frames": [sweeps[0], Bursts(samples=ramp(2, 4, 4), role="fast"), after_gap],
    }.items():
        assert list(map(encoded, replay(stored / name, system))) == list(map(encoded, frames))
    gains = read_calibration(stored / "gains.csv", 4).gains
    assert np.allclose(gains / gains[0], [1, 2j, -0.5, 1 - 1j])


def test_bursts_are_played_without_their_dc_offset(tmp_path):
    bursts = noise(40, 12, 32)
    np.save(tmp_path / "x.npy", bursts + 3)
    played = np.concatenate([frame.samples for frame in replay(tmp_path / "x.npy")])
    assert np.abs(played - bursts).max() < 0.2
