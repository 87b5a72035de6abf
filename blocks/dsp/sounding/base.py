"""The sounding: what a user's burst looks like at any delay.

A burst is y = sum over rays of gain x (the array's response) x waveforms(user, delay), plus white noise.
Delays are counted in taps from tap 0, whose true delay is `first_delay`.
"""

from abc import ABC, abstractmethod
from typing import TypeAlias

import numpy as np

from scattermap.blocks.dsp.sounding import pilots
from scattermap.blocks.dsp.sounding.pulse import HALF_SPAN, raised_cosine

Slot: TypeAlias = tuple[np.ndarray, slice]


class Sounding(ABC):
    is_chips: bool
    users: int
    taps: int
    first_delay: int = 0
    """The true delay of tap 0, in taps."""
    delay_unit_s: float | None = None
    """The duration of a tap, where it is known."""

    @abstractmethod
    def slots(self, length: int) -> list[Slot]:
        """The users and the samples of each part of a burst. Users of different slots share no sample."""

    @abstractmethod
    def slot_waveforms(self, user: int, delays: np.ndarray, length: int, rolloff: float = 0.0) -> np.ndarray:
        """(delay, time) `waveforms` on the samples of the user's own slot."""

    @abstractmethod
    def energy(self, length: int) -> np.ndarray:
        """(user,) the energy of a ray of unit gain in a burst."""

    def slot_of(self, user: int, length: int) -> Slot:
        return next(slot for slot in self.slots(length) if user in slot[0])

    def waveforms(self, user: int, delays: np.ndarray, length: int, rolloff: float = 0.0) -> np.ndarray:
        """(delay, time) the burst of a ray of unit gain, at each fractional delay."""
        own = self.slot_waveforms(user, delays, length, rolloff)
        if own.shape[-1] == length:
            return own
        whole = np.zeros((*own.shape[:-1], length), complex)
        whole[..., self.slot_of(user, length)[1]] = own
        return whole

    def training(self, length: int) -> np.ndarray:
        """(user, tap, time) the waveforms at whole delays."""
        return np.stack([self.waveforms(user, np.arange(self.taps), length) for user in range(self.users)])

    def pulses(self, delays: np.ndarray, rolloff: float = 0.0) -> np.ndarray:
        """(delay, tap) the taps of a ray of unit gain: a raised cosine, cut off at the ends of the taps."""
        return raised_cosine(np.arange(self.taps) - np.asarray(delays, float)[..., None], rolloff)


class ChipSounding(Sounding):
    """Pilots of one sample a chip, sent by all users at once. `chips` (user, chip) has precursors first."""

    is_chips = True

    def __init__(self, chips: np.ndarray, taps: int) -> None:
        self.chips, self.users, self.taps = chips, len(chips), taps

    def slots(self, length: int) -> list[Slot]:
        return [(np.arange(self.users), slice(0, length))]

    def slot_waveforms(self, user: int, delays: np.ndarray, length: int, rolloff: float = 0.0) -> np.ndarray:
        # A channel that is given on taps ends with them. A real transmitter's pulse, which has a roll-off,
        # goes on.
        beyond = HALF_SPAN if rolloff else 0
        chips = np.pad(self.chips[user, : self.taps - 1 + length], beyond)
        apart = np.arange(-beyond, self.taps + beyond) - np.asarray(delays, float)[..., None]
        return raised_cosine(apart, rolloff) @ pilots.delayed(chips[None], self.taps + 2 * beyond, length)[0]

    def energy(self, length: int) -> np.ndarray:
        return length * np.mean(np.abs(self.chips[:, : self.taps - 1 + length]) ** 2, axis=1)

    def training(self, length: int) -> np.ndarray:
        return pilots.delayed(self.chips, self.taps, length)
