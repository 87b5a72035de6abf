"""Upper quantiles of a weighted sum of exponential variables (Barndorff-Nielsen, Biometrika 73, 1986)."""

from statistics import NormalDist

import numpy as np

# The tilt lies below 1 - 2^-7 for any probability from 1e-30, so the last bracket has two ends to
# interpolate.
_HALVINGS = 9


def quantile(modes: np.ndarray, bursts: int, probability: float) -> np.ndarray:
    """(row,) the level that a mean over `bursts` of sum(modes[row] x Exp(1)) exceeds with `probability`.

    It solves Barndorff-Nielsen's saddlepoint formula P = 1 - Phi(w + ln(u / w) / w) by bisection, which is
    right to a few percent of `probability`, however small. A row of zeros gets infinity.
    """
    wanted = -NormalDist().inv_cdf(probability)
    largest = modes.max(axis=1)
    # (mode, row), since NumPy sums slowly along a short last axis.
    shares = np.ascontiguousarray(np.where(largest > 0, modes.T / np.maximum(largest, 1e-300), 1))
    low, high = np.zeros(len(modes)), np.ones(len(modes))
    # The normal deviate and the level at each end of the bracket.
    below, above = np.array([0 * low, shares.sum(axis=0)]), np.full((2, len(modes)), np.nan)
    for _ in range(_HALVINGS):
        tilt = (low + high) / 2
        left = 1 - tilt * shares
        tilted = shares / left
        level = tilted.sum(axis=0)
        w = np.sqrt(2 * bursts * (tilt * level + np.log(left).sum(axis=0)))
        u = tilt * np.sqrt(bursts * np.sum(tilted**2, axis=0))
        point = np.array([w + np.log(u / w) / w, level])
        short = point[0] < wanted
        low, high = np.where(short, tilt, low), np.where(short, high, tilt)
        below, above = np.where(short, point, below), np.where(short, above, point)
    level = below[1] + (above[1] - below[1]) * (wanted - below[0]) / (above[0] - below[0])
    return np.where(largest > 0, level * largest, np.inf)
