"""The bursts of the last few sweeps."""

import numpy as np


class BurstWindow:
    """Holds them in units of the strongest chain's power, so that no scale of the input is special."""

    def __init__(self) -> None:
        self._sweeps: dict[int, np.ndarray] = {}
        self.unit = 1.0
        self.bursts = np.zeros((0, 0, 0, 0), np.complex64)
        """(view, burst, dimension, time), oldest first."""

    @property
    def counts(self) -> list[int]:
        """The bursts of each sweep, newest first."""
        return [each.shape[1] for each in reversed(self._sweeps.values())]

    def add(self, sweep: int, samples: np.ndarray, memory: int) -> float:
        """Keep `samples` with the `memory` - 1 sweeps before. Returns the old unit over the new one."""
        self._sweeps = {each: old for each, old in self._sweeps.items() if 0 < sweep - each < memory}
        self._sweeps[sweep] = samples
        return self._join()

    def shorten(self, sweeps: int) -> float:
        """Keep only the last `sweeps`. Returns the old unit over the new one."""
        self._sweeps = dict(list(self._sweeps.items())[-sweeps:])
        return self._join()

    def _join(self) -> float:
        bursts = np.concatenate(list(self._sweeps.values()), axis=1)
        parts = bursts.view(np.float64)
        energy = float(np.einsum("vbdt,vbdt->vd", parts, parts).max())
        before, self.unit = self.unit, energy / (bursts.shape[1] * bursts.shape[3]) or 1.0
        self.bursts = (bursts * self.unit**-0.5).astype(np.complex64)
        return before / self.unit
