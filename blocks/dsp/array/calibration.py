"""Antenna gains from a lone source."""

from typing import NamedTuple

import numpy as np

_ROUNDS = 30


class Source(NamedTuple):
    response: np.ndarray
    """(antenna,) the strongest source's response, up to a common phase."""
    rival: float
    """What else is common to the antennas, from other sources or by chance, as a share of its power."""


def strongest_source(samples: np.ndarray) -> Source:
    """Fits a a^H to the covariance of `samples` (time, antenna) off its diagonal, as noise may be uneven."""
    count, antennas = samples.shape
    wide = samples.astype(complex)
    covariance = wide.T @ wide.conj() / count
    level = np.sqrt(covariance.diagonal().real)
    correlation = covariance / np.maximum(np.outer(level, level), 1e-300)
    values, vectors = np.linalg.eigh(correlation)
    noise = values[:-1].mean()
    strength, response = values[-1] - noise, vectors[:, -1]
    if strength <= 0:
        return Source(response, np.inf)
    rival = max(values[-2] - noise, 2 * noise * np.sqrt(antennas / count)) / strength
    np.fill_diagonal(correlation, 0)
    for _ in range(_ROUNDS):
        image = correlation @ response + strength * np.abs(response) ** 2 * response
        strength = np.linalg.norm(image)
        response = image / strength
    return Source(level * response, float(rival))


def referenced(gains: np.ndarray) -> np.ndarray:
    """`gains` (antenna,) without the factor that no source shows: mean power 1, antenna 0 at phase 0."""
    return gains * np.exp(-1j * np.angle(gains[0])) / np.sqrt(np.mean(np.abs(gains) ** 2))
