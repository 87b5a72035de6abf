"""Linear estimators of h (path, chain) from y[chain, time] = sum of h[path, chain] training[path, time]."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

Filter: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Takes bursts (burst, chain, time) and gives estimates (burst, path, chain)."""


def least_squares(training: np.ndarray) -> Filter:
    """The minimum-norm least-squares estimate, chain by chain. The training may lack full rank."""
    inverse = np.linalg.pinv(training, rcond=1e-6).astype(np.complex64)
    return lambda bursts: (bursts @ inverse).swapaxes(1, 2)


def mmse(training: np.ndarray, covariances: np.ndarray, interference: np.ndarray) -> Filter:
    """The Wiener filter for independent paths with `covariances` (path, chain, chain).

    `interference` (chain, chain) is white in time. The solve is over the paths or over the samples,
    whichever are fewer.
    """
    paths, length = training.shape
    chains = len(interference)
    # Noiseless input, or beams that are alike, would make the system singular.
    signal = np.trace(covariances, axis1=1, axis2=2).real.sum() * np.abs(training).max() ** 2
    interference = interference + (1e-12 * (signal + np.trace(interference).real) or 1.0) * np.eye(chains)
    if paths < length:
        # (C (G x Q^-1) + I)^-1 C (conj(X) x Q^-1) needs no inverse of C, which may be singular.
        weighted = np.linalg.solve(interference, covariances).conj().swapaxes(1, 2)
        gram = training.conj() @ training.T
        system = (gram[:, None, :, None] * weighted[:, :, None, :]).reshape(paths * chains, -1)
        matched = (weighted[:, :, :, None] * training.conj()[:, None, None, :]).reshape(paths * chains, -1)
        matrix = np.linalg.solve(system + np.eye(paths * chains), matched).T
    else:
        cross = covariances[:, :, :, None] * training.conj()[:, None, None, :]
        received = (training.T @ cross.reshape(paths, -1)).reshape(length, chains, chains, length)
        received[np.arange(length), :, :, np.arange(length)] += interference
        system = received.swapaxes(0, 1).reshape(chains * length, -1)
        matrix = np.linalg.solve(system.T, cross.reshape(paths * chains, -1).T)
    single = matrix.astype(np.complex64)
    return lambda bursts: (bursts.reshape(len(bursts), chains * length) @ single).reshape(-1, paths, chains)
