"""The bursts of the last few sweeps."""

from math import prod

import numpy as np

from scattermap.blocks.dsp.numerics.compiled import aligned, kernel
from scattermap.blocks.dsp.rays.sample_kernels import energies, transform


class BurstWindow:
    """Holds them with the power of the strongest dimension as their unit, so that no scale is special."""

    def __init__(self) -> None:
        self._sweeps: dict[int, tuple[np.ndarray, float, np.ndarray]] = {}
        self.counts: list[int] = []
        """The bursts of each sweep, newest first."""
        self.unit = 1.0
        self.is_silent = True

    def add(self, sweep: int, samples: np.ndarray, length: int, memory: int) -> float:
        """Keep the planar `samples` of all views, of `length` each, with the `memory` - 1 sweeps before.

        Returns the old unit over the new one.
        """
        self._sweeps = {each: old for each, old in self._sweeps.items() if 0 < sweep - each < memory}
        # Squares in float32 would overflow on a large input, and vanish on a small one.
        peak = float(max(samples.max(), -samples.min())) or 1.0
        parts = samples / np.float32(peak)
        by_burst = energies(parts.reshape(-1, *parts.shape[2:])).reshape(parts.shape[:3])
        energy = by_burst.sum(axis=1) * peak**2 / length
        self._sweeps[sweep] = parts, peak, energy
        return self._rescale()

    def shorten(self, sweeps: int) -> float:
        """Keep only the last `sweeps`. Returns the old unit over the new one."""
        self._sweeps = dict(list(self._sweeps.items())[-sweeps:])
        return self._rescale()

    def transformed(self, matrices: np.ndarray) -> np.ndarray:
        """Planar (view, burst, d, part, time): `matrices` (view, d, d) times the bursts, oldest first."""
        views, _, *shape = next(iter(self._sweeps.values()))[0].shape
        bursts, start = sum(self.counts), 0
        out = aligned(views * bursts * prod(shape), np.float32).reshape(views, bursts, *shape)
        for samples, peak, _ in self._sweeps.values():
            _transform_views((matrices * (peak / self.unit**0.5)).astype(np.complex64), samples, out, start)
            start += samples.shape[1]
        return out

    def _rescale(self) -> float:
        self.counts = [samples.shape[1] for samples, _, _ in reversed(self._sweeps.values())]
        energy = np.sum([energy for _, _, energy in self._sweeps.values()], axis=0)
        self.is_silent = not energy.any()
        before, self.unit = self.unit, float(energy.max()) / sum(self.counts) or 1.0
        return before / self.unit


@kernel
def _transform_views(matrices: np.ndarray, samples: np.ndarray, out: np.ndarray, start: int) -> None:
    for view in range(len(samples)):
        transform(matrices[view], samples[view], out[view, start : start + samples.shape[1]])
