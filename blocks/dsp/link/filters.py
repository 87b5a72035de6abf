"""Linear estimators of h from y[chain, time] = sum of h[path, chain] training[path, time] + noise.

With X the training, C the paths' covariances and Q the noise's, the Wiener filter has two equal forms (Kay,
Fundamentals of Statistical Signal Processing: Estimation Theory, section 12.5):

    over the samples   C X^H (X C X^H + Q)^-1 y
    over the modes     F (F^H X^H Q^-1 X F + I)^-1 F^H X^H Q^-1 y,   for C = F F^H
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

Filter: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Takes bursts (burst, chain, time) and gives estimates (burst, path, chain)."""

# The largest linear system that is solved: 64 MB, and about a second. Weaker modes count as interference.
MAX_UNKNOWNS = 2048
# Tabulating costs as much as filtering a burst for each sample on each chain, which is soon too much.
MAX_TABULATED = 512
# A path's covariance behind the beams has about this many modes that matter. It only picks the cheaper form.
MODES_PER_PATH = 4
# White noise of this share of the signal keeps noiseless input, or beams that are alike, from being singular.
LOADING = 1e-12
# Singular values below this share of the largest are single precision's rounding.
LEAST_SINGULAR_VALUE = 1e-6


def least_squares(training: np.ndarray) -> Filter:
    """The minimum-norm least-squares estimate, chain by chain. The training may lack full rank."""
    inverse = np.linalg.pinv(training, rcond=LEAST_SINGULAR_VALUE).astype(np.complex64)
    return lambda bursts: (bursts @ inverse).swapaxes(1, 2)


def mmse(training: np.ndarray, covariances: np.ndarray, noise: np.ndarray, least_snr: float = 0.0) -> Filter:
    """The Wiener filter E[h | y], for independent paths h ~ CN(0, `covariances` (path, chain, chain)).

    `noise` (chain, chain) is white in time. A mode with less than `least_snr` after the training's gain may
    be counted as noise. That costs at most `least_snr`^2 of the noise in error, and saves an unknown.
    """
    paths, length = training.shape
    chains = len(noise)
    signal = np.einsum("pii->", covariances).real * np.abs(training).max() ** 2
    noise = noise + (LOADING * (signal + np.trace(noise).real) or 1.0) * np.eye(chains)
    if length * chains <= min(min(MODES_PER_PATH, chains) * paths, MAX_UNKNOWNS):
        return _over_samples(training, covariances, noise)
    return _over_modes(training, covariances, noise, least_snr)


def tabulated(estimate: Filter, chains: int, length: int) -> Filter:
    """The same filter as one matrix in single precision, which is quicker to apply, if that is small."""
    if chains * length > MAX_TABULATED:
        return estimate
    responses = estimate(np.eye(chains * length).reshape(-1, chains, length))
    matrix = responses.reshape(chains * length, -1).astype(np.complex64)
    return lambda bursts: (bursts.reshape(len(bursts), len(matrix)) @ matrix).reshape(
        -1, *responses.shape[1:]
    )


def _over_samples(training: np.ndarray, covariances: np.ndarray, noise: np.ndarray) -> Filter:
    paths, length = training.shape
    chains = len(noise)
    lagged = (training[:, :, None] * training.conj()[:, None, :]).reshape(paths, -1)
    received = (covariances.reshape(paths, -1).T @ lagged).reshape(chains, chains, length, length)
    received[:, :, np.arange(length), np.arange(length)] += noise[:, :, None]
    received = received.swapaxes(1, 2).reshape(chains * length, -1)

    def apply(bursts: np.ndarray) -> np.ndarray:
        solved = np.linalg.solve(received, bursts.reshape(-1, chains * length).T)
        matched = training.conj() @ solved.reshape(chains, length, len(bursts))
        return (covariances @ matched.swapaxes(0, 1)).transpose(2, 0, 1)

    return apply


def _over_modes(training: np.ndarray, covariances: np.ndarray, noise: np.ndarray, least_snr: float) -> Filter:
    paths, length = training.shape
    chains = len(noise)
    powers, axes = np.linalg.eigh(covariances)
    gram = training.conj() @ training.T
    energy = powers * gram.diagonal().real[:, None]
    cut = least_snr and least_snr * np.linalg.eigvalsh(noise)[0]
    if energy.size > MAX_UNKNOWNS:
        cut = max(cut, np.sort(energy, axis=None)[-MAX_UNKNOWNS - 1])
    kept = energy > cut
    if cut:
        left_out = axes * np.where(kept, 0, np.maximum(energy, 0) / length)[:, None, :]
        noise = noise + (left_out @ axes.conj().swapaxes(1, 2)).sum(axis=0)
    path, order = np.nonzero(kept)
    scaled = axes * np.sqrt(np.maximum(powers, 0))[:, None, :]
    modes = scaled[path, :, order]
    whitened = np.linalg.solve(noise, scaled.swapaxes(0, 1).reshape(chains, -1))
    weighted = whitened.T.conj().reshape(paths, chains, chains)
    system = weighted[path, order] @ modes.T
    system *= gram.take(path, axis=1).take(path, axis=0)
    system.ravel()[:: len(path) + 1] += 1

    def apply(bursts: np.ndarray) -> np.ndarray:
        matched = (training.conj() @ bursts.reshape(-1, length).T).reshape(paths, len(bursts), chains)
        amplitudes = np.zeros((paths, chains, len(bursts)), complex)
        amplitudes[path, order] = np.linalg.solve(system, (weighted @ matched.swapaxes(1, 2))[path, order])
        return (scaled @ amplitudes).transpose(2, 0, 1)

    return apply
