"""The frames that a run gathers from every block."""

from collections.abc import Iterable
from math import log10

from scattermap.blocks.core.frames.base import Frame


class Score(Frame):
    """Metrics as (sum, count) pairs, so that sweeps pool. A run gathers them from every block."""

    metrics: dict[str, tuple[float, float]]

    @staticmethod
    def value(name: str, total: float, count: float) -> float | None:
        """sum / count, in decibels if the name ends in `_db`; None if nothing was counted."""
        if not count:
            return None
        return 10 * log10(max(total / count, 1e-30)) if name.endswith("_db") else total / count

    @classmethod
    def pool(cls, scores: Iterable["Score"]) -> dict[str, float | None]:
        pooled: dict[str, tuple[float, float]] = {}
        for score in scores:
            for name, (total, count) in score.metrics.items():
                before = pooled.get(name, (0.0, 0.0))
                pooled[name] = (before[0] + total, before[1] + count)
        return {name: cls.value(name, *pair) for name, pair in pooled.items()}


class Event(Frame):
    """Something that happened to a user, such as "appeared" or "lost". A run gathers these too."""

    what: str
    user: int
