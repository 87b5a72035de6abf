"""A stored stream of samples, as runs between its gaps."""

import logging
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self, TypedDict

import numpy as np

from scattermap.blocks.core.files.regions import CHUNK_BYTES, Region
from scattermap.blocks.core.files.sample_types import SampleType, checked
from scattermap.blocks.core.frames import Samples
from scattermap.blocks.io.recordings.recorded_system import Geometry

# A recorder fills whole lost packets with NaN. Fewer samples in a row than any packet holds are damage.
SHORTEST_FILL = 8


class Run(NamedTuple):
    first: int
    """The position of its first sample in the original stream."""
    length: int
    read: Callable[[int, int], np.ndarray]
    """read(start, stop) is (time, channel), counted from the start of the run."""
    gap: bool = False
    carrier_hz: float = 0.0
    retuned: bool = False
    """The radio was restarted or retuned just before it."""

    @property
    def end(self) -> int:
        return self.first + self.length

    @classmethod
    def in_region(cls, region: Region, kind: SampleType, channels: int) -> Self:
        step = kind.size * channels

        def read(start: int, stop: int) -> np.ndarray:
            return kind.decode(region.read(start * step, (stop - start) * step), channels)

        return cls(0, region.size // step, read)

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return self._replace(read=lambda start, stop: change(self.read(start, stop)))

    def without(self, head: int, tail: int) -> Self:
        """The run less its first `head` and last `tail` samples."""
        return self._replace(
            first=self.first + head,
            length=max(self.length - head - tail, 0),
            read=lambda start, stop: self.read(start + head, stop + head),
        )


class Moment(NamedTuple):
    seconds: Fraction
    step: Fraction
    """The unit of its last written digit."""


class Tuning(TypedDict):
    tuned_at: int
    carrier_hz: float


@dataclass(frozen=True)
class Stream:
    name: str
    channels: int
    runs: list[Run]
    """In ascending order, without overlap."""
    sample_rate: float | None = None
    began: Moment | None = None
    """The time of the first sample, where nothing more exact places it among other recordings."""
    geometry: Geometry | None = None
    _warned: set[str] = field(default_factory=set)

    @property
    def length(self) -> int:
        return sum(run.length for run in self.runs)

    @property
    def _step(self) -> int:
        return max(CHUNK_BYTES // 4 // (8 * self.channels), 1)

    def chunks(self) -> Iterator[Samples]:
        for run in self.runs:
            gap, tuning = run.gap, self.tuning(run.first)
            for start in range(0, run.length, self._step):
                for at, samples in self._pieces(run, start, min(start + self._step, run.length)):
                    if samples is not None:
                        yield Samples(sample_index=run.first + at, samples=samples, gap=gap, **tuning)
                    gap = samples is None

    def _pieces(self, run: Run, start: int, stop: int) -> Iterator[tuple[int, np.ndarray | None]]:
        """The start and the checked samples of each stretch, or None for one that is filled with NaN."""
        samples = run.read(start, stop)
        if not np.isnan(samples[:, 0]).any():
            yield start, checked(samples, self.name, first=run.first + start)
            return
        low, high = max(start - SHORTEST_FILL, 0), min(stop + SHORTEST_FILL, run.length)
        filled = np.isnan(run.read(low, high)).all(axis=1)
        edges = [low, *(low + 1 + np.flatnonzero(np.diff(filled))).tolist(), high]
        for first, end in pairwise(edges):
            at, part = max(first, start), samples[max(first - start, 0) : max(end - start, 0)]
            if len(part) and filled[first - low] and end - first >= SHORTEST_FILL:
                if not self._warned:
                    logging.getLogger(__name__).warning(
                        "%s: NaN stands for lost samples, first at sample %d; these are read as gaps",
                        self.name,
                        run.first + at,
                    )
                    self._warned.add("fill")
                yield at, None
            elif len(part):
                yield at, checked(part, self.name, first=run.first + at)

    def tuning(self, index: int) -> Tuning:
        """What frames say of the radio at this place in the stream."""
        number = min(bisect_right(self.runs, index, key=lambda run: run.end), len(self.runs) - 1)
        retunes = self._retunes
        return {
            "tuned_at": retunes[bisect_right(retunes, index) - 1],
            "carrier_hz": self.runs[number].carrier_hz,
        }

    @cached_property
    def _retunes(self) -> list[int]:
        return [0, *(run.first for run in self.runs[1:] if run.retuned)]

    def holds(self, index: int, length: int) -> bool:
        """Whether all of these samples were recorded, with no gap among them."""
        return sum(stop - start for _, start, stop in self._cover(index, length)) == length

    def read(self, index: int, length: int) -> np.ndarray:
        """(time, channel) samples that the stream `holds`."""
        return checked(self.read_unchecked(index, length), self.name, first=index)

    def read_unchecked(self, index: int, length: int) -> np.ndarray:
        parts = [run.read(start, stop) for run, start, stop in self._cover(index, length)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _cover(self, index: int, length: int) -> Iterator[tuple[Run, int, int]]:
        first, end = bisect_right(self.runs, index, key=lambda run: run.end), index + length
        for number in range(first, len(self.runs)):
            run = self.runs[number]
            if run.first >= end or (number > first and run.gap):
                return
            yield run, max(index - run.first, 0), min(end - run.first, run.length)

    def without_fill(self) -> "Stream":
        """The stream less the NaN that pads its channels before their first sample and after their last."""
        runs = list(self.runs)
        if runs:
            runs[0] = runs[0].without(self._fill(runs[0], from_end=False), 0)
            runs[-1] = runs[-1].without(0, self._fill(runs[-1], from_end=True))
        return replace(self, runs=[run for run in runs if run.length])

    def _fill(self, run: Run, from_end: bool) -> int:
        lengths, done = np.zeros(self.channels, int), 0
        while done < run.length and lengths.max() == done:
            size = min(self._step if done else SHORTEST_FILL, run.length - done)
            start = run.length - done - size if from_end else done
            missing = np.isnan(run.read(start, start + size))[:: -1 if from_end else 1]
            lengths += np.where(lengths == done, np.logical_and.accumulate(missing).sum(axis=0), 0)
            done += size
        # One NaN alone is damage, and a channel of nothing else is no padding: both are left to be refused.
        return int(lengths.max()) if lengths.sum() > 1 and lengths.max() < run.length else 0
