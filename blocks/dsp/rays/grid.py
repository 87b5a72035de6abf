"""The unknowns of the `live` receiver: rays on a grid of directions and delays."""

from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.array.geometry import Array
from scattermap.blocks.dsp.array.looks import Grid

# A ray is then at most 1/8 tap off, where a sinc pulse keeps sinc(1/8)^2 = 95% of its power.
STEPS_PER_TAP = 4
# The same holds for each angle.
STEPS_PER_BEAMWIDTH = 4
# By the number of angles that are searched. A small array gets a finer grid, at no more cost than a line of
# 32 antennas or a panel of 6 x 6.
FEWEST_DIRECTIONS = {1: 128, 2: 400}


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


def line_count(array: Array) -> int:
    """A line's directions are the bins of an FFT of this length."""
    return max(STEPS_PER_BEAMWIDTH * array.antennas, FEWEST_DIRECTIONS[1])


def direction_count(array: Array, looks: Grid) -> int:
    """About how many directions the grid has, without making it."""
    if array.is_line:
        return line_count(array)
    across, up = STEPS_PER_BEAMWIDTH / np.deg2rad(array.beamwidth_deg)
    is_flat = array.broadside_deg is not None
    if looks.rows == 1:
        return max(int(across * (2 if is_flat else 2 * np.pi)), FEWEST_DIRECTIONS[1])
    # The directions fill a disc, or a sphere for an array with depth and height.
    return max(
        int(across * up * (np.pi if is_flat or not array.has_height else 4 * np.pi)), FEWEST_DIRECTIONS[2]
    )
