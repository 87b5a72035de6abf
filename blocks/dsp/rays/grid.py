"""Rays on a grid of directions and delays: the unknowns of the `live` receiver."""

from typing import NamedTuple, Self

import numpy as np

STEPS_PER_BEAMWIDTH = 4
FEWEST_DIRECTIONS = 128
# Every other step is scanned; rays reach those between by refinement.
STEPS_PER_CHIP = 4
CLUSTER_BEAMWIDTHS = 1.5
BLUR_BEAMWIDTHS = 0.6
# The blur sets in past the spread of two adjacent directions, which may stand for one ray between them.
BLUR_RAMP = (0.15, 0.5)


class Rays(NamedTuple):
    """Independent Rayleigh rays. Each field is (ray,)."""

    user: np.ndarray
    delay: np.ndarray
    """A row of `pulses`."""
    direction: np.ndarray
    """g of the response exp(+j 2 pi n g / G) / sqrt(N), for G = `direction_count`."""
    power: np.ndarray

    @classmethod
    def none(cls) -> Self:
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))

    @property
    def cells(self) -> np.ndarray:
        """(ray, 3) each ray's direction, user and delay."""
        return np.column_stack([self.direction, self.user, self.delay])

    def take(self, which: np.ndarray | slice) -> "Rays":
        return Rays(*(each[which] for each in self))

    def joined(self, other: "Rays") -> "Rays":
        return Rays(*map(np.concatenate, zip(self, other, strict=True)))


def direction_count(antennas: int) -> int:
    """The directions are evenly spaced in sin(angle), and wrap around as the array's response does."""
    return max(STEPS_PER_BEAMWIDTH * antennas, FEWEST_DIRECTIONS)


def position(angles_deg: np.ndarray, antennas: int, spacing: float) -> np.ndarray:
    """Where angles lie among the directions: fractional, and not yet wrapped."""
    return spacing * np.sin(np.deg2rad(angles_deg)) * direction_count(antennas)


def footprint(antennas: int) -> np.ndarray:
    """(direction, delay) the power that a ray shows around its own place, out to the next independent one."""
    width = direction_count(antennas) / antennas
    reach = min(int(np.ceil(width)), direction_count(antennas) // 2) - 1
    return (
        np.outer(np.sinc(np.arange(-reach, reach + 1) / width), np.sinc(np.arange(-2, 3) / STEPS_PER_CHIP))
        ** 2
    )


def delay_of(taps: np.ndarray) -> np.ndarray:
    """The rows of `pulses` that lie on `taps`."""
    return STEPS_PER_CHIP * taps + STEPS_PER_CHIP // 2


def delay_in_taps(rows: np.ndarray) -> np.ndarray:
    return (rows - STEPS_PER_CHIP // 2) / STEPS_PER_CHIP


def pulses(taps: int) -> np.ndarray:
    """(delay, tap) the unit-norm taps of a ray at -0.5, -0.25, 0, ... taps - 0.5 chips."""
    shapes = np.sinc(np.arange(taps) + 0.5 - np.arange(STEPS_PER_CHIP * taps + 1)[:, None] / STEPS_PER_CHIP)
    shapes[delay_of(np.arange(taps))] = np.eye(taps)
    return shapes / np.linalg.norm(shapes, axis=1, keepdims=True)


def smooth_lags(powers: np.ndarray, antennas: int) -> np.ndarray:
    """(row, antenna) the first column of the sum of power u u^H, for `powers` (row, direction).

    The fit stands a few sharp rays in for a cluster, at places that chance picks. So a ray is blurred in
    angle as far as it shares its surroundings with others, and one that stands alone stays sharp.
    """
    count = powers.shape[1]
    reach = min(int(CLUSTER_BEAMWIDTHS * count / antennas), count // 2 - 1)
    offsets = np.arange(-reach, reach + 1)
    row, direction = np.nonzero(powers)
    around = powers[row[:, None], (direction[:, None] + offsets) % count]
    apart = 1 - around @ np.sinc(offsets * antennas / count) ** 2 / around.sum(axis=1)
    blurred = np.zeros_like(powers)
    blurred[row, direction] = powers[row, direction] * np.interp(apart, BLUR_RAMP, (0, 1))
    sharp_part, blurred_part = np.fft.rfft([powers - blurred, blurred])[..., :antennas].conj() / antennas
    return sharp_part + blurred_part * np.exp(
        -2 * (np.pi * BLUR_BEAMWIDTHS * np.arange(antennas) / antennas) ** 2
    )
