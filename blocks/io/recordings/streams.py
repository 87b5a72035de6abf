"""A stored stream of samples, as runs between its gaps."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.core.files.regions import CHUNK_BYTES, Region
from scattermap.blocks.core.files.sample_types import SampleType, checked
from scattermap.blocks.core.frames import Samples


class Run(NamedTuple):
    first: int
    """The position of its first sample in the original stream."""
    length: int
    read: Callable[[int, int], np.ndarray]
    """read(start, stop) is (time, channel), counted from the start of the run."""
    gap: bool = False

    @property
    def end(self) -> int:
        return self.first + self.length

    @classmethod
    def in_region(cls, region: Region, kind: SampleType, channels: int) -> Self:
        step = kind.size * channels

        def read(start: int, stop: int) -> np.ndarray:
            return kind.decode(region.read(start * step, (stop - start) * step), channels)

        return cls(0, region.size // step, read)


@dataclass(frozen=True)
class Stream:
    name: str
    channels: int
    runs: list[Run]
    """In ascending order, without overlap."""

    @property
    def length(self) -> int:
        return sum(run.length for run in self.runs)

    def chunks(self) -> Iterator[Samples]:
        step = max(CHUNK_BYTES // 4 // (8 * self.channels), 1)
        for run in self.runs:
            for start in range(0, run.length, step):
                index = run.first + start
                samples = checked(run.read(start, min(start + step, run.length)), self.name, first=index)
                yield Samples(sample_index=index, samples=samples, gap=run.gap and not start)

    def holds(self, index: int, length: int) -> bool:
        """Whether all of these samples were recorded, with no gap among them."""
        return sum(stop - start for _, start, stop in self._cover(index, length)) == length

    def read(self, index: int, length: int) -> np.ndarray:
        """(time, channel) samples that the stream `holds`."""
        parts = [run.read(start, stop) for run, start, stop in self._cover(index, length)]
        return checked(np.concatenate(parts), self.name, first=index)

    def _cover(self, index: int, length: int) -> Iterator[tuple[Run, int, int]]:
        first, end = bisect_right(self.runs, index, key=lambda run: run.end), index + length
        for number in range(first, len(self.runs)):
            run = self.runs[number]
            if run.first >= end or (number > first and run.gap):
                return
            yield run, max(index - run.first, 0), min(end - run.first, run.length)


def side_by_side(name: str, streams: list[Stream]) -> Stream:
    """The channels of all `streams`, over the samples that every one of them holds."""
    edges = sorted({edge for stream in streams for run in stream.runs for edge in (run.first, run.end)})
    gaps = {run.first for stream in streams for run in stream.runs if run.gap}

    def read(index: int, start: int, stop: int) -> np.ndarray:
        return np.hstack([stream.read(index + start, stop - start) for stream in streams])

    runs = [
        Run(start, stop - start, partial(read, start), start in gaps)
        for start, stop in pairwise(edges)
        if all(stream.holds(start, stop - start) for stream in streams)
    ]
    return Stream(name, sum(stream.channels for stream in streams), runs)
