"""The parts of a burst that are fitted apart from each other.

The sounding's slots share no sample. Within an OFDM slot, each cyclic shift has a window of delays, and
reaches the others only with the tails of its pulses. Those are smooth, so a few vectors span them for every
delay. Projecting these out of a window (zero forcing) leaves that user alone in it. The fit costs the cube of
its rays, so four users apart cost a sixteenth of what they cost together.
"""

from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.rays.grid import STEPS_PER_TAP, delay_in_taps
from scattermap.blocks.dsp.rays.sample_kernels import planar
from scattermap.blocks.dsp.rays.waveforms import Waveforms
from scattermap.blocks.dsp.sounding.base import Sounding

# What may be left of another user's ray: -70 dB, as the fit's dynamic range has nothing below that.
TAIL_LEFT = 1e-7
# Users stay together if the projection would take more of a window's samples than this, which costs 1 dB.
MOST_NULLED = 0.2


class Slot(NamedTuple):
    users: np.ndarray
    times: slice | np.ndarray
    nulled: np.ndarray
    """(vector, padded time) real orthonormal rows, which are projected out."""
    waveforms: Waveforms

    def samples(self, bursts: np.ndarray) -> np.ndarray:
        """The slot's part of `bursts` (..., time), planar."""
        parts = planar(bursts[..., self.times])
        if len(self.nulled):
            rows = parts.reshape(-1, parts.shape[-1])
            rows -= rows @ self.nulled.T @ self.nulled
        return parts


def slots(sounding: Sounding, length: int, rolloff: float) -> list[Slot]:
    delays = delay_in_taps(np.arange(STEPS_PER_TAP * sounding.taps + 1))
    # With one tap all delays look alike.
    distinct = (delays == 0)[:, None] | (sounding.taps > 1)
    found = []
    for users, times in sounding.slots(length):
        own = (sounding.slot_waveforms(user, delays, length, rolloff) * distinct for user in users)
        waveforms = [_turned(each) for each in own]
        apart = None if sounding.is_chips or len(users) == 1 else _apart(users, times.start, waveforms)
        found += apart or [Slot(users, times, np.zeros((0, 0)), Waveforms.of(np.stack(waveforms)))]
    return found


def _turned(waveforms: np.ndarray) -> np.ndarray:
    """A ray's phase is random, so a user's waveforms may be turned to be as real as they can be."""
    return (waveforms * np.exp(-0.5j * np.angle(np.sum(waveforms**2)))).astype(np.complex64)


def _apart(users: np.ndarray, start: int, waveforms: list[np.ndarray]) -> list[Slot] | None:
    """A slot for each user, from its `waveforms` (delay, time); None if they overlap too much."""
    power = np.array([np.sum(np.abs(each) ** 2, axis=0) for each in waveforms])
    owner, found = power.argmax(axis=0), []
    for row in range(len(users)):
        times = np.flatnonzero(owner == row)
        # Every other delay spans the rest.
        others = [
            each[::2, times] / np.linalg.norm(each, axis=1).max()
            for other, each in enumerate(waveforms)
            if other != row
        ]
        tails = np.concatenate([half for each in others for half in (each.real, each.imag)], dtype=float)
        values, vectors = np.linalg.eigh(tails.T @ tails)
        nulled = vectors[:, values > TAIL_LEFT].T
        if len(nulled) >= MOST_NULLED * len(times):
            return None
        part = waveforms[row][:, times]
        own = Waveforms.of((part - part @ nulled.T @ nulled)[None])._replace(length=len(times) - len(nulled))
        padded = np.pad(nulled, ((0, 0), (0, own.table.shape[3] - len(times)))).astype(np.float32)
        found.append(Slot(users[row : row + 1], start + times, padded, own))
    return found
