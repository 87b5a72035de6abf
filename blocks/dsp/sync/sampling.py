"""From samples to chips, and the samples that wait for it."""

from collections import deque
from functools import cache
from math import ceil
from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.sounding import pulse

# Timing steps in a chip. Half a step is an error of -60 dB.
_FILTER_PHASES = 1024


class Sampling(NamedTuple):
    oversampling: float = 1.0
    """Samples a chip. At 1 they are the chips themselves, and there is no filter."""
    rolloff: float = 0.35

    @property
    def filtered(self) -> bool:
        return self.oversampling > 1

    @property
    def reach(self) -> int:
        """Samples that a chip needs on each side, with room for a timing correction."""
        return int((pulse.HALF_SPAN + 2) * self.oversampling) + 1 if self.filtered else 0

    @property
    def steps(self) -> int:
        """Points in a chip on the grids that are searched. A path between two of them loses under 1 dB."""
        return 2 if self.filtered else 1

    def chips(
        self, samples: np.ndarray, starts: np.ndarray, count: int, offset: float = 0.0, steps: int = 1
    ) -> np.ndarray:
        """(start, point, channel) the matched filter's output for `samples` (time, channel).

        It is taken at `count` points, `steps` to a chip, from each of the fractional samples `starts`.
        A carrier `offset`, in cycles a chip, is removed. The phase midway between the ends is kept.
        """
        from scattermap.blocks.dsp.sync import kernels

        step, turn = self.oversampling / steps, offset / self.oversampling
        out = kernels.filter_at(padded(samples), np.array(starts, float), count, step, _filter(self), turn)
        return out[..., : samples.shape[1]]


@cache
def _filter(sampling: Sampling) -> np.ndarray:
    """(phase, tap) the polyphase form of the matched filter."""
    if not sampling.filtered:
        return np.eye(2, 4, 1, np.float32)
    rate, half = sampling.oversampling, 2 * ceil(pulse.HALF_SPAN * sampling.oversampling / 2)
    fractions = np.linspace(0, 1, ceil(_FILTER_PHASES / rate) + 1)
    chips = (fractions[:, None] + half - 1 - np.arange(2 * half)) / rate
    return (pulse.root_raised_cosine(chips, sampling.rolloff) / rate).astype(np.float32)


def padded(samples: np.ndarray) -> np.ndarray:
    """`samples` (time, channel) as the kernels take them, with channels of zeros to fill their vectors."""
    from scattermap.blocks.dsp.sync.kernels import CHANNEL_GROUP

    channels = samples.shape[1]
    if not channels % CHANNEL_GROUP:
        return np.require(samples, np.complex64, ["C", "W"])
    out = np.zeros((len(samples), channels + -channels % CHANNEL_GROUP), np.complex64)
    out[:, :channels] = samples
    return out


class Backlog:
    """The samples of one unbroken run that are still needed. It reads as zeros beyond both ends."""

    def __init__(self, channels: int, first: int = 0) -> None:
        self.first = self.end = first
        self._channels = channels
        self._chunks: deque[np.ndarray] = deque()

    def append(self, samples: np.ndarray) -> None:
        self._chunks.append(samples)
        self.end += len(samples)

    def read(self, low: int, high: int) -> np.ndarray:
        """(high - low, channel)."""
        out, at = np.zeros((high - low, self._channels), np.complex64), self.first
        for chunk in self._chunks:
            first, end = max(low, at), min(high, at + len(chunk))
            if first < end:
                out[first - low : end - low] = chunk[first - at : end - at]
            at += len(chunk)
        return out

    def forget(self, before: int) -> None:
        while self._chunks and self.first < before:
            chunk = self._chunks.popleft()
            count = min(before - self.first, len(chunk))
            self.first += count
            if count < len(chunk):
                self._chunks.appendleft(chunk[count:])
