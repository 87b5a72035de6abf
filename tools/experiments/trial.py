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
    scores: list[Score] = []

    def gather(_: str, frame: Frame) -> None:
        if isinstance(frame, Score) and frame.sweep >= trial.case.warmup:
            for name, pair in frame.metrics.items():
                if not all(map(isfinite, pair)):
                    raise RunError(f"the score '{name}' is not finite")
            scores.append(frame)

    with _silenced():
        summary = run_graph(trial, gather)
    return Outcome(Score.sums(scores), list(summary.warnings))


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


@contextmanager
def _silenced() -> Iterator[None]:
    """Every trial would repeat its warnings, so they go back with the outcome to be shown once."""
    logger, handler = logging.getLogger("scattermap"), logging.NullHandler()
    logger.addHandler(handler)
    logger.propagate = False
    try:
        yield
    finally:
        logger.propagate = True
        logger.removeHandler(handler)
