"""Runs a graph over ZeroMQ for a given time."""

import time
from collections.abc import Callable

import psutil

from scattermap.flowgraphs import Chain, Flowgraph, Summary, start

SAMPLE_S = 0.25


def workload(name: str = "paper") -> Flowgraph:
    graph = Flowgraph.load(name)
    graph.set("system.users", 16)
    return graph


def run_for(graph: Flowgraph, seconds: float, sample: Callable[[Chain], None] | None = None) -> Summary:
    """`seconds` count from the first sweep. Meanwhile `sample` is called four times a second."""
    with start(graph) as chain:
        deadline = None
        while (summary := chain.wait(SAMPLE_S)) is None:
            if deadline is None:
                deadline = time.monotonic() + seconds if chain.status()["sweeps"] else None
            elif time.monotonic() >= deadline:
                chain.stop()
            elif sample:
                sample(chain)
    return summary


def resident_mb(chain: Chain) -> float:
    """The supervisor and its workers. Pages that they share count once for each."""
    pids = {psutil.Process().pid, *(block["pid"] for block in chain.status()["blocks"].values())}
    return float(sum(psutil.Process(pid).memory_info().rss for pid in pids)) / 1e6
