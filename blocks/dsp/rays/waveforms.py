"""What the users of one slot send, at each delay of the fit's grid."""

from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.rays.grid import STEPS_PER_TAP, delay_in_taps
from scattermap.blocks.dsp.rays.sample_kernels import planar
from scattermap.blocks.dsp.sounding.base import Sounding

# An imaginary part this far below the real one is under float32's rounding.
ROUNDING = 1e-7


class Waveforms(NamedTuple):
    table: np.ndarray
    """(user, delay, part, time) planar, as in `sample_kernels`. Real waveforms have only their real part."""
    energy: np.ndarray
    """(user, delay)."""
    length: int
    """The slot's samples, without padding."""

    @classmethod
    def of(cls, sounding: Sounding, users: np.ndarray, burst_length: int, rolloff: float) -> Self:
        delays = delay_in_taps(np.arange(STEPS_PER_TAP * sounding.taps + 1))
        # With one tap all delays look alike.
        distinct = (delays == 0)[:, None] | (sounding.taps > 1)
        own = (sounding.slot_waveforms(user, delays, burst_length, rolloff) for user in users)
        return cls.from_array(np.stack([(each * distinct).astype(np.complex64) for each in own]))

    @classmethod
    def from_array(cls, waveforms: np.ndarray) -> Self:
        """From (user, delay, time). A ray's phase is random, so each user's may be turned to make it real."""
        squares = np.einsum("kdt,kdt->k", waveforms, waveforms, dtype=complex)
        table = planar(waveforms * np.exp(-0.5j * np.angle(squares)).astype(np.complex64)[:, None, None])
        energy = np.einsum("kdpt,kdpt->kdp", table, table, dtype=float)
        if energy[..., 1].sum() <= (2 * ROUNDING) ** 2 * energy.sum():
            table = np.ascontiguousarray(table[:, :, :1])
        return cls(table, energy.sum(axis=2), waveforms.shape[2])

    def used_by(self, users: np.ndarray, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct waveforms (waveform, part, time) of some rays, and (ray,) the row of each."""
        used, rows = np.unique(users * self.table.shape[1] + delays, return_inverse=True)
        return self.table.reshape(-1, *self.table.shape[2:])[used], rows
