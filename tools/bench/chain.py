"""The whole loop over ZeroMQ: its rate, latency, start-up and memory."""

import subprocess
import sys
import time
import timeit
from collections.abc import Iterator
from functools import partial

import numpy as np
import psutil

from scattermap.flowgraphs import Flowgraph
from scattermap.tools.bench.figures import Figure, median_of_rounds
from scattermap.tools.bench.kernel import numpy_sweep_ms
from scattermap.tools.bench.probes import Drain, FastReplay, TimedCombiner, TimedEmulator
from scattermap.tools.bench.running import resident_mb, run_for, workload

ROUNDS = 3
# Three processes in place of eight: fewer frames are copied, and fewer interpreters share the caches.
FEW_PROCESSES = [
    "place.combiner.process=source",
    *(f"place.{name}.process=detector" for name in ("ccm", "beams", "estimator", "scorer")),
]
# The first fit starts from nothing, and the sweeps behind it wait. They have caught up by this one.
SETTLED_SWEEP = 16


def measure_live(seconds: float) -> Iterator[Figure]:
    """The default receiver with 16 users, and then as it is shipped."""
    yield from _real_time("live", seconds, latency_ms=40)
    for name, target in (("live", 20), ("mobile", 10)):
        rate = run_for(Flowgraph.load(name), seconds / 2).as_dict()["sweeps_per_s"]
        yield Figure(f"{name}_sweeps_per_s", rate, at_least=target)
    yield Figure("live_first_result_s", _first_result_s("live"))


def measure(seconds: float) -> Iterator[Figure]:
    """The paper's receiver with 16 users."""
    yield from _real_time("paper", seconds, latency_ms=20)
    yield Figure("fast_bursts_per_s", _fast_rate(seconds / 2), at_least=8000)
    yield Figure("first_result_s", _first_result_s("paper", "--set", "system.users=16"), at_most=3)


def _real_time(name: str, seconds: float, latency_ms: float) -> Iterator[Figure]:
    dropped: list[int] = []

    def full_speed() -> Iterator[Figure]:
        few = workload(name)
        few.override(FEW_PROCESSES)
        baseline_ms = partial(numpy_sweep_ms, seconds / 4)
        before_ms, status = baseline_ms(), run_for(workload(name), seconds).as_dict()
        between_ms, few_rate = baseline_ms(), run_for(few, seconds).as_dict()["sweeps_per_s"]
        rate, scan_ms = status["sweeps_per_s"], (before_ms + between_ms) / 2
        dropped.append(status["dropped"])
        yield Figure("sweeps_per_s", rate, at_least=50)
        yield Figure("numpy_scan_ms_per_sweep", scan_ms)
        yield Figure("sweep_over_numpy_scan", 1e3 / rate / scan_ms, at_most=1 / 3)
        yield Figure("few_processes_sweeps_per_s", few_rate)
        yield Figure("few_processes_over_numpy_scan", 2e3 / few_rate / (between_ms + baseline_ms()))

    rate, *others = median_of_rounds(full_speed, ROUNDS)
    yield from (rate, *others, Figure("dropped", sum(dropped), at_most=0))
    withheld_s, began = _withheld_s(), time.monotonic()
    latencies = _latencies_ms(workload(name), rate.value / 2, 4 * seconds)
    yield Figure("host_withheld_percent", 100 * (_withheld_s() - withheld_s) / (time.monotonic() - began))
    yield Figure("half_speed_latency_median_ms", float(np.median(latencies)))
    yield Figure("half_speed_latency_p99_ms", float(np.percentile(latencies, 99)), at_most=latency_ms)
    settled = latencies[min(SETTLED_SWEEP, len(latencies) - 1) :]
    yield Figure("settled_latency_p99_ms", float(np.percentile(settled, 99)))
    grouped = workload(name)
    grouped.override(["place.ccm.process=detector", "place.beams.process=detector"])
    latencies = _latencies_ms(grouped, rate.value / 2, 2 * seconds)
    yield Figure("grouped_latency_median_ms", float(np.median(latencies)))
    yield Figure("grouped_latency_p99_ms", float(np.percentile(latencies, 99)))


def _withheld_s() -> float:
    """The time for which a virtual machine's host has kept a core from running, on average."""
    return float(getattr(psutil.cpu_times(), "steal", 0.0) / (psutil.cpu_count() or 1))


def measure_memory(seconds: float) -> Iterator[Figure]:
    samples: list[float] = []
    run_for(workload(), max(seconds, 3), lambda chain: samples.append(resident_mb(chain)))
    # The first quarter is left out: queues, heaps and the bounded history fill during it.
    _, early, _, late = np.array_split(samples, 4)
    yield Figure("peak_mb", max(samples), at_most=2000)
    yield Figure("last_over_second_quarter", float(late.mean() / early.mean()), at_most=1.05)


def _latencies_ms(graph: Flowgraph, pace: float, seconds: float) -> np.ndarray:
    graph.set("source.type", TimedEmulator)
    graph.set("combiner.type", TimedCombiner)
    graph.set("run.pace", pace)
    history = run_for(graph, seconds).history
    sent, back = (
        {score.sweep: score.metrics[name][0] for score in history if name in score.metrics}
        for name in ("last_burst", "new_beams")
    )
    return 1e3 * np.array([back[sweep] - sent[sweep] for sweep in sorted(sent.keys() & back.keys())])


def _fast_rate(seconds: float) -> float:
    graph = Flowgraph()
    graph.system = workload().system
    graph.add("source", FastReplay)
    graph.add("combiner", "combiner", wait=False)
    graph.add("estimator", "estimator")
    graph.add("drain", Drain)
    graph.connect("source.bursts", "combiner.bursts")
    graph.connect("source.beams", "combiner.beams")
    graph.connect("combiner.fast", "estimator.fast")
    graph.connect("estimator.estimates", "drain.frames")
    drained = run_for(graph, seconds).as_dict()["blocks"]["drain"]
    return float(drained["frames_per_s"] * graph.check().system.fast_bursts)


def _first_result_s(*arguments: str) -> float:
    """From the command's launch to its exit after one sweep."""
    command = [sys.executable, "-m", "scattermap.tools", "run", *arguments, "--sweeps", "1", "--json"]
    times = timeit.repeat(
        lambda: subprocess.run(command, check=True, capture_output=True, timeout=300), number=1, repeat=ROUNDS
    )
    return float(np.median(times))
