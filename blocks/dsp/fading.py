"""Random draws: noise, block fading and Doppler fading."""

from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

LIGHT_MPS = 299_792_458.0
_CHUNK = 2**14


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

    def generator(self, seed: int, sweep: int = 0) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(self, sweep))))


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...], power: float = 1.0) -> np.ndarray:
    """CN(0, power) as complex64. Drawing in pieces along the first axis gives the same values.

    Box-Muller on NumPy's vectorized float32 functions, in pieces that stay in the cache, is several
    times as fast as `standard_normal`.
    """
    values = np.empty(shape, np.complex64)
    flat = values.reshape(-1)
    for start in range(0, len(flat), _CHUNK):
        piece = flat[start : start + _CHUNK]
        words = rng.bit_generator.random_raw(len(piece)).view(np.int32).astype(np.float32)  # type: ignore[attr-defined]
        uniform = (np.abs(words[::2]) + np.float32(0.5)) * np.float32(2.0**-31)
        radius = np.sqrt(-np.log(uniform)) * np.float32(np.sqrt(power))
        angle = words[1::2] * np.float32(np.pi * 2.0**-31)
        np.multiply(radius, np.cos(angle), out=piece.real)
        np.multiply(radius, np.sin(angle), out=piece.imag)
    return values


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
