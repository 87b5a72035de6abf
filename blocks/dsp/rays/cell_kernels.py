"""The numba kernels that visit every (direction, user, delay) cell."""

import numpy as np

from scattermap.blocks.dsp.numerics import simd
from scattermap.blocks.dsp.rays.power_kernels import kernel

LANES = 16
_load = simd.loader(LANES)


@kernel
def outer_products(matched: np.ndarray, out: np.ndarray) -> None:
    """out (d^2, column) = the sum over bursts of q q^H, for q in `matched` (2, burst, d, column).

    Row i d + j is the real part of entry (i, j) for j <= i, and the imaginary part for j > i. The columns
    fill whole vectors.
    """
    _, bursts, size, columns = matched.shape
    for c in range(0, columns, LANES):
        for i in range(size):
            for j in range(i, size):
                re = simd.zeros_like(_load(out, (0, c)))
                im = simd.zeros_like(re)
                for b in range(bursts):
                    xi, yi = _load(matched, (0, b, i, c)), _load(matched, (1, b, i, c))
                    xj, yj = _load(matched, (0, b, j, c)), _load(matched, (1, b, j, c))
                    re += xi * xj + yi * yj
                    im += yi * xj - xi * yj
                simd.store(out, (i * size + j, c), im)
                simd.store(out, (j * size + i, c), re)


@kernel
def stamp(cells: np.ndarray, centres: np.ndarray, heights: np.ndarray, shape: np.ndarray, add: bool) -> None:
    """Put `shape` (direction, delay) times each height into `cells` (direction, user, delay), in place.

    centres: (ray, 3) as `Rays.cells`. They and `shape` count two delays to a cell. Shapes add up, or else
    the largest value stays.
    """
    directions, _, delays = cells.shape
    for ray in range(len(centres)):
        for i in range(shape.shape[0]):
            direction = (centres[ray, 0] + i - shape.shape[0] // 2) % directions
            for j in range(shape.shape[1]):
                delay = centres[ray, 2] + j - shape.shape[1] // 2
                if delay % 2 == 0 and 0 <= delay < 2 * delays:
                    cell, value = (direction, centres[ray, 1], delay // 2), heights[ray] * shape[i, j]
                    cells[cell] = cells[cell] + value if add else max(cells[cell], value)


@kernel
def is_peak(ratio: np.ndarray, shadow: np.ndarray, g: int, k: int, d: int) -> bool:
    """Half of the shadow is made up for: all of it would favour cells that say nothing new."""
    for h in range(g - 1, g + 2):
        for e in range(max(d - 1, 0), min(d + 2, ratio.shape[2])):
            rival = ratio[h % len(ratio), k, e] ** 2 * (1 - shadow[g, k, d])
            if rival > 1.0001 * ratio[g, k, d] ** 2 * (1 - shadow[h % len(ratio), k, e]):
                return False
    return True


@kernel
def peaks(
    ratio: np.ndarray, shadow: np.ndarray, support: np.ndarray, looks: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """(direction, user, delay) the likely gain from a new ray at each local maximum; zero elsewhere.

    ratio: residual power over its mean on noise. shadow: the share of that mean that a known ray took.
    looks: (direction,) independent looks. prices: (direction, 2) without and with `support`.
    """
    directions, users, delays = ratio.shape
    gains = np.zeros(ratio.shape, np.float32)
    for g in range(directions):
        # n (z - 1 - ln z) < n (z - 1)^2 / 2 spares most cells the logarithm.
        least = 1 + np.sqrt(2 * prices[g, 1] / looks[g])
        for k in range(users):
            for d in range(delays):
                if ratio[g, k, d] > least * (1 - shadow[g, k, d]):
                    z = ratio[g, k, d] / (1 - shadow[g, k, d])
                    worth = looks[g] * (z - 1 - np.log(z)) - prices[g, 1 if support[g, k, d] > 0 else 0]
                    if worth > 0 and is_peak(ratio, shadow, g, k, d):
                        gains[g, k, d] = worth
    return gains


@kernel
def blend(cells: np.ndarray, index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(user, angle, tap) weighted sums of `cells` (direction, user, tap). index, weights: (angle, term)."""
    _, users, taps = cells.shape
    out = np.zeros((users, len(index), taps), np.float32)
    for angle in range(len(index)):
        for term in range(index.shape[1]):
            direction, weight = index[angle, term], weights[angle, term]
            for user in range(users):
                for tap in range(taps):
                    out[user, angle, tap] += weight * cells[direction, user, tap]
    return out
