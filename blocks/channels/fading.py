"""Random draws: noise, block fading and Doppler fading."""

from enum import IntEnum
from functools import cache
from math import prod
from typing import NamedTuple, Self

import numpy as np


class Stream(IntEnum):
    """Each purpose has its own generator, so that changing one size leaves the other draws alone."""

    GEOMETRY = 0
    DOPPLER = 1
    SEARCH_FADING = 2
    FAST_FADING = 3
    SEARCH_NOISE = 4
    FAST_NOISE = 5
    PAYLOAD = 6
    STATISTICS = 7
    ORDER = 8

    def generator(self, seed: int, sweep: int = 0) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(self, sweep))))


@cache
def _normal_points() -> np.ndarray:
    """65,536 equally likely points of CN(0, 1): the quantiles of the power, a golden angle apart."""
    step = np.arange(2**15)
    power = -np.log((step + 0.5) / len(step))
    half = np.sqrt(power / power.mean()) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * step)
    return np.concatenate([half, -half]).astype(np.complex64)


def complex_normal(
    rng: np.random.Generator, shape: tuple[int, ...], power: float = 1.0, mean: np.ndarray | None = None
) -> np.ndarray:
    """CN(`mean`, power) as complex64. Drawing in pieces along the first axis gives the same values.

    Sixteen random bits pick each value from a table, whose largest is 11 times the mean power. That is
    several times as fast as `standard_normal`, and a sum over antennas or chips has the full tails.
    """
    from scattermap.blocks.channels.noise_kernel import add_points

    values = np.empty((shape[0], prod(shape[1:-1]), shape[-1] if shape[1:] else 1), np.complex64)
    words = rng.bit_generator.random_raw((len(values), (prod(shape[1:]) + 3) // 4))
    if values.size > len(points := _normal_points()):
        # Reading the table in order brings it into the cache far sooner than the random reads would.
        points.view(np.uint64).max()
    centres = np.ndarray(values.shape, np.complex64, bytes(8), 0, (0, 0, 0)) if mean is None else mean
    picks, pairs = np.asarray(words).view(np.uint16), _pairs(centres.reshape(values.shape))
    add_points(_pairs(points), picks, np.sqrt(power), pairs, _pairs(values))
    return values.reshape(shape)


def _pairs(values: np.ndarray) -> np.ndarray:
    """(..., 2) a view of the real and imaginary parts."""
    return values.astype(np.complex64, copy=False)[..., None].view(np.float32)


def phasors(turns: np.ndarray) -> np.ndarray:
    """exp(j 2 pi turns) as complex64."""
    angle = ((turns - np.rint(turns)) * (2 * np.pi)).astype(np.float32)
    values = np.empty(turns.shape, np.complex64)
    values.real, values.imag = np.cos(angle), np.sin(angle)
    return values


class Tones(NamedTuple):
    """Clarke's fading as sums of Doppler-shifted tones: a function of time that needs no state.

    The gains have unit power, and their correlation over a lag t is J0(2 pi f_D t).
    """

    shift_hz: np.ndarray
    """(..., tone)"""
    turns: np.ndarray
    """(..., tone) each tone's phase at time 0."""

    @classmethod
    def draw(cls, rng: np.random.Generator, doppler_hz: np.ndarray, count: int) -> Self:
        """`count` tones for each of the largest Doppler shifts `doppler_hz` (...)."""
        bearing = np.pi * (np.arange(count) + rng.random((*doppler_hz.shape, count))) / count
        return cls(doppler_hz[..., None] * np.cos(bearing), rng.random(bearing.shape))

    def at(self, times_s: np.ndarray) -> np.ndarray:
        """(time, ...) complex gains."""
        count = self.turns.shape[-1]
        weights = np.full(count, count**-0.5, np.complex64)
        gains = np.empty((len(times_s), *self.turns.shape[:-1]), np.complex64)
        for row, time_s in enumerate(times_s):
            gains[row] = phasors(self.turns + self.shift_hz * time_s) @ weights
        return gains
