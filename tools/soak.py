"""Random kills, freezes and swaps on a running chain, and the checks that follow them."""

import os
import random
import signal
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from statistics import median
from typing import Any

import psutil

from scattermap.blocks import InputError, RunError
from scattermap.flowgraphs import Chain, Flowgraph, start
from scattermap.flowgraphs.engine.graph.placement import MAIN

VERSION = 1
POLL_S = 0.02
START_TIMEOUT_S = 300.0
RECOVERY_TIMEOUT_S = 30.0
MAX_GROWTH = 0.10

_SIGNALS = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP}


class _Soak:
    def __init__(self, chain: Chain, seed: int, tell: Callable[[str], None]) -> None:
        self._chain, self._random, self._tell = chain, random.Random(seed), tell
        self.blows: Counter[str] = Counter()
        self.recovery_s: dict[str, float] = {}
        self.lost_by_swaps = 0
        self.in_order = True
        self.memory_mb: list[tuple[float, float]] = []
        """(supervisor, all processes) before each blow."""

    def await_flow(self, timeout_s: float) -> None:
        """Until every block that works on sweeps has done two more."""
        before = self._chain.status()["blocks"]
        self._await(
            lambda blocks: (
                all(
                    block["sweeps"] >= before[name]["sweeps"] + 2
                    for name, block in blocks.items()
                    if block["sweeps"]
                )
                and any(block["sweeps"] for block in blocks.values())
            ),
            timeout_s,
        )

    def observe(self) -> None:
        supervisor = psutil.Process()
        sizes = [supervisor.memory_info().rss]
        for worker in supervisor.children():
            with suppress(psutil.Error):
                sizes.append(worker.memory_info().rss)
        self.memory_mb.append((sizes[0] / 2**20, sum(sizes) / 2**20))
        scored = [score.sweep for score in self._chain.history() if "pd" in score.metrics]
        self.in_order &= all(earlier < later for earlier, later in pairwise(scored))

    def strike(self) -> None:
        status = self._chain.status()
        local = [
            (name, copy["pid"])
            for name, block in status["blocks"].items()
            for copy in block.get("replicas", [block])
            if copy["host"] == MAIN
        ]
        (name, pid), blow = (
            self._random.choice(local),
            self._random.choice(["kill", "freeze", "swap", "swap"]),
        )
        began = time.monotonic()
        if blow == "swap":
            self._chain.replace(name, self._chain.plan.graph.blocks[name].type)
        else:
            os.kill(pid, _SIGNALS[blow])
            self._await(lambda blocks: pid not in _pids(blocks[name]), RECOVERY_TIMEOUT_S)
        self.await_flow(RECOVERY_TIMEOUT_S)
        took, lost = time.monotonic() - began, self._chain.status()["lost"] - status["lost"]
        self.blows[blow] += 1
        self.recovery_s[blow] = max(self.recovery_s.get(blow, 0), took)
        self.lost_by_swaps += lost * (blow == "swap")
        self._tell(
            f"{status['seconds']:6.0f} s  {blow} {name}: flowing after {took:.1f} s, {lost} frames lost"
        )

    def _await(self, reached: Callable[[Mapping[str, Any]], bool], timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while not reached(self._chain.status()["blocks"]):
            if self._chain.wait(POLL_S):
                raise InputError("the stream ended before the soak did; give it a source that does not end")
            if time.monotonic() > deadline:
                raise RunError(f"the chain did not flow within {timeout_s:g} s")


def soak(
    graph: Flowgraph,
    seconds: float,
    every_s: float,
    seed: int,
    stopped: Callable[[], bool],
    tell: Callable[[str], None],
) -> dict[str, Any]:
    graph = graph.copy()
    graph.set("run.restart_limit", 2**31)
    pauses = random.Random(seed)
    with start(graph) as chain:
        trial = _Soak(chain, seed, tell)
        trial.await_flow(START_TIMEOUT_S)
        end = time.monotonic() + seconds
        while time.monotonic() < end and not stopped():
            chain.wait(every_s * pauses.uniform(0.5, 1.5))
            trial.observe()
            trial.strike()
        chain.stop()
        summary = chain.wait()
    assert summary is not None
    return _report(trial, summary.as_dict())


def report_text(report: Mapping[str, Any]) -> str:
    run, memory = report["run"], report["memory_mb"]
    lines = ["{sweeps} sweeps in {seconds:.0f} s, {restarts} restarts, {lost} frames lost".format(**run)]
    lines += [
        f"{blow}: {count} times, flowing again within {report['recovery_s'][blow]:.1f} s"
        for blow, count in sorted(report["blows"].items())
    ]
    lines += [
        f"memory, {part}: {early:.0f} MB early, {late:.0f} MB late" for part, (early, late) in memory.items()
    ]
    lines += [f"{'ok  ' if passed else 'FAIL'}  {name}" for name, passed in report["checks"].items()]
    return "\n".join(lines)


def _report(trial: _Soak, run: dict[str, Any]) -> dict[str, Any]:
    columns = zip(("supervisor", "all"), zip(*trial.memory_mb, strict=True), strict=False)
    memory = {part: _early_and_late(sizes) for part, sizes in columns}
    made = max(block["sweeps"] for block in run["blocks"].values())
    checks = {
        "each frame sent was delivered or counted as lost": all(
            edge["sent"] == edge["delivered"] + edge["lost"] for edge in run["edges"]
        ),
        "each missing sweep has a counted frame": made - run["sweeps"] <= run["dropped"],
        "no sweep was scored twice or out of order": trial.in_order,
        "swaps lost nothing": not trial.lost_by_swaps,
        "one restart for each kill or freeze": run["restarts"] == trial.blows["kill"] + trial.blows["freeze"],
        "memory is flat": all(late <= (1 + MAX_GROWTH) * early for early, late in memory.values()),
    }
    figures = {"blows": dict(trial.blows), "recovery_s": trial.recovery_s, "memory_mb": memory}
    return {"version": VERSION, "checks": checks, **figures, "run": run}


def _early_and_late(sizes: Sequence[float]) -> tuple[float, float]:
    """The medians of the second quarter and of the last. The first quarter is for settling."""
    quarter = max(len(sizes) // 4, 1)
    return median(sizes[quarter : 2 * quarter] or sizes), median(sizes[-quarter:])


def _pids(block: Mapping[str, Any]) -> list[int]:
    return [copy["pid"] for copy in block.get("replicas", [block])]
