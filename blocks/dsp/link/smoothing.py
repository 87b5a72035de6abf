"""Least squares, then smoothing: the SRS estimator of OpenAirInterface, written from its description.

The least-squares values z are averaged over runs of pilots, which cancels the other ports on the comb. Then

    a pilot gets (z[m - 1] + 2 z[m] + z[m + 1]) / 4
    a subcarrier between two pilots gets (z[m] + z[m + 1]) / 2.
"""

import numpy as np

# TS 38.211, Table 6.4.1.4.2-1: a comb has at most this many cyclic shifts.
MOST_SHIFTS = 12


def separating_run(shifts: np.ndarray) -> int:
    """The fewest pilots over which ports with these cyclic `shifts` (cycles a pilot) are orthogonal.

    For evenly spaced ports, as those of one SRS resource are, that is their number.
    """
    turns = np.outer(np.arange(1, MOST_SHIFTS + 1), shifts - shifts[0])
    return 1 + int(np.abs(turns - np.rint(turns)).max(axis=1).round(6).argmin())


def smooth(pilots: np.ndarray, values: np.ndarray, run: int, wanted: np.ndarray) -> np.ndarray:
    """(..., subcarrier) the estimate on the subcarriers `wanted`, from `values` (..., pilot) on `pilots`."""
    last = len(pilots) - 1
    # A last, short run would not cancel the other ports, so it reaches back.
    starts = np.minimum(np.arange(len(pilots)) // run * run, max(len(pilots) - run, 0))
    means = values[..., np.minimum(starts[:, None] + np.arange(run), last)].mean(axis=-1)
    below, above = np.searchsorted(pilots, wanted, "left") - 1, np.searchsorted(pilots, wanted, "right")
    sides = (means[..., below.clip(0, last)] + means[..., above.clip(0, last)]) / 2
    on_pilot = above - below == 2
    sides[..., on_pilot] = (sides[..., on_pilot] + means[..., below[on_pilot] + 1]) / 2
    return sides
