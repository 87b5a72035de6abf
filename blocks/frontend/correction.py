"""A calibration, applied to the frames of a stream or of bursts."""

import logging
from dataclasses import replace

import numpy as np

from scattermap.blocks.core.frames import Bursts, Samples
from scattermap.blocks.dsp.array.skew import Deskew
from scattermap.blocks.io.gain_files import Calibration

# NumPy is fast only along a long last axis, so this many values are multiplied as one row.
_ROW_VALUES = 2048


class Correction:
    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self._factors = (1 / calibration.gains).astype(np.complex64)
        self._row = np.tile(self._factors, max(_ROW_VALUES // len(self._factors), 1))
        self._deskew = Deskew(calibration.delays) if calibration.delays.any() else None
        self._tail = np.empty((0, len(self._factors)), np.complex64)
        """The stream's last samples, which the next output still needs."""
        self._next_index: int | None = None
        self._gap = self._warned = False

    def apply(self, frame: Samples | Bursts) -> Samples | Bursts | None:
        if isinstance(frame, Bursts):
            return replace(frame, samples=self._aligned_bursts(frame.samples) * self._factors[:, None])
        if not self._deskew:
            return replace(frame, samples=self._scaled(frame.samples, np.empty_like(frame.samples)))
        if frame.gap or frame.sample_index != self._next_index:
            self._tail = np.zeros((self._deskew.before, len(self._factors)), np.complex64)
        self._next_index = frame.sample_index + len(frame.samples)
        self._gap |= frame.gap
        index = frame.sample_index - len(self._tail) + self._deskew.before
        joined = np.concatenate([self._tail, frame.samples])
        samples = self._deskew(joined)
        self._tail = joined[len(samples) :]
        if not len(samples):
            return None
        gap, self._gap = self._gap, False
        return replace(frame, sample_index=index, samples=self._scaled(samples, samples), gap=gap)

    def _scaled(self, samples: np.ndarray, out: np.ndarray) -> np.ndarray:
        width = len(self._row)
        whole = len(samples) - len(samples) % (width // len(self._factors))
        np.multiply(samples[:whole].reshape(-1, width), self._row, out=out[:whole].reshape(-1, width))
        np.multiply(samples[whole:], self._factors, out=out[whole:])
        return out

    def _aligned_bursts(self, bursts: np.ndarray) -> np.ndarray:
        if not self._deskew:
            return bursts
        if not self._warned:
            self._warned = True
            logging.getLogger(__name__).warning(
                "calibrator: antennas %s (from 0) are out of step, and bursts that are already cut lack the "
                "samples to mend that fully, so false paths may appear; give the unbroken stream",
                np.flatnonzero(self.calibration.delays).tolist(),
            )
        return np.stack([self._deskew.padded(burst.T).T for burst in bursts])
