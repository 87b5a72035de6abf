"""Pools trials into means with confidence intervals.

A metric is a ratio of sums over trials. Each trial's first-order influence on that ratio gives its standard
error (the delta method), and Student's t gives the interval. Two variants share their seeds, so the error of
their difference comes from the differences of their influences.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from scattermap.blocks import Score
from scattermap.tools.experiments.cases import Case
from scattermap.tools.experiments.trial import Sums

CONFIDENCE = 0.95
SHARES = ("pd", "pfa", "users_found", "ber")


class Interval(NamedTuple):
    mean: float
    low: float | None
    """None, as is `high`, after a single trial."""
    high: float | None


class Point(NamedTuple):
    case: Case
    metric: str
    trials: int
    estimate: Interval
    difference: Interval | None
    """From the first variant, at the same value of the swept setting."""


class _Pooled(NamedTuple):
    mean: float
    influence: np.ndarray
    """(trial,)."""


def points(
    cases: Sequence[Case], results: Sequence[Sequence[Sums]], metrics: Sequence[str]
) -> Iterator[Point]:
    """`results` holds each case's trials, in the order of their seeds. An unscored metric gives no point."""
    for metric in metrics:
        first: dict[str, _Pooled] = {}
        for case, trials in zip(cases, results, strict=True):
            totals, counts = np.array([each.get(metric, (0.0, 0.0)) for each in trials]).T
            pooled = _pool(metric, totals, counts)
            if pooled is None:
                continue
            base, difference = first.get(repr(case.value)), None
            if case.variant == cases[0].variant:
                first[repr(case.value)] = pooled
            elif base:
                difference = _interval(pooled.mean - base.mean, pooled.influence - base.influence)
            floor = 0 if totals.min() >= 0 and not metric.endswith("_db") else -np.inf
            estimate = _interval(*pooled, floor, 1 if metric in SHARES else np.inf)
            yield Point(case, metric, len(trials), estimate, difference)


def _pool(metric: str, totals: np.ndarray, counts: np.ndarray) -> _Pooled | None:
    mean = Score.value(metric, float(totals.sum()), float(counts.sum()))
    if mean is None:
        return None
    ratio = totals.sum() / counts.sum()
    influence = (totals - ratio * counts) / counts.mean()
    return _Pooled(mean, influence * (10 / np.log(10) / max(ratio, 1e-30) if metric.endswith("_db") else 1))


def _interval(mean: float, influence: np.ndarray, floor: float = -np.inf, top: float = np.inf) -> Interval:
    trials = len(influence)
    if trials < 2:
        return Interval(mean, None, None)
    half = stdtrit(trials - 1, (1 + CONFIDENCE) / 2) * influence.std(ddof=1) / np.sqrt(trials)
    return Interval(mean, float(max(mean - half, floor)), float(min(mean + half, top)))
