import os
import signal
import threading

import pytest
import zmq
from chains import assert_accounted, drained, flows, line, loop, runtime, until, values  # noqa: F401
from standins import Faulty, Freezing

from scattermap.blocks import RunError
from scattermap.blocks.core import wire
from scattermap.flowgraphs import Flowgraph, run, start

LATE_IMPORT = """
from standins import Gain
class Importing(Gain):
    def process(self, frame):
        if frame.sweep == 2:
            import slow_import
        return frame
"""

UNEVEN = """
import time
from standins import Gain
class Uneven(Gain):
    patient = True
    def process(self, frame):
        until = time.process_time() + 1.5 * (frame.sweep == 3)
        while time.process_time() < until:
            pass
        return frame
"""

KERNEL = """
import pathlib
from standins import Gain
def double(x):
    return 2 * x
class Compiled(Gain):
    def warm_up(self):
        import numba
        self.kernel = numba.njit(cache=True)(double)
        self.kernel(1.0)
        with open(pathlib.Path(__file__).with_name("calls"), "a") as calls:
            print("compiled" if self.kernel.stats.cache_misses else "loaded", file=calls)
"""


def strike(chain, name):
    pid = chain.status()["blocks"][name]["pid"]
    os.kill(pid, signal.SIGKILL)
    until(lambda: chain.status()["blocks"][name]["pid"] != pid)


def test_each_block_of_the_receiver_is_killed_in_turn():
    graph = Flowgraph.load("paper")
    graph.remove("paths")
    graph.set("run.pace", 10)
    with start(graph) as chain:
        flows(chain)
        for name in graph.blocks:
            strike(chain, name)
            sent = chain.status()["blocks"]["source"]["sweeps"]
            until(lambda: any(s.sweep > sent and "nmse_db" in s.metrics for s in chain.history()))  # noqa: B023
        summary = drained(chain)
    status = summary.as_dict()
    assert [block["restarts"] for block in status["blocks"].values()] == [1] * 8
    assert_accounted(status)
    whole = [score.sweep for score in summary.history if {"pd", "nmse_db"} <= score.metrics.keys()]
    assert whole == sorted(set(whole))
    assert status["blocks"]["source"]["sweeps"] - len(whole) <= status["lost"] == status["dropped"]
    assert status["pd"] > 0.98


@pytest.mark.parametrize("fault", ["exit", "sleep", "spin"])
def test_a_block_that_dies_or_hangs_is_restarted_and_its_losses_are_exact(fault):
    graph = line(Faulty, fault=fault)
    graph.set("run.hang_s", 0.8)
    summary = run(graph, sweeps=30)
    status, arrived = summary.as_dict(), values(summary.history)
    assert status["restarts"] == 1
    assert arrived == sorted(set(arrived))
    assert 3 not in arrived
    assert arrived[-1] == 29
    assert status["lost"] == status["dropped"] == 30 - len(arrived)


@pytest.mark.parametrize(("answers_first", "lost"), [(False, 1), (True, 2)])
def test_a_loop_recovers_from_a_frozen_block(answers_first, lost):
    """The frame in work is lost even if it was answered, and then so is the next one, or that answer."""
    graph = loop(Freezing, answers_first=answers_first)
    graph.set("run.hang_s", 1)
    summary = run(graph, sweeps=10)
    status, came_back = summary.as_dict(), values(summary.history)
    assert (status["restarts"], status["lost"]) == (1, lost)
    assert sorted(came_back) == [0] + [1] * 9
    assert came_back[-1] == 1
    assert_accounted(status)


def test_a_killed_replica_leaves_the_others_in_order():
    graph = line(pause_s=0.005)
    graph.set("place.middle.replicas", 2)
    with start(graph) as chain:
        flows(chain)
        strike(chain, "middle")
        flows(chain, 20)
        summary = drained(chain)
    arrived, status = values(summary.history), summary.as_dict()
    assert arrived == sorted(set(arrived))
    assert_accounted(status)
    assert status["blocks"]["source"]["sweeps"] - len(arrived) <= status["lost"]


def test_a_block_that_keeps_dying_ends_the_run():
    graph = line(Faulty, fault="exit", always=True)
    graph.set("run.restart_limit", 1)
    with pytest.raises(
        RunError, match=r"'middle' exited with code 7, and has used up run.restart_limit \(1\)"
    ):
        run(graph)


def test_slow_work_and_late_imports_are_not_hangs(tmp_path):
    (tmp_path / "late.py").write_text(LATE_IMPORT)
    (tmp_path / "slow_import.py").write_text("import time\ntime.sleep(2)")
    late, slow = line(f"{tmp_path}/late.py:Importing"), line(pause_s=1.1)
    late.set("run.hang_s", 1.2)
    slow.set("run.hang_s", 0.8)
    with start(late, sweeps=4) as first, start(slow, sweeps=2) as second:
        assert [chain.wait().as_dict()["restarts"] for chain in (first, second)] == [0, 0]


def test_a_patient_block_may_compute_long_now_and_then(tmp_path):
    (tmp_path / "uneven.py").write_text(UNEVEN)
    graph = line(f"{tmp_path}/uneven.py:Uneven")
    graph.set("run.hang_s", 0.8)
    status = run(graph, sweeps=6).as_dict()
    assert (status["restarts"], status["dropped"]) == (0, 0)


def test_a_stop_gives_up_on_a_block_that_hangs_in_process():
    entered, let_go = threading.Event(), threading.Event()

    class Stuck(Faulty):
        def _sleep(self):
            entered.set()
            let_go.wait(60)

    graph = line(Stuck, fault="sleep")
    graph.set("run.drain_s", 0.1)
    with start(graph, in_process=True) as chain:
        assert entered.wait(60)
        with pytest.raises(RunError, match="'middle' hangs"):
            drained(chain)
    let_go.set()


def test_a_cold_cache_is_filled_once_before_the_workers_start(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "kernel.py").write_text(KERNEL)
    graph = line(f"{tmp_path}/kernel.py:Compiled")
    for _ in range(2):
        run(graph, sweeps=1)
    assert (tmp_path / "calls").read_text().split() == ["compiled", "loaded", "loaded"]


def test_malformed_messages_are_counted_and_skipped(runtime, caplog):  # noqa: F811
    graph = line()
    graph.set("run.pace", 100)
    junk = [[b""], [b"\xc1", b"more"], [wire.pack_header(link=0, sequence=10**6, turn=0, signal="end")]]
    with start(graph) as chain, zmq.Context() as context, context.socket(zmq.DEALER) as stranger:
        flows(chain)
        stranger.linger = 0
        stranger.connect(f"ipc://{runtime}/{os.listdir(runtime)[0]}/1.in")
        for parts in junk:
            stranger.send_multipart(parts)
        until(lambda: chain.status()["malformed"] == len(junk))
        flows(chain)
        summary = drained(chain)
    assert values(summary.history) == list(range(summary.sweeps))
    assert "middle: skipped a message" in caplog.text
