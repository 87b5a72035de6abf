"""Antenna gains from a lone source.

Antenna n hears g_n a_n s(t - d_n) + c_n + noise, with a the array's response, d the skew and c the DC offset.
Once d and c are out, the covariance is (g a)(g a)^H plus a diagonal, since the noise may be uneven. That is a
factor model of rank one, fitted off the diagonal by iterated principal factors (Harman, Modern Factor
Analysis).
"""

from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.array.skew import Deskew, channel_delays

_ROUNDS = 30
# A source must be this much (7 dB) stronger than anything else that the antennas have in common.
_CLEAR = 5.0
# What is left of a constant after its source has stopped, as a share of its power, if there is no DC.
_GONE = 0.03
# An antenna cannot hear the source if its polarisation takes only this share (-20 dB) of the field.
_DEAF = 0.1


class Source(NamedTuple):
    response: np.ndarray
    """(antenna,) the strongest source's response, up to a common phase."""
    rival: float
    """What else is common to the antennas, from other sources or by chance, as a share of its power."""
    delays: np.ndarray
    """(antenna,) how late each channel is, in samples."""

    @property
    def is_lone(self) -> bool:
        return self.rival < 1 / _CLEAR


def varying_source(samples: np.ndarray) -> Source:
    """The strongest source in `samples` (time, antenna) that is no constant, with the channels' skew."""
    centred = samples - samples.mean(axis=0, dtype=complex)
    delays = channel_delays(centred)
    deskew = Deskew(delays)
    if not delays.any() or 2 * (deskew.before + deskew.after) > len(samples):
        return strongest_source(centred)
    return strongest_source(deskew(centred))._replace(delays=delays)


def steady_source(during: np.ndarray, after: np.ndarray) -> Source:
    """A source at exactly the tuned frequency. Unlike DC, it is gone from the samples `after` it."""
    before, left = during.mean(axis=0, dtype=complex), after.mean(axis=0, dtype=complex)
    if np.vdot(left, left).real < _GONE * np.vdot(before, before).real:
        return strongest_source(during)
    source = strongest_source(during - left)
    # The users' pilots have a mean too, but it is a small part of their power.
    has_stopped = _CLEAR * np.vdot(before - left, before - left).real > after.var(axis=0).sum()
    return source if has_stopped else source._replace(rival=np.inf)


def strongest_source(samples: np.ndarray) -> Source:
    """The rank-one fit to `samples` (time, antenna) as they are."""
    count, antennas = samples.shape
    aligned = np.zeros(antennas)
    if antennas == 1:
        return Source(np.ones(1), 0.0, aligned)
    wide = samples.astype(complex)
    covariance = wide.T @ wide.conj() / count
    level = np.sqrt(covariance.diagonal().real)
    correlation = covariance / np.maximum(np.outer(level, level), 1e-300)
    values, vectors = np.linalg.eigh(correlation)
    noise = values[:-1].mean()
    strength, response = values[-1] - noise, vectors[:, -1]
    if strength <= 0:
        return Source(response, np.inf, aligned)
    # The largest eigenvalue of noise alone exceeds their mean by 2 sqrt(antennas / count) (Marchenko-Pastur).
    rival = max(values[-2] - noise, 2 * noise * np.sqrt(antennas / count)) / strength
    np.fill_diagonal(correlation, 0)
    for _ in range(_ROUNDS):
        image = correlation @ response + strength * np.abs(response) ** 2 * response
        strength = np.linalg.norm(image)
        response = image / strength
    return Source(level * response, float(rival), aligned)


def referenced(response: np.ndarray, expected: np.ndarray | float = 1.0) -> np.ndarray:
    """(antenna,) gains of mean power 1, with the first at phase 0. An antenna that should not hear gets 0."""
    hears = np.broadcast_to(np.abs(expected) > _DEAF * np.abs(expected).max(), response.shape)
    gains = np.divide(response, expected, out=np.zeros(len(response), complex), where=hears)
    turn = np.exp(-1j * np.angle(gains[hears][0]))
    scaled: np.ndarray = gains * turn / np.sqrt(np.mean(np.abs(gains[hears]) ** 2))
    return scaled
