"""Rays on a grid of directions and delays: the unknowns of the `live` receiver."""

from typing import NamedTuple, Self

import numpy as np

STEPS_PER_BEAMWIDTH = 4
FEWEST_DIRECTIONS = 128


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
        """(ray, 3) indices into an array of (direction, user, delay)."""
        return np.column_stack([self.direction, self.user, self.delay])

    def take(self, which: np.ndarray) -> "Rays":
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
    """(direction, delay) the power that a ray shows in the cells around its own, up to the first nulls."""
    width = direction_count(antennas) / antennas
    reach = min(int(np.ceil(width)), direction_count(antennas) // 2) - 1
    return np.outer(np.sinc(np.arange(-reach, reach + 1) / width), np.sinc([-0.5, 0, 0.5])) ** 2


def pulses(taps: int) -> np.ndarray:
    """(delay, tap) unit-norm taps of a ray at -0.5, 0, 0.5, ... taps - 0.5 chips. Row 2 l + 1 is tap l."""
    shapes = np.sinc(np.arange(taps) - np.arange(-1, 2 * taps)[:, None] / 2)
    shapes[1::2] = np.eye(taps)
    return shapes / np.linalg.norm(shapes, axis=1, keepdims=True)
