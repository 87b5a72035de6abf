"""Covariances that learn what the rays do not explain: an array's own errors, and diffuse power.

Where the whole array is seen, each path's channel can be estimated in each burst (`path_gains`). Its sample
covariance S is right for any array, but scatters. The rays' covariance R does not scatter, but trusts the
array's model. Ledoit and Wolf's shrinkage (J. Multivariate Analysis 88, 2004) weighs them:

    (1 - a) R + a S,   a = 1 - b^2 / d^2

d is the distance of S from the nearest multiple of R, and b is the part of it that chance would give.
"""

from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.link.covariance import CovarianceSet
from scattermap.blocks.dsp.link.path_gains import learn_gains

# The axes of the array's space that are learnt on: six for each of eight chains. The cost grows with them.
MOST_AXES = 48
# The rays keep this share, since they also hold directions that are too weak to show in S.
LEAST_RAY_SHARE = 0.1
# Where pilots overlap, S also holds a little of other users' channels, by which a Wiener filter lost up to
# 2 dB on dense channels. So S counts only as far as the rays miss it.
MOST_SHARE_PER_MISFIT = 2.0
# One burst tells nothing of S's scatter, so a rises from 0 to 1 as the paths' mean misfit goes through this
# range. On sound arrays one burst's misfit was 0.2 to 0.4, and a full share of S cost up to 3 dB of nMSE.
SINGLE_BURST_MISFITS = (0.3, 0.6)
# A direction of S with less SNR than this after the training's gain is left out.
LEAST_SNR = 0.05
# A mean of B exponentials passes (1 + z / (3 sqrt B))^3 about as often as a Gaussian passes z (Wilson and
# Hilferty). A delay that is taken up by chance costs only time.
DEVIATIONS = 4.0
# Single precision holds no more SNR in one sample, so noiseless input is given this much.
HIGHEST_SNR = 1e8


class Slot(NamedTuple):
    """Paths that share some samples of a burst."""

    paths: np.ndarray
    owners: np.ndarray
    waveforms: np.ndarray
    """(path, time)."""


class Sampled(NamedTuple):
    """The sample covariances of one slot's paths."""

    paths: np.ndarray
    axes: np.ndarray
    """(antenna, axis) orthonormal."""
    covariances: np.ndarray
    """(path, axis, axis) S."""
    share: np.ndarray
    """(path,) a."""
    misfit: np.ndarray
    """(path,) (d^2 - b^2) / |S|^2: 0 where the rays explain S, and near 1 where they explain nothing."""
    least: np.ndarray
    """(path,) the power of the weakest direction that matters."""
    unexplained: float
    """The share of the slot's power that is neither noise nor on any of these paths."""


class Received(NamedTuple):
    """One slot's samples on the axes of the array's space that hold signal."""

    samples: np.ndarray
    """(axis, time, burst) in noise of unit power."""
    axes: np.ndarray
    """(antenna, axis) orthonormal."""
    levels: np.ndarray
    """(axis,) the samples' power."""
    noise_power: float

    @classmethod
    def of(cls, bursts: np.ndarray, basis: np.ndarray, noise_power: float) -> Self:
        """For `bursts` (dimension, time, burst) behind `basis` (antenna, dimension)."""
        size, length, count = bursts.shape
        series = bursts.reshape(size, -1).astype(complex)
        levels, axes = np.linalg.eigh(series @ series.conj().T / (length * count))
        noise_power = max(noise_power, levels[-1] / HIGHEST_SNR) or 1.0
        # Noise alone stays under the edge of Marchenko and Pastur.
        above = np.sum(levels > noise_power * (1 + np.sqrt(size / (length * count))) ** 2)
        used = np.clip(above, 1, MOST_AXES)
        samples = (axes[:, -used:].conj().T @ series).reshape(used, length, count) / np.sqrt(noise_power)
        return cls(samples, basis @ axes[:, -used:], levels[-used:] / noise_power, noise_power)

    def stand_out(self, waveforms: np.ndarray) -> np.ndarray:
        """(delay,) True where the matched filter of one of a user's `waveforms` stands out on some axis."""
        count = self.samples.shape[2]
        unit = waveforms.conj() / np.linalg.norm(waveforms, axis=1, keepdims=True).clip(1e-150)
        powers = np.mean(np.abs(unit.astype(np.complex64) @ self.samples.astype(np.complex64)) ** 2, axis=2)
        floor = np.maximum(np.median(powers, axis=1, keepdims=True), 1)
        return np.any(powers > floor * (1 + DEVIATIONS / (3 * np.sqrt(count))) ** 3, axis=0)


def sample(received: Received, slot: Slot, rays: CovarianceSet) -> Sampled:
    """S for the paths of `slot`."""
    white, axes, levels, noise_power = received
    _, length, count = white.shape
    modelled = rays.take(slot.paths).behind(axes) / noise_power

    # The start trusts the rays as far as they give each axis its power, and spreads the rest over all paths.
    energy = np.sum(np.abs(slot.waveforms) ** 2, axis=1).clip(1e-300)
    start = np.einsum("paa->ap", modelled).real.clip(0)
    overall = rays.powers[slot.paths] + LEAST_RAY_SHARE * rays.powers[slot.paths].mean() + 1e-300
    missing = np.maximum(levels * length - start @ energy, LEAST_RAY_SHARE * levels * length)
    start = start + np.outer(missing, overall / (overall @ energy))
    gains, powers, left = learn_gains(white, slot.waveforms, slot.owners, start)

    gains = gains.swapaxes(0, 1)
    # An estimate holds less power than the channel, by its own error.
    gains *= np.sqrt(count * powers.sum(axis=0) / _energy(gains).clip(1e-100))[:, None, None]
    covariances = gains @ gains.conj().swapaxes(1, 2) / count
    share, misfit = _shrinkage(gains, covariances, modelled)
    least, unexplained = LEAST_SNR * noise_power / energy, np.sum(left - 1) / max(levels.sum(), 1)
    return Sampled(slot.paths, axes, covariances * noise_power, share, misfit, least, float(unexplained))


def _energy(matrices: np.ndarray) -> np.ndarray:
    return np.sum(np.abs(matrices) ** 2, axis=(1, 2))


def _shrinkage(gains: np.ndarray, sampled: np.ndarray, modelled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a and the misfit, for `gains` (path, axis, burst), their covariance S and the rays' R."""
    count, whole = gains.shape[2], _energy(sampled).clip(1e-200)
    along = np.sum(sampled * modelled.conj(), axis=(1, 2)).real
    distance = (whole - along**2 / _energy(modelled).clip(1e-200)).clip(1e-200)
    if count == 1:
        misfit = distance / whole
        share = np.interp(np.average(misfit, weights=np.sqrt(whole)), SINGLE_BURST_MISFITS, (0, 1))
    else:
        # A burst that is only stronger or weaker than the others does not change S's shape.
        each_along = np.sum(gains.conj() * (sampled @ gains), axis=1).real
        scatter = np.sum(np.abs(gains) ** 2, axis=1) ** 2 - each_along**2 / whole[:, None]
        beyond_chance = np.maximum(distance - scatter.sum(axis=1) / (count * (count - 1)), 0)
        misfit = beyond_chance / whole
        share = np.minimum(beyond_chance / distance, MOST_SHARE_PER_MISFIT * misfit)
    return np.minimum(np.where(modelled.any(axis=(1, 2)), share, 1), 1 - LEAST_RAY_SHARE), misfit


def mean_misfit(slots: list[Sampled]) -> float:
    """The mean of the paths' misfits, each weighted by its power."""
    powers = np.concatenate([np.einsum("paa->p", each.covariances).real for each in slots])
    return float(powers @ np.concatenate([each.misfit for each in slots]) / (powers.sum() or 1.0))


class Correction(NamedTuple):
    """What was learnt of each path, in a form that can be applied to the rays of later sweeps too."""

    share: np.ndarray
    """(path,) a."""
    vectors: np.ndarray
    """(vector, antenna) a S of a path is the sum of v v^H over the vectors that it owns."""
    owner: np.ndarray

    @classmethod
    def of(cls, slots: list[Sampled]) -> Self:
        share = np.zeros(sum(len(slot.paths) for slot in slots))
        vectors, owners = [], []
        for slot in slots:
            share[slot.paths] = slot.share
            (learnt,) = np.nonzero(slot.share)
            powers, directions = np.linalg.eigh(slot.covariances[learnt] * slot.share[learnt, None, None])
            path, order = np.nonzero(powers > slot.least[learnt, None])
            vectors.append((directions[path, :, order] * np.sqrt(powers[path, order, None])) @ slot.axes.T)
            owners.append(slot.paths[learnt[path]])
        return cls(share, np.concatenate(vectors), np.concatenate(owners))

    def applied(self, rays: CovarianceSet, place: np.ndarray) -> CovarianceSet:
        """(1 - a) R + a S, where `place` (path,) is each learnt path's among the `rays`."""
        return rays.scaled(1 - np.bincount(place, self.share, len(rays.lags))).plus(
            self.vectors, place[self.owner]
        )
