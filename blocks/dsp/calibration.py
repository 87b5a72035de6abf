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
    """Fits a a^H to the covariance of `samples` (time, antenna), off the diagonal: noise need not be even."""
    samples = samples.astype(complex)
    power = np.mean(np.abs(samples) ** 2, axis=0)

    def between_antennas(vector: np.ndarray) -> np.ndarray:
        return (samples @ vector.conj()).conj() @ samples / len(samples) - power * vector

    response = probe = _unit(samples[np.argmax(np.sum(np.abs(samples) ** 2, axis=1))])
    strength = rival = 0.0
    for _ in range(_ROUNDS):
        image = between_antennas(response) + strength * np.abs(response) ** 2 * response
        strength, response = float(np.linalg.norm(image)), _unit(image)
    for _ in range(_ROUNDS):
        fitted = response * np.vdot(response, probe) - np.abs(response) ** 2 * probe
        image = between_antennas(probe) - strength * fitted
        rival, probe = float(np.linalg.norm(image)), _unit(image)
    return Source(response, rival / strength if strength else np.inf)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / max(float(np.linalg.norm(vector)), 1e-300)


def referenced(gains: np.ndarray) -> np.ndarray:
    """`gains` (antenna,) without the factor that no source shows: mean power 1, antenna 0 at phase 0."""
    return gains * np.exp(-1j * np.angle(gains[0])) / np.sqrt(np.mean(np.abs(gains) ** 2))
