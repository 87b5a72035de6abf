"""What the users of one slot send, at each delay of the fit's grid."""

from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.rays.sample_kernels import planar

# An imaginary part this far below the real one is under float32's rounding.
ROUNDING = 1e-7


class Waveforms(NamedTuple):
    table: np.ndarray
    """(user, delay, part, time) planar, as in `sample_kernels`. Real waveforms have only their real part."""
    energy: np.ndarray
    """(user, delay)."""
    length: int
    """The slot's independent samples: no padding, and none that were projected out."""

    @classmethod
    def of(cls, waveforms: np.ndarray) -> Self:
        """From complex (user, delay, time)."""
        table = planar(waveforms)
        energy = np.einsum("kdpt,kdpt->kdp", table, table, dtype=float)
        if energy[..., 1].sum() <= (2 * ROUNDING) ** 2 * energy.sum():
            table = np.ascontiguousarray(table[:, :, :1])
        return cls(table, energy.sum(axis=2), waveforms.shape[2])

    def used_by(self, users: np.ndarray, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct waveforms (waveform, part, time) of some rays, and (ray,) the row of each."""
        used, rows = np.unique(users * self.table.shape[1] + delays, return_inverse=True)
        return self.table.reshape(-1, *self.table.shape[2:])[used], rows
