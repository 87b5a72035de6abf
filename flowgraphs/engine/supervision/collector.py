"""Gathers the scores, events and newest frames of a run, in bounded memory."""

from collections import Counter, deque
from collections.abc import Iterable
from typing import TypeVar

from scattermap.blocks import Event, Frame, Score
from scattermap.blocks.core.wire import size_of
from scattermap.flowgraphs.engine.runtime.emitter import KEPT_BYTES, KEPT_FRAMES
from scattermap.flowgraphs.engine.runtime.messages import Output

MAX_HISTORY = 4096

AnyFrame = TypeVar("AnyFrame", bound=Frame)


class Collector:
    def __init__(self, instances: Iterable[str]) -> None:
        self.history: deque[Score] = deque(maxlen=MAX_HISTORY)
        self.events: deque[Event] = deque(maxlen=MAX_HISTORY)
        self.heard: Counter[str] = Counter()
        # Sums are kept by instance, so that their rounding does not depend on which process reports first.
        self._totals = {name: Score(metrics={}) for name in instances}
        self._recent: dict[str, dict[str, list[Frame]]] = {name: {} for name in self._totals}

    def add(self, output: Output) -> None:
        name, frame = output.instance, output.frame
        self.heard[name] += output.port is None
        if output.port is not None:
            older = [each for each in self._recent[name].get(output.port, ()) if each.sweep < frame.sweep]
            fits = size_of(frame) * KEPT_FRAMES <= KEPT_BYTES
            self._recent[name][output.port] = [*older[1 - KEPT_FRAMES :], frame] if fits else [frame]
        elif isinstance(frame, Score):
            self.history.append(frame)
            self._totals[name] = Score(metrics=Score.sums([self._totals[name], frame]))
        elif isinstance(frame, Event):
            self.events.append(frame)

    def scores(self) -> dict[str, float | None]:
        return Score.pool(self._totals.values())

    def frames(self) -> list[Frame]:
        """The kept frames, those of later blocks last."""
        kept = [frame for ports in self._recent.values() for frames in ports.values() for frame in frames]
        return [*kept, *(each[-1] for each in (self.history, self.events) if each)]

    def last_frames(self) -> list[Frame]:
        """The kept frames, with results and truth cut off at the last sweep that has every result."""
        frames = self.frames()
        milestones = {frame.milestone for frame in frames} - {0}
        sweeps = [{frame.sweep for frame in frames if frame.milestone == each} for each in milestones]
        if not sweeps or not (shared := set.intersection(*sweeps)):
            return frames
        return [each for each in frames if each.sweep <= max(shared) or not (each.milestone or each.is_truth)]


def newest(frames: list[Frame], kind: type[AnyFrame]) -> AnyFrame | None:
    matches = [frame for frame in reversed(frames) if isinstance(frame, kind)]
    return max(matches, key=lambda frame: frame.sweep, default=None)
