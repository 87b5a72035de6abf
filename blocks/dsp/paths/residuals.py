"""What the fit leaves around each ray, which says how far the ray can be believed.

A cluster too narrow for two rays shows in the residual r along the response's derivative d:

    spread^2 = sum_b |d^H r_b|^2 / (|d|^4 sum_b |g_b|^2), less the noise

(Asztély and Ottersten, "The effects of local scattering on direction of arrival estimation with MUSIC", IEEE
Trans. Signal Processing, 1999). The part of r that follows the gains g from burst to burst is instead the
array's own error.
"""

from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.paths.likelihood import Fit, PartFit, despread
from scattermap.blocks.dsp.paths.model import squared

# What a ray leaves unfitted is at least this far below it.
_FAR_STRONGER = 10.0
_MOST_SUSPECTS = 16
# Within 0.04 beamwidths. A room seldom gives two users three paths each from one such direction.
_SAME_DIRECTION, _LEAST_OF_A_USER = 0.995, 3
# Of a burst's samples. A tone or noise took 0.5 to 1 ray for each.
_BUNDLE_SHARE, _LEAST_BUNDLE = 0.2, 8


class Surroundings(NamedTuple):
    """Of each ray, in its best view."""

    noise: np.ndarray
    background: np.ndarray
    """The residual's power in the ray's beam, noise included."""
    looks: np.ndarray
    """How many independent bursts that residual amounts to: 1 if it is the same in all."""
    spread: np.ndarray
    """(ray, 3) the variance of the ray's own scatter."""
    fading: np.ndarray
    """The standard deviation of the ray's power over the bursts, over its mean; 1 for Rayleigh fading."""
    mismatch: np.ndarray
    """The energy in each dimension that follows the ray's gains but not its response: the array's error."""
    echo: np.ndarray
    """The ray is only what stronger rays left, seen through the pilots' cross-correlation."""


def surroundings(fit: Fit) -> Surroundings:
    count, bursts = len(fit.rays.user), fit.bursts
    around = Surroundings(
        np.zeros(count),
        np.zeros(count),
        np.ones(count),
        np.zeros((count, 3)),
        np.zeros(count),
        np.zeros(count),
        np.zeros(count, bool),
    )
    for each, home in fit.homes:
        rays, (length, size, _) = each.members[home], each.residual.shape
        spatial = each.spatial[0, home]
        norms = np.maximum(squared(spatial).sum(axis=(1, 2)), 1e-30)
        by_dimension = each.residual.swapaxes(0, 1).reshape(size, -1)
        beamed = (spatial.reshape(-1, size).conj() @ by_dimension).reshape(len(home), -1, bursts)
        moments = beamed.conj().swapaxes(1, 2) @ beamed
        energy = moments.trace(axis1=1, axis2=2).real
        around.noise[rays] = each.noise
        measured = energy / (norms * bursts * length) * length * size / each.freedom
        around.background[rays] = background = np.maximum(measured, each.noise)
        steady = np.maximum(squared(moments).sum(axis=(1, 2)), 1e-300)
        around.looks[rays] = np.maximum(energy**2 / steady, 1)
        power = squared(each.gains).reshape(len(each.members), -1, bursts)[home].sum(axis=1)
        around.fading[rays] = power.std(axis=1) / np.maximum(power.mean(axis=1), 1e-300)
        around.mismatch[rays] = _mismatch(each, home)
        around.echo[rays] = _echoes(fit, each, home, beamed / norms[:, None, None] * each.polarizations)
        if bursts > 1:
            around.spread[rays, : len(fit.axes) - 1] = _scatter(each, home, background).T
    return around


def is_foreign(fit: Fit) -> np.ndarray:
    """(ray,) True for those that only imitate a signal with no pilot, such as an interferer or phase noise.

    The fit builds such a signal from many waveforms of several users, all from one and the same direction.
    """
    rays = fit.rays
    responses = fit.model.responses(rays.place)[:, 0]
    bundles = squared(responses.conj() @ responses.T) > _SAME_DIRECTION
    fewest = max(min(len(each.residual) for each in fit.parts) * _BUNDLE_SHARE, _LEAST_BUNDLE)
    foreign = np.zeros(len(rays.user), bool)
    if fit.model.array.antennas > 2:
        for bundle in bundles[bundles.sum(axis=1) >= fewest]:
            counts = np.bincount(rays.user[bundle])
            if np.sum(counts >= _LEAST_OF_A_USER) > 1:
                foreign |= bundle & (rays.energy < _FAR_STRONGER * np.median(rays.energy[bundle]))
    return foreign


def _mismatch(fit: PartFit, home: np.ndarray) -> np.ndarray:
    size = fit.residual.shape[1]
    gains = fit.gains.reshape(len(fit.members), fit.polarizations, -1)[home]
    following = despread(fit.temporal[0, home], fit.residual) @ gains.conj().swapaxes(1, 2)
    energy = squared(following).sum(axis=(1, 2)) / np.maximum(squared(gains).sum(axis=(1, 2)), 1e-300)
    # The fit itself took up one dimension and a half. Noise is allowed three standard deviations.
    return np.maximum(energy - fit.noise * (size + 3 * size**0.5), 0) / max(size - 1.5, 1)


def _echoes(fit: Fit, part: PartFit, home: np.ndarray, beamed: np.ndarray) -> np.ndarray:
    """(ray,) whether half of its gain goes once far stronger rays' waveforms may come from its direction.

    `beamed` (ray, polarization x time, burst) is the residual from each ray's direction.
    """
    waveforms, energy = part.temporal[0], fit.rays.energy[part.members]
    gains = part.gains.reshape(len(energy), part.polarizations, -1)
    length, echo = waveforms.shape[1], np.zeros(len(home), bool)
    in_beam = squared(part.spatial[0, home, 0].conj() @ part.spatial[0, :, 0].T) * energy
    correlation = waveforms[home].conj() @ waveforms.T
    # Two rays with much the same waveform are told apart by direction alone, which this cannot test.
    suspects = (energy > _FAR_STRONGER * energy[home, None]) & (squared(correlation) < 0.7)
    # A cluster's remains lie beside its rays, where the pattern may have a null: hence the floor.
    blame = suspects * squared(correlation) * (in_beam + 0.01 * energy)
    for n in np.flatnonzero(suspects.any(axis=1)):
        others = np.argsort(-blame[n])[: min(suspects[n].sum(), length // 2, _MOST_SUSPECTS)]
        axes, strengths, _ = np.linalg.svd(waveforms[others].T, full_matrices=False)
        axes = axes[:, strengths > 0.1]
        own = waveforms[home[n]] - axes @ (axes.conj().T @ waveforms[home[n]])
        novel = squared(own).sum()
        if novel > 0.1:
            freed = gains[home[n]] + own.conj() @ beamed[n].reshape(part.polarizations, length, -1) / novel
            echo[n] = np.vdot(gains[home[n]], freed).real < 0.5 * squared(gains[home[n]]).sum()
    return echo


def _scatter(fit: PartFit, home: np.ndarray, background: np.ndarray) -> np.ndarray:
    """(angle axis, ray) the variance of each ray's angle between bursts; 0 where noise could explain it."""
    axes = len(fit.spatial) - 1
    along = fit.slope_residuals[:axes].reshape(axes, fit.near, -1)[:, home]
    gains = fit.gains.reshape(len(fit.members), -1)[home]
    energy = np.maximum(squared(gains).sum(axis=1), 1e-300)
    # What follows the ray's own gain is the array's error, and no scatter.
    varying = squared(along).sum(axis=2) - squared(np.sum(along * gains.conj(), axis=2)) / energy
    norms = np.maximum(squared(fit.spatial[1:, home]).sum(axis=3).mean(axis=2), 1e-30)
    looks = gains.shape[1] - 1
    excess = varying / norms - looks * background
    # Noise exceeds this bound on a sum of exponentials with a chance below exp(-7) (Laurent and Massart).
    return np.where(excess > (np.sqrt(14 * looks) + 7) * background, excess / (norms * energy), 0)
