"""From samples to chips, and the samples that wait for it."""

from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.sounding import pulse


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

    def chips(self, samples: np.ndarray, positions: np.ndarray, offset: float) -> np.ndarray:
        """(channel, chip) at the ascending `positions` in `samples` (time, channel).

        A carrier `offset`, in cycles a chip, is removed. The phase midway between the ends is kept.
        """
        low = max(int(positions[0]) - self.reach, 0)
        samples, positions = samples[low : int(positions[-1]) + self.reach + 1], positions - low
        if offset:
            times = (np.arange(len(samples)) - (positions[0] + positions[-1]) / 2) / self.oversampling
            samples = samples * np.exp(-2j * np.pi * offset * times).astype(np.complex64)[:, None]
        if self.filtered:
            samples = pulse.matched(samples, positions, *self)
        return np.ascontiguousarray(samples.T)


class Backlog:
    """The samples of one unbroken run that are still needed. It reads as zeros beyond both ends."""

    def __init__(self, channels: int, first: int = 0) -> None:
        self.first = self.end = first
        self._chunks = [np.empty((0, channels), np.complex64)]

    def append(self, samples: np.ndarray) -> None:
        self._chunks.append(samples)
        self.end += len(samples)

    def _joined(self) -> np.ndarray:
        if len(self._chunks) > 1:
            self._chunks = [np.concatenate(self._chunks)]
        return self._chunks[0]

    def read(self, low: int, high: int) -> np.ndarray:
        """(high - low, channel)."""
        held = self._joined()
        out = np.zeros((high - low, held.shape[1]), np.complex64)
        first, end = max(low, self.first), min(high, self.end)
        if first < end:
            out[first - low : end - low] = held[first - self.first : end - self.first]
        return out

    def forget(self, before: int) -> None:
        count = min(max(before, self.first), self.end) - self.first
        self._chunks = [self._joined()[count:]]
        self.first += count
