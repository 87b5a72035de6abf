"""Timing advance: which run of taps holds most of a user's power."""

import numpy as np

KEEP_SHARE = 0.99
"""A moving user keeps its window while that holds this share of what the best one would."""


def best_run(power: np.ndarray, taps: int) -> int:
    """The start of the `taps` values of `power` with the largest sum; the earliest of equal ones."""
    running = np.concatenate([[0], np.cumsum(power)])
    return int(np.argmax(running[taps:] - running[:-taps])) if len(power) > taps else 0


def best_window(delays: np.ndarray, power: np.ndarray, taps: int, previous: int | None = None) -> int:
    """The whole number of chips to take off `delays` (ray,) so that taps 0..L-1 hold the most power.

    Each ray's sinc is followed for L chips on both sides, so the window leaves room for its leakage.
    """
    reached = np.rint(delays)[:, None] + np.arange(-taps, taps + 1)
    leaked = power[:, None] * np.sinc(reached - delays[:, None]) ** 2
    chips, position = np.unique(reached, return_inverse=True)
    running = np.concatenate([[0], np.cumsum(np.bincount(position.ravel(), leaked.ravel()))])

    def held(start: np.ndarray | int) -> np.ndarray:
        return running[np.searchsorted(chips, start + taps)] - running[np.searchsorted(chips, start)]

    by_start = held(chips)
    if previous is not None and held(previous) >= KEEP_SHARE * by_start.max():
        return previous
    # Whole delays leave many windows equal: the latest puts the first ray on tap 0.
    return int(chips[by_start >= by_start.max() * (1 - 1e-12)][-1])
