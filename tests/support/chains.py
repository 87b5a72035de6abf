"""Graphs and waits for tests of the engine."""

import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager

import psutil
import pytest
from standins import Clock, Gain, Gate, Meter, Mirror

from scattermap.flowgraphs import Flowgraph

PATIENCE_S = 60

both_runners = pytest.mark.parametrize("in_process", [True, False], ids=["in-process", "processes"])


@pytest.fixture
def runtime(monkeypatch):
    """A folder for sockets that no other run on the machine shares."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        monkeypatch.setenv("SCATTERMAP_RUNTIME_DIR", folder)
        yield folder


def line(middle=Gain, /, **params):
    """source -> middle -> meter, with the middle alone in its process."""
    graph = Flowgraph()
    graph.add("source", Clock)
    graph.add("middle", middle, **params)
    graph.add("meter", Meter)
    graph.connect("source.ticks", "middle.ticks")
    graph.connect("middle.scaled", "meter.ticks")
    graph.set("place.meter.process", "source")
    return graph


def loop(middle=Gain, /, **params):
    graph = Flowgraph()
    for name, kind in {"source": Clock, "gate": Gate, "mirror": Mirror}.items():
        graph.add(name, kind)
        graph.set(f"place.{name}.process", "source")
    graph.add("middle", middle, **params)
    graph.connect("source.ticks", "gate.ticks")
    graph.connect("gate.passed", "middle.ticks")
    graph.connect("middle.scaled", "mirror.ticks")
    graph.connect("mirror.echo", "gate.echo")
    return graph


def values(scores):
    return [score.metrics["value"][0] for score in scores]


def until(condition):
    """The condition's first true value."""
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


def flows(chain, sweeps=3):
    """Wait until the run has done that many more sweeps."""
    goal = chain.status()["sweeps"] + sweeps
    until(lambda: chain.status()["sweeps"] >= goal)


def drained(chain):
    chain.stop()
    return chain.wait(PATIENCE_S)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_accounted(status):
    for edge in status["edges"]:
        assert edge["sent"] == edge["delivered"] + edge["lost"], edge


def saved(graph, folder):
    path = folder / "graph.toml"
    path.write_text(graph.to_toml())
    return path


@contextmanager
def background(*arguments, prefix=()):
    """The real command in a process group of its own, which finds the stand-in blocks."""
    program = f"import sys; sys.path += {sys.path!r}; from scattermap.tools.cli import main; main()"
    command = [*prefix, sys.executable, "-c", program, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, process_group=0, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()
