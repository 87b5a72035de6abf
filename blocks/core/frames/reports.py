"""The frames that a run gathers from every block."""

from collections.abc import Iterable
from math import isfinite, log10

from scattermap.blocks.core.frames.base import Frame


class Score(Frame):
    """Metrics as (sum, count) pairs, so that sweeps pool. A run gathers them from every block."""

    metrics: dict[str, tuple[float, float]]

    @staticmethod
    def value(name: str, total: float, count: float) -> float | None:
        """sum / count, in decibels if the name ends in `_db`; None if there is none."""
        if not count or not isfinite(total + count):
            return None
        return 10 * log10(max(total / count, 1e-30)) if name.endswith("_db") else total / count

    @staticmethod
    def sums(scores: Iterable["Score"]) -> dict[str, tuple[float, float]]:
        """Each metric's (sum, count) over `scores`."""
        sums: dict[str, tuple[float, float]] = {}
        for score in scores:
            for name, (total, count) in score.metrics.items():
                before = sums.get(name, (0.0, 0.0))
                sums[name] = (before[0] + float(total), before[1] + float(count))
        return sums

    @classmethod
    def pool(cls, scores: Iterable["Score"]) -> dict[str, float | None]:
        """Each metric's `value` over `scores`."""
        return {name: cls.value(name, *pair) for name, pair in cls.sums(scores).items()}


class Event(Frame):
    """Something that happened to a user, such as "appeared" or "lost". A run gathers these too."""

    what: str
    user: int
