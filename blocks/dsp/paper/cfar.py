"""The paper's two-stage cell-averaging CFAR (Kalayci and Guvensen, the sparsity map's thresholds).

For exponential noise, a cell exceeds (P_FA^(-1/n) - 1) times the sum of n others with the probability P_FA.
"""

import numpy as np

from scattermap.blocks.dsp.numerics.labels import distinct


def two_stage_cfar(power: np.ndarray, false_alarm: float, guard: int) -> np.ndarray:
    """Mark the cells of power (user, angle, tap) that pass both thresholds.

    Each threshold is (false_alarm^(-1/n) - 1) times the sum of n reference cells: first the other taps at
    that angle, then that tap's angles more than `guard` cells away. A stage with no reference cell passes.
    """
    _, angles, taps = power.shape
    share = 1 - false_alarm ** (1 / (taps - 1)) if taps > 1 else 0.0
    # p > f (total - p) is p > total f / (1 + f).
    user, angle, tap = np.unravel_index(
        np.flatnonzero(power > power @ np.full((taps, 1), share, power.dtype)), power.shape
    )

    # Few cells get this far, so only their taps are summed over angle.
    paths, row = distinct(user * taps + tap)
    running = np.zeros((len(paths), angles + 1))
    np.cumsum(power[paths // taps, :, paths % taps], axis=1, dtype=np.float64, out=running[:, 1:])
    start, stop = np.maximum(angle - guard, 0), np.minimum(angle + guard + 1, angles)
    outside = running[row, start] + (running[row, -1] - running[row, stop])
    factor = false_alarm ** (-1 / np.maximum(angles - (stop - start), 1)) - 1

    mask = np.zeros(power.shape, bool)
    mask[user, angle, tap] = power[user, angle, tap] > factor * outside
    return mask
