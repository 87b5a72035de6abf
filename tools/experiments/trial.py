"""One trial: the real blocks, run for a few sweeps on one seed."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from math import isfinite
from typing import NamedTuple, TypeAlias

from scattermap.blocks import Frame, InputError, RunError, Score
from scattermap.flowgraphs import Summary, run
from scattermap.flowgraphs.engine.runtime.context import OnFrame
from scattermap.tools.experiments import sources
from scattermap.tools.experiments.cases import Case

Sums: TypeAlias = dict[str, tuple[float, float]]
"""Each metric's (sum, count) over the scored sweeps."""


class Trial(NamedTuple):
    case: Case
    seed: int


class Outcome(NamedTuple):
    sums: Sums
    warnings: list[str]


def run_trial(trial: Trial) -> Outcome:
    sums: Sums = {}

    def gather(_: str, frame: Frame) -> None:
        if isinstance(frame, Score) and frame.sweep >= trial.case.warmup:
            for name, (total, count) in frame.metrics.items():
                if not (isfinite(total) and isfinite(count)):
                    raise RunError(f"the score '{name}' is not finite")
                before = sums.get(name, (0.0, 0.0))
                sums[name] = before[0] + float(total), before[1] + float(count)

    with _gathered_warnings() as warnings:
        run_graph(trial, gather)
    return Outcome(sums, warnings)


def run_graph(trial: Trial, on_frame: OnFrame | None = None) -> Summary:
    case, graph = trial.case, trial.case.graph.copy()
    graph.set("system.seed", trial.seed)
    try:
        summary = run(graph, case.warmup + case.sweeps, in_process=True, on_frame=on_frame)
    except (InputError, RunError) as error:
        point = "" if case.value is None else f" at {case.value}"
        raise type(error)(f"variant '{case.variant}'{point}, seed {trial.seed}: {error}") from None
    for path, stamp in sources.stamps(case.files).items():
        if stamp != case.files[path]:
            raise RunError(f"{path}: changed while the experiment ran; run it again")
    return summary


class _Gatherer(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(record.getMessage())


@contextmanager
def _gathered_warnings() -> Iterator[list[str]]:
    """Every trial would repeat them, so they go back to be shown once."""
    logger, handler = logging.getLogger("scattermap"), _Gatherer()
    logger.addHandler(handler)
    logger.propagate = False
    try:
        yield handler.texts
    finally:
        logger.propagate = True
        logger.removeHandler(handler)
