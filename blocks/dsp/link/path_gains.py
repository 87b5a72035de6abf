"""Each path's channel in each burst, with no model of the array: sparse Bayesian learning.

On each axis a of the array's space, y_a = sum of h[p, a] x_p + white noise, with independent h[p, a] of power
g[p, a]. For C = sum g x x^H + s I, the likelihood rises under the fixed point of Wipf and Rao (IEEE Trans.
Signal Processing 55, 2007):

    g <- g mean |x^H C^-1 y|^2 / x^H C^-1 x,    and then    h = g x^H C^-1 y.

The level s is learnt on each axis too, so that an interferer is not taken for a path.
"""

from itertools import pairwise

import numpy as np

# On dense channels with unknown phases, 12 rounds gave no more rate than 2, and up to 0.7 dB less error.
ROUNDS = 4
# The cost is cubic in the paths that are solved together. More are solved in runs, each on what the others
# leave, which works because long soundings make distant delays and other users nearly orthogonal.
MOST_TOGETHER = 64
# Directions of the waveforms' span this far below the strongest hold nothing that single precision can show.
LEAST_EIGENVALUE = 1e-10


def runs(owners: np.ndarray, length: int) -> list[slice]:
    """The paths that are solved together, for paths in order of their `owners` and then of their delay."""
    if min(len(owners), length) <= MOST_TOGETHER:
        return [slice(0, len(owners))]
    starts = [0, *(np.flatnonzero(np.diff(owners)) + 1), len(owners)]
    edges = [
        np.linspace(start, stop, 1 - (start - stop) // MOST_TOGETHER).astype(int)
        for start, stop in pairwise(starts)
    ]
    return [slice(start, stop) for each in edges for start, stop in pairwise(each)]


def learn_gains(
    bursts: np.ndarray, waveforms: np.ndarray, owners: np.ndarray, powers: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """h (axis, path, burst), g (axis, path) and s (axis,), for `bursts` (axis, time, burst) in unit noise.

    waveforms: (path, time). owners: (path,) their users. powers: (axis, path) the g to start from.
    """
    axes, length, count = bursts.shape
    parts = [(run, *_span(waveforms[run])) for run in runs(owners, length)]
    powers, gains = powers.copy(), np.zeros((axes, len(waveforms), count), complex)
    # Time comes first, so that a product with a span's basis is one matrix product.
    residual, level = bursts.swapaxes(0, 1).reshape(length, -1).astype(complex), np.ones(axes)
    for _ in range(ROUNDS):
        freedom = np.full(axes, float(length))
        for run, basis, shapes in parts:
            size = len(shapes)
            before = shapes @ gains[:, run]
            received = (basis.conj().T @ residual).reshape(size, axes, count).swapaxes(0, 1) + before
            own = powers[:, run]
            covariance = (shapes * own[:, None, :]) @ shapes.conj().T + level[:, None, None] * np.eye(size)
            filters = np.linalg.solve(covariance, shapes[None]).conj()
            matched = filters.swapaxes(1, 2) @ received
            sensitivity = np.sum(filters * shapes, axis=1).real.clip(1e-300)
            gains[:, run] = own[..., None] * matched
            residual -= basis @ (shapes @ gains[:, run] - before).swapaxes(0, 1).reshape(size, -1)
            freedom -= np.sum(own * sensitivity, axis=1)
            own *= np.mean(np.abs(matched) ** 2, axis=2) / sensitivity
        energy = np.sum(np.abs(residual.reshape(length, axes, count)) ** 2, axis=(0, 2)) / count
        level = np.maximum(energy / np.maximum(freedom, 1), 1)
    return gains, powers, level


def _span(waveforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis (time, size) of the waveforms' span, and the waveforms in it (size, path)."""
    basis, values, mixes = np.linalg.svd(waveforms.T.astype(complex), full_matrices=False)
    kept = values**2 >= LEAST_EIGENVALUE * values[0] ** 2
    return basis[:, kept], values[kept, None] * mixes[kept]
