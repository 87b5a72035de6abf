"""The unknowns of the `live` receiver: rays on a grid of directions and delays."""

from typing import NamedTuple, Self

import numpy as np

# A ray is then at most 1/8 tap off, where a sinc pulse keeps sinc(1/8)^2 = 95% of its power.
STEPS_PER_TAP = 4


class Rays(NamedTuple):
    """Independent Rayleigh rays. Each field has a row for each."""

    user: np.ndarray
    delay: np.ndarray
    """A step of the delay grid; see `delay_in_taps`."""
    direction: np.ndarray
    """A row of `Directions`."""
    power: np.ndarray
    polarization: np.ndarray
    """(ray, polarization) the unit-norm mix of the array's responses to that direction."""

    @classmethod
    def at(cls, cells: np.ndarray, polarizations: int) -> Self:
        """Rays of no power at `cells` (ray, 3) of user, delay and direction."""
        user, delay, direction = np.ascontiguousarray(cells.T, np.int64)
        mix = np.full((len(user), polarizations), polarizations**-0.5, complex)
        return cls(user, delay, direction, np.zeros(len(user)), mix)

    @property
    def cells(self) -> np.ndarray:
        return np.column_stack([self.user, self.delay, self.direction])

    def take(self, which: np.ndarray | slice) -> "Rays":
        return Rays(*(each[which] for each in self))

    def joined(self, *others: "Rays") -> "Rays":
        return Rays(*map(np.concatenate, zip(self, *others, strict=True)))


def delay_in_taps(steps: np.ndarray) -> np.ndarray:
    """The delay grid runs from half a tap before the first tap to half a tap after the last."""
    return steps / STEPS_PER_TAP - 0.5


def delay_of(taps: np.ndarray) -> np.ndarray:
    """The steps of the delay grid that lie on `taps`."""
    return STEPS_PER_TAP * taps + STEPS_PER_TAP // 2
