import os
import subprocess
import sys
from pathlib import Path

import pytest
from chains import both_runners, drained, flows, line, runtime, until, values  # noqa: F401
from standins import Gain, Meter, Negate, Tick

from scattermap.blocks import InputError, Paths, RunError
from scattermap.blocks.frontend.combiner import Combiner
from scattermap.flowgraphs import Flowgraph, connect, run, start

pytestmark = pytest.mark.usefixtures("runtime")

EDITED = """
from standins import Gain, Tick
class Mine(Gain):
    def process(self, frame):
        return Tick(**frame.stamp, value={}, data=frame.data)
"""

STRANGER = """
import os, socket, sys
os.setuid(65534)
try:
    socket.socket(socket.AF_UNIX).connect(sys.argv[1])
except PermissionError:
    print("refused")
"""


def paced(graph):
    graph.set("run.pace", 200)
    return graph


@both_runners
def test_changes_hold_from_the_sweep_in_the_reply_and_lose_no_frame(in_process):
    with start(paced(line()), in_process=in_process) as chain:
        flows(chain)
        retuned = chain.set("middle.gain", 2).sweep
        flows(chain)
        swapped = chain.replace("middle", Negate).sweep
        flows(chain)
        assert chain.params()["middle"] == {"gain": 2, "can_start": True}
        assert chain.status()["edges"][0]["to"] == "middle.a"
        chain.replace("source", chain.plan.graph.blocks["source"].type)
        flows(chain)
        summary = drained(chain)
    gains = [1] * retuned + [2] * (swapped - retuned) + [-2] * (summary.sweeps - swapped)
    assert values(summary.history) == [gain * sweep for sweep, gain in enumerate(gains)]


@both_runners
def test_a_refused_change_leaves_the_old_block_running(in_process, tmp_path):
    (tmp_path / "broken.py").write_text("def (")
    with start(paced(line()), in_process=in_process) as chain:
        for change, message in [
            (lambda: chain.set("middle.gain", -1), "middle.gain: should be greater"),
            (lambda: chain.set("middle.gian", 1), "did you mean 'gain'"),
            (lambda: chain.set("system.users", 1), "cannot change while the chain runs"),
            (lambda: chain.replace("middle", f"{tmp_path}/broken.py:X"), "SyntaxError"),
            (lambda: chain.replace("middle", Negate, can_start=False), "no such device"),
            (lambda: chain.replace("middle", Meter), "not wired"),
            (lambda: chain.tap("middle.scald"), "did you mean 'middle.scaled'"),
        ]:
            with pytest.raises(InputError, match=message):
                change()
        flows(chain)
        summary = drained(chain)
        with pytest.raises(RunError, match="ended"):
            chain.set("middle.gain", 2)
    assert values(summary.history) == list(range(summary.sweeps))


def test_swapping_every_block_of_the_receiver_changes_no_result():
    graph = Flowgraph.load("paper")
    graph.remove("paths")
    for name in graph.blocks:
        graph.set(f"place.{name}.process", "front" if name in ("source", "combiner", "scorer") else "back")
    with start(graph) as chain:
        for name, block in graph.blocks.items():
            flows(chain, 1)
            chain.replace(name, block.type)
        flows(chain)
        swapped = drained(chain)
    plain = run(graph, sweeps=swapped.sweeps, in_process=True)
    assert [score.metrics for score in swapped.history] == [score.metrics for score in plain.history]


class PlainCombiner(Combiner):
    outputs = {port: Combiner.outputs[port] for port in ("sweep", "fast")}


def test_a_combiner_without_the_antennas_port_can_be_swapped_in_and_out():
    graph = Flowgraph.load("paper")
    graph.override(["system.antennas=32", "system.users=2"])
    with start(graph, in_process=True) as chain:
        for kind in (PlainCombiner, "combiner", PlainCombiner):
            flows(chain, 1)
            chain.replace("combiner", kind)
            chain.set("source.snr_db", 25)
        flows(chain)
        summary = drained(chain)
    assert summary.latest(Paths).sweep == summary.sweeps - 1


def test_changes_reach_every_replica_and_survive_a_restart():
    graph = paced(line())
    graph.set("place.middle.replicas", 2)
    with start(graph) as chain:
        since = chain.set("middle.gain", 3).sweep
        pid = chain.status()["blocks"]["middle"]["pid"]
        os.kill(pid, 9)
        until(lambda: chain.status()["blocks"]["middle"]["pid"] != pid)
        flows(chain, 10)
        later = [score for score in drained(chain).history if score.sweep >= since]
    assert values(later) == [3 * score.sweep for score in later]


def test_an_edited_file_is_loaded_again(tmp_path):
    with start(paced(line()), in_process=True) as chain:
        for value in (-1, -2):
            (tmp_path / "mine.py").write_text(EDITED.format(value))
            chain.replace("middle", f"{tmp_path}/mine.py:Mine")
            until(lambda: value in values(chain.history()))  # noqa: B023


def test_another_process_finds_the_chain_and_controls_it():
    with pytest.raises(InputError, match="no chain"):
        connect()
    with start(paced(line(Gain))) as chain:
        remote = connect()
        since = remote.override("middle.gain=5").sweep
        frames = remote.tap("middle.scaled -> meter.ticks", count=4, timeout=60)
        first = frames[0].sweep
        assert first >= since
        assert [(type(frame), frame.value) for frame in frames] == [(Tick, 5 * (first + n)) for n in range(4)]
        remote.set("run.pace", 100)
        assert remote.params()["run"]["pace"] == 100
        with pytest.raises(InputError, match="greater"):
            remote.set("middle.gain", -1)
        with start(paced(line()), in_process=True), pytest.raises(InputError, match="several chains"):
            connect()
        remote.stop()
        assert chain.wait(60).as_dict()["dropped"] == 0
    with pytest.raises(RunError, match="has ended"):
        remote.status()


@pytest.mark.skipif(os.getuid() != 0, reason="only root can act as another user")
def test_another_user_cannot_reach_any_socket(runtime):  # noqa: F811
    os.chmod(runtime, 0o755)
    with start(paced(line())) as chain:
        flows(chain)
        sockets = [path for path in Path(runtime).glob("*/*") if path.is_socket()]
        assert {"control", "supervisor"} < {path.name for path in sockets}
        for path in sockets:
            tried = subprocess.run([sys.executable, "-c", STRANGER, path], capture_output=True, timeout=60)
            assert tried.stdout == b"refused\n"


def test_a_folder_that_others_can_write_is_refused(runtime):  # noqa: F811
    os.chmod(runtime, 0o777)
    with pytest.raises(InputError, match="only you can write"):
        start(line())
