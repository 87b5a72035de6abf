"""Scores over time, pooled into a bounded number of points."""

from itertools import takewhile
from math import inf, isfinite
from typing import Any

from scattermap.blocks import Score

POINTS = 120
RECENT_SWEEPS_A_POINT = 8
MOST_METRICS = 24


class Series:
    """Sums in bins of sweeps. The bins double in width up to `widest`; then the oldest are dropped."""

    def __init__(self, widest: float) -> None:
        self._widest, self._width = widest, 1
        self._bins: dict[int, tuple[float, float]] = {}

    def add(self, sweep: int, total: float, count: float) -> None:
        self._pour(sweep // self._width, total, count)
        while len(self._bins) > POINTS:
            if self._width < self._widest:
                narrow, self._bins, self._width = self._bins, {}, 2 * self._width
                for number, sums in narrow.items():
                    self._pour(number // 2, *sums)
            else:
                del self._bins[min(self._bins)]

    def points(self, name: str) -> list[tuple[int, float]]:
        """(first sweep of a bin, pooled value)."""
        values = ((number, Score.value(name, *sums)) for number, sums in sorted(self._bins.items()))
        return [
            (number * self._width, float(f"{value:.4g}"))
            for number, value in values
            if value is not None and isfinite(value)
        ]

    def _pour(self, number: int, total: float, count: float) -> None:
        before = self._bins.get(number, (0.0, 0.0))
        self._bins[number] = before[0] + total, before[1] + count


class ScoreHistory:
    def __init__(self) -> None:
        self._series: dict[str, tuple[Series, Series]] = {}
        self._newest: Score | None = None

    def catch_up(self, history: list[Score]) -> None:
        """Take in the scores that have come since the last call."""
        fresh = list(takewhile(lambda score: score is not self._newest, reversed(history)))
        for score in reversed(fresh):
            self._newest = score
            for name, (total, count) in score.metrics.items():
                if name not in self._series and len(self._series) < MOST_METRICS:
                    self._series[name] = Series(RECENT_SWEEPS_A_POINT), Series(inf)
                if isfinite(total) and isfinite(count):
                    for series in self._series.get(name, ()):
                        series.add(int(score.sweep), float(total), float(count))

    def series(self, whole_run: bool) -> list[dict[str, Any]]:
        return [
            {"name": name, "points": (whole if whole_run else recent).points(name)}
            for name, (recent, whole) in self._series.items()
        ]
