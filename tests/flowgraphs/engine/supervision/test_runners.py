import json
from pathlib import Path

import numpy as np
import psutil
import pytest
from chains import PATIENCE_S, both_runners, drained, flows, is_gone, line, loop, until, values
from standins import Clock, Faulty, Gain, Gate, Meter, Tick

from scattermap.blocks import Beams, Block, Covariances, InputError, Profile, RunError, Score, SparsityMap
from scattermap.flowgraphs import Flowgraph, find_block, run, start

EXAMPLES = Path(__file__).parents[4] / "examples"


def test_both_runners_and_a_replicated_scanner_give_the_same_results():
    graph = Flowgraph.load("paper")
    local = run(graph, sweeps=8, in_process=True)
    graph.set("place.scanner.replicas", 2)
    spread = run(graph, sweeps=8)
    status = spread.as_dict()
    assert spread.scores == local.scores
    assert (status["sweeps"], status["dropped"], status["restarts"]) == (8, 0, 0)
    assert status["pd"] >= 0.98
    np.testing.assert_array_equal(spread.latest(Beams).weights, local.latest(Beams).weights)
    pids = [copy["pid"] for block in status["blocks"].values() for copy in block.get("replicas", [block])]
    assert len(set(pids)) == len(graph.blocks) + 1
    assert all(map(is_gone, pids))


def test_the_example_block_takes_the_place_of_the_detector():
    graph = Flowgraph.load(EXAMPLES / "own_detector.toml")
    for name in graph.blocks.keys() - {"detector"}:
        graph.set(f"place.{name}.process", "rest")
    summary = run(graph, sweeps=3)
    assert summary.as_dict()["blocks"]["detector"]["type"].endswith(":CellAveragingCfar")
    assert summary.scores["pd"] > 0.9
    power = summary.latest(Profile).power
    others = (power.sum(axis=2, keepdims=True) - power) / 31
    np.testing.assert_array_equal(summary.latest(SparsityMap).mask, power > 10 * others)


def test_the_last_frames_are_of_one_sweep_though_a_block_skips_sweeps():
    class Skipping(find_block("ccm")):
        def process(self, frame):
            return super().process(frame) if frame.sweep in (0, 6) else None

    graph = Flowgraph.load("paper")
    graph.set("ccm.type", Skipping)
    summary = run(graph, sweeps=8, in_process=True)
    assert [summary.latest(kind).sweep for kind in (SparsityMap, Covariances, Beams)] == [6, 6, 6]
    assert summary.as_dict()["blocks"]["estimator"]["frames_in"] == 8


@both_runners
def test_the_end_of_the_stream_drains_and_closes_every_block(in_process, tmp_path):
    graph = line(gain=2)
    graph.set("source.count", 20)
    graph.set("meter.closed", tmp_path / "closed")
    summary = run(graph, in_process=in_process)
    assert values(summary.history) == list(range(0, 40, 2))
    assert summary.scores == {"value": 19}
    assert summary.latest(Tick).value == 38
    assert (tmp_path / "closed").exists()
    status = summary.as_dict()
    assert (status["sweeps"], status["pd"], status["pfa"], status["nmse_db"]) == (20, None, None, None)
    assert status["blocks"]["source"]["pid"] == status["blocks"]["meter"]["pid"]


@both_runners
def test_a_loop_is_released_only_when_its_frame_cannot_come(in_process):
    summary = run(loop(skip=[1, 2, 4], pause_s=0 if in_process else 0.25), sweeps=5, in_process=in_process)
    assert values(summary.history) == [1, 0, 0, 1, 0]


def test_a_loop_is_released_while_a_source_keeps_dropping_frames():
    graph = loop(skip=[0])
    graph.connect("source.ticks", "gate.ticks", overflow="drop")
    with start(graph, in_process=True) as chain:
        until(lambda: len(chain.history()) > 2)
        assert values(drained(chain).history)[-1] == 1


def test_a_block_that_waits_for_ever_ends_the_run():
    class Stubborn(Gate):
        release = Block.release

    graph = loop(skip=[1])
    graph.add("gate", Stubborn)
    with pytest.raises(RunError, match=r"'gate' failed: it waits for 'echo'"):
        run(graph, in_process=True)


@both_runners
def test_replicas_keep_the_order_whatever_they_return(in_process):
    graph = line(skip=[0, 3, 4, 9], copies=6)
    alone = run(graph, sweeps=12, in_process=True)
    graph.set("place.middle.replicas", 3)
    assert values(run(graph, sweeps=12, in_process=in_process).history) == values(alone.history)
    assert len(alone.history) == 8 * 6


def test_a_generator_is_consumed_lazily():
    seen = []
    run(line(copies=3), sweeps=1, in_process=True, on_frame=lambda name, frame: seen.append(name))
    assert seen == ["source", *["middle", "meter"] * 3]


def test_a_stop_ends_a_generator_that_never_does():
    class Endless(Clock):
        def produce(self):
            while True:
                yield super().produce()

    graph = line()
    graph.add("source", Endless)
    with start(graph, in_process=True) as chain:
        flows(chain)
        assert drained(chain).sweeps >= 3


def test_two_sources_both_reach_the_limit():
    graph = line()
    graph.add("other", Clock)
    graph.add("second", Meter)
    graph.connect("other.ticks", "second.ticks")
    blocks = run(graph, sweeps=7, in_process=True).as_dict()["blocks"]
    assert blocks["meter"]["frames_in"] == blocks["second"]["frames_in"] == 7


def test_a_pace_holds_the_source_back():
    graph = line()
    graph.set("run.pace", 50)
    assert run(graph, sweeps=11, in_process=True).as_dict()["seconds"] >= 0.2


@pytest.mark.parametrize(("queue", "bound"), [({}, 4), ({"megabytes": 2.0}, 2)], ids=["frames", "bytes"])
def test_a_slow_block_holds_its_sender_back(queue, bound):
    graph = line(pause_s=0.03)
    graph.set("source.size", 2**20)
    graph.connect("source.ticks", "middle.ticks", **queue)
    with start(graph, sweeps=20) as chain:
        leads = []
        while not (summary := chain.wait(0.02)):
            blocks = chain.status()["blocks"]
            assert blocks["middle"]["queue"] <= bound
            leads.append(blocks["source"]["frames_out"] - blocks["meter"]["frames_in"])
    # One frame waits to be sent, and those that the slow block has answered may not have been read yet.
    assert bound <= max(leads) <= bound + 1 + 4
    assert values(summary.history) == list(range(20))
    assert summary.as_dict()["blocks"]["source"]["waiting_output_s"] > 0


def test_an_edge_that_drops_counts_what_it_drops():
    graph = line(pause_s=0.02)
    graph.connect("source.ticks", "middle.ticks", overflow="drop")
    summary = run(graph, sweeps=300)
    status = summary.as_dict()
    assert status["dropped"] == status["blocks"]["middle"]["dropped"] == 300 - len(summary.history) > 0
    assert status["lost"] == 0


@both_runners
def test_a_block_that_raises_ends_the_run_and_leaves_no_process(in_process, tmp_path):
    graph = line(Faulty, fault="raise")
    graph.set("meter.closed", tmp_path / "closed")
    before = psutil.Process().children()
    with pytest.raises(RunError, match=r"'middle' failed: ZeroDivisionError: the gain is zero \(standins"):
        run(graph, in_process=in_process)
    assert set(psutil.Process().children()) <= set(before)
    assert (tmp_path / "closed").exists()


@both_runners
def test_bad_input_found_by_a_block_stays_bad_input(in_process):
    with pytest.raises(InputError, match=r"middle: taps\.npy: no such file"):
        run(line(Faulty, fault="refuse"), in_process=in_process)


def test_an_undeclared_or_misshapen_frame_is_refused():
    with pytest.raises(RunError, match="returned a Echo, but its outputs carry Tick"):
        run(line(Faulty, fault="stray"), in_process=True)

    class Misshapen(Meter):
        outputs = {"profile": Profile}

        def process(self, frame):
            return Profile(power=np.zeros((1, 2, 3)), noise_power=1.0)

    graph = line()
    graph.add("meter", Misshapen)
    with pytest.raises(InputError, match=r"meter: Profile\.power has 1 users, but system\.users is 8"):
        run(graph, in_process=True)


def test_what_cannot_reach_another_process_is_refused_before_any_starts():
    class Local(Gain):
        pass

    with pytest.raises(InputError, match="in_process=True"):
        run(line(Local))


def test_an_oversized_frame_is_counted_and_skipped():
    graph = line()
    graph.override(["source.size=2000000", "run.max_frame_mb=1"])
    status = run(graph, sweeps=3, in_process=True).as_dict()
    assert (status["dropped"], status["blocks"]["source"]["oversized"]) == (3, 3)
    assert status["blocks"]["middle"]["frames_in"] == 0


def test_the_summary_is_valid_json_whatever_is_scored():
    class Undefined(Meter):
        def process(self, frame):
            self.counters["dropped"] += np.int64(1)
            return Score(metrics={"pd": (np.nan, 1), "nmse_db": (np.inf, 1), "sweeps": (99, 1)})

    graph = line()
    graph.add("meter", Undefined)
    status = json.loads(json.dumps(run(graph, sweeps=2, in_process=True).as_dict(), allow_nan=False))
    assert (status["pd"], status["nmse_db"], status["sweeps"], status["dropped"]) == (None, None, 2, 2)


def test_a_score_that_is_not_in_pairs_is_refused():
    class Careless(Meter):
        def process(self, frame):
            return Score(metrics={"pd": 1.0})

    graph = line()
    graph.add("meter", Careless)
    with pytest.raises(InputError, match=r"meter: each metric .* pair"):
        run(graph, in_process=True)


def test_a_starved_input_is_named(monkeypatch, caplog):
    monkeypatch.setattr("scattermap.flowgraphs.engine.supervision.monitor.STARVED_S", 0.1)
    caplog.set_level("INFO")
    graph = line()
    graph.set("source.silent", True)
    with start(graph, in_process=True) as chain:
        until(lambda: "middle.ticks is starved: nothing comes from source.ticks" in caplog.text)
        assert chain.status()["blocks"]["middle"]["starved"] == ["ticks"]
        chain.set("source.silent", False)
        until(lambda: not chain.status()["blocks"]["middle"]["starved"])


def test_two_runs_do_not_collide_and_listen_on_no_network():
    with start(line(gain=1)) as first, start(line(gain=3)) as second:
        flows(first)
        flows(second)
        pids = [block["pid"] for chain in (first, second) for block in chain.status()["blocks"].values()]
        assert not [socket for pid in pids for socket in psutil.Process(pid).net_connections("inet")]
        for chain, gain in ((first, 1), (second, 3)):
            chain.stop()
            history = chain.wait(PATIENCE_S).history
            assert values(history) == [gain * score.sweep for score in history]
