"""Gathers the scores, events and newest frames of a run, in bounded memory."""

from collections import deque
from collections.abc import Iterable
from math import fsum, isfinite
from typing import TypeVar

from scattermap.blocks import Beams, Covariances, Event, Frame, Score, SparsityMap
from scattermap.blocks.core.wire import size_of
from scattermap.flowgraphs.engine.runtime.emitter import KEPT_BYTES, KEPT_FRAMES

MAX_HISTORY = 4096

AnyFrame = TypeVar("AnyFrame", bound=Frame)


class Results:
    def __init__(self, seats: Iterable[str]) -> None:
        self.history: deque[Score] = deque(maxlen=MAX_HISTORY)
        self.events: deque[Event] = deque(maxlen=MAX_HISTORY)
        # Sums are kept by seat, so that their rounding does not depend on which process reports first.
        self._totals: dict[str, dict[str, tuple[float, float]]] = {seat: {} for seat in seats}
        self._recent: dict[str, dict[str, list[Frame]]] = {seat: {} for seat in self._totals}

    def gather(self, seat: str, frame: Frame) -> None:
        if isinstance(frame, Event):
            self.events.append(frame)
        elif isinstance(frame, Score):
            self.history.append(frame)
            totals = self._totals[seat]
            for name, (total, count) in frame.metrics.items():
                before = totals.get(name, (0.0, 0.0))
                totals[name] = (before[0] + float(total), before[1] + float(count))

    def keep(self, seat: str, port: str, frame: Frame) -> None:
        older = [each for each in self._recent[seat].get(port, ()) if each.sweep < frame.sweep]
        fits = size_of(frame) * KEPT_FRAMES <= KEPT_BYTES
        self._recent[seat][port] = [*older[1 - KEPT_FRAMES :], frame] if fits else [frame]

    def scores(self) -> dict[str, float | None]:
        pooled: dict[str, float | None] = {}
        for name in dict.fromkeys(name for totals in self._totals.values() for name in totals):
            pairs = [totals[name] for totals in self._totals.values() if name in totals]
            finite = all(isfinite(each) for pair in pairs for each in pair)
            pooled[name] = Score.value(name, *map(fsum, zip(*pairs, strict=True))) if finite else None
        return pooled

    def frames(self) -> list[Frame]:
        """The kept frames, those of later blocks last."""
        kept = [frame for ports in self._recent.values() for frames in ports.values() for frame in frames]
        return [*kept, *(each[-1] for each in (self.history, self.events) if each)]

    def last_frames(self) -> list[Frame]:
        """The kept frames up to the last sweep that has its map, its covariances and its beams."""
        frames = self.frames()
        sweeps = [
            {frame.sweep for frame in frames if isinstance(frame, kind)}
            for kind in (SparsityMap, Covariances, Beams)
        ]
        shared = set.intersection(*filter(None, sweeps)) if any(sweeps) else None
        if not shared:
            return frames
        aligned = SparsityMap | Covariances | Beams
        return [
            each
            for each in frames
            if each.sweep <= max(shared) or not (each.is_truth or each.milestone or isinstance(each, aligned))
        ]


def newest(frames: list[Frame], kind: type[AnyFrame]) -> AnyFrame | None:
    matches = [frame for frame in reversed(frames) if isinstance(frame, kind)]
    return max(matches, key=lambda frame: frame.sweep, default=None)
