"""How much of a weak user's contrast may be the distortion of a strong one that holds still.

Clipping, an IQ image or a pulse of the wrong shape leaves an error that is the same in every burst, so more bursts
do not average it away. The fit explains it with many small rays in all pilots. An error of SNR S in a burst of T
samples gives each pilot's matched filter one exponential value with the mean S / T. A true ray stands far above
that mean, where S is the sum of the weaker rays from its direction that are not true themselves. This is a
cell-averaging CFAR with censoring (Rickard and Dillard, IEEE Transactions on Aerospace and Electronic Systems 13,
1977), on the rays.
"""

import numpy as np

from scattermap.blocks.dsp.rays.directions import Directions, squared_distance
from scattermap.blocks.dsp.rays.grid import Rays
from scattermap.blocks.dsp.rays.sample_kernels import kernel
from scattermap.blocks.dsp.rays.search_kernels import in_cluster

# Even a hard limiter's distortion is 6 dB below its output, and a pilot of 32 chips takes a quarter of it at most.
LOUDEST = 0.06
# An exponential passes 12 times its mean with a chance of 6e-6, or about 1e-3 in any of a user's cells.
MARGIN = 12.0
# The standard deviation of a ray's power from burst to burst, over its mean, is 1 for Rayleigh fading. Below this
# the ray holds still: a Rician factor of 8 dB or more.
STEADY = 0.5


def distortion_levels(
    rays: Rays, snr: np.ndarray, evidence: np.ndarray, directions: Directions, users: int, length: int
) -> np.ndarray:
    """(user,) the contrast that distortion may add. `evidence` (ray, burst) follows each ray's power."""
    steady = evidence.std(axis=1) < STEADY * evidence.mean(axis=1)
    totals = np.bincount(rays.user, rays.power, users)
    limit = LOUDEST * rays.power[steady].sum()
    if not np.any((totals > 0) & (totals < limit)):
        return np.zeros(users)
    order = np.argsort(snr)
    cells, snr = rays.cells[order], snr[order]
    share = MARGIN * users / (users - 1) / length
    leaks = _leaks(cells, snr, rays.power[order] >= limit, share, directions.places, directions.period)
    levels = np.zeros(users)
    # The last assignment stays: that of each user's strongest ray.
    levels[cells[:, 0]] = leaks
    return levels * (totals < limit)


@kernel
def _leaks(
    cells: np.ndarray, snr: np.ndarray, true: np.ndarray, share: float, places: np.ndarray, period: float
) -> np.ndarray:
    """(ray,) `share` of the weaker doubtful rays of other users, through each ray's main lobe.

    The rays come weakest first. Those in the cluster of a ray that is, or proves, `true` are not doubtful.
    """
    leaks, doubtful, found = np.zeros(len(snr)), np.ones(len(snr), np.bool_), True
    while found:
        found, sure = False, cells[true]
        for i in range(len(snr)):
            doubtful[i] = not in_cluster(cells[i, 0], cells[i, 1], cells[i, 2], sure, places, period)
            x, y, z = places[cells[i, 2]]
            leaks[i] = 0
            for j in range(i):
                if doubtful[j] and cells[j, 0] != cells[i, 0]:
                    square = squared_distance(places, cells[j, 2], x, y, z, period)
                    # This follows sinc^2 over the main lobe, and its sidelobes' mean beyond.
                    leaks[i] += share * snr[j] / (1 + square * (3.3 + 16 * min(square, 1)))
            if doubtful[i] and snr[i] > MARGIN + leaks[i]:
                found = true[i] = True
    return leaks
