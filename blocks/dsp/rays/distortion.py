"""How much of a weak user's contrast may be the distortion of a strong one that holds still.

Clipping, an IQ image or a pulse of the wrong shape leaves an error that is the same in every burst, so more
bursts do not average it away. The fit explains it with many small rays in all pilots. An error of SNR S in a
burst of T samples gives each pilot's matched filter one exponential value with the mean S / T. A true ray
stands far above that mean, where S is the sum of the weaker rays from its direction that are not true
themselves. This is a cell-averaging CFAR with censoring (Rickard and Dillard, IEEE Transactions on Aerospace
and Electronic Systems 13, 1977), on the rays.
"""

import numpy as np

from scattermap.blocks.dsp.numerics.compiled import kernel
from scattermap.blocks.dsp.rays.directions import Directions, squared_distance
from scattermap.blocks.dsp.rays.grid import Rays
from scattermap.blocks.dsp.rays.residual_scan import Scanned
from scattermap.blocks.dsp.rays.search import FEW_LOOKS
from scattermap.blocks.dsp.rays.search_kernels import CLUSTER_STEPS, cluster_counts

# An envelope limiter's distortion is 7 dB below its output at worst (1 - pi / 4), and it is shared among the
# pilots. So a user with more than -12 dB of the steady power is no distortion.
LOUDEST = 0.06
# An exponential passes 12 times its mean with a chance of 6e-6, or about 1e-3 in any of a user's cells.
MARGIN = 12.0
# An IQ image or a pulse's error lies 30 dB below its source. A ray so faint may be the tallest of few, and so
# must pass the sum of all those around it twice over.
FAINT, FAINT_MARGIN = 1e-3, 2.0
# The standard deviation of a ray's power from burst to burst, over its mean, is 1 for Rayleigh fading. Below
# this the ray holds still: a Rician factor of 8 dB or more.
STEADY = 0.5


def distortion_levels(
    rays: Rays,
    snr: np.ndarray,
    evidence: np.ndarray,
    scanned: Scanned,
    directions: Directions,
    length: int,
    noise: float,
) -> np.ndarray:
    """(user,) the contrast that distortion may add. `evidence` (ray, burst) follows each ray's power."""
    levels = np.zeros(len(scanned.columns))
    totals = np.bincount(rays.user, rays.power, len(levels))
    bursts = evidence.shape[1]
    # Fading scatters less in a sum over views, and may seem not to in a few bursts.
    scatter = STEADY * bursts / (bursts + FEW_LOOKS) / np.sqrt(scanned.looks[rays.direction] / bursts)
    steady = rays.power[evidence.std(axis=1) < scatter * evidence.mean(axis=1)].sum()
    if not np.any(totals[rays.user] < LOUDEST * steady):
        return levels
    # Any user may own the power that no ray explains.
    unfitted = noise * directions.array.antennas * max(np.median(scanned.background_to_noise) - 1, 0)
    is_weak = totals + unfitted < LOUDEST * steady
    if not is_weak[rays.user].any():
        return levels
    unexplained = MARGIN * (1 - 1 / scanned.background_to_noise[rays.direction].clip(1))
    true = rays.power >= LOUDEST * steady
    space = directions.places, directions.period
    leaks = _censor(rays.cells, snr, unexplained, rays.power / steady, MARGIN / length, *space, true)
    np.maximum.at(levels, rays.user, leaks)
    levels[rays.user[true]] = 0
    return levels * is_weak


def unheard(rays: Rays, heard: np.ndarray) -> np.ndarray:
    """(user,) True for a user that a framer has not `heard`, and whose rays are weak enough to be distortion.

    A framer sees whole pilots and what lies between the bursts, so it tells distortion better than the fit.
    It can miss a user in a crowded channel, though.
    """
    totals = np.bincount(rays.user, rays.power, len(heard))
    return ~heard & (totals < LOUDEST * totals.max())


@kernel
def _censor(
    cells: np.ndarray,
    snr: np.ndarray,
    unexplained: np.ndarray,
    relative: np.ndarray,
    share: float,
    places: np.ndarray,
    period: float,
    true: np.ndarray,
) -> np.ndarray:
    """Add to `true` the rays that stand out, and return (ray,) the level that the others would have to pass.

    A ray in the cluster of a true one is no distortion. Of the rest, a ray is judged only against the weaker
    ones, since stronger ones may yet prove true. `relative` is each ray's power over that of all steady rays.
    """
    levels, found = np.zeros(len(snr)), True
    while found:
        found, sure = False, cells[true]
        doubtful = cluster_counts(cells, sure, places, period) == 0
        for i in np.flatnonzero(doubtful):
            x, y, z = places[cells[i, 2]]
            own = weaker = around = source = 0.0
            for j in range(len(snr)):
                square = squared_distance(places, cells[j, 2], x, y, z, period)
                # sinc^2 to second order, and then the mean of its sidelobes.
                leak = snr[j] / (1 + np.pi**2 * square * (1 / 3 + 5 / 3 * min(square, 1)))
                if not doubtful[j]:
                    source += leak
                elif cells[j, 0] == cells[i, 0] and abs(cells[j, 1] - cells[i, 1]) <= CLUSTER_STEPS:
                    own += relative[j]
                else:
                    weaker, around = weaker + leak * (snr[j] < snr[i]), around + leak
            level = unexplained[i] + around * (FAINT_MARGIN if own < FAINT else share)
            levels[i] = level + min(FAINT * source, MARGIN)
            if snr[i] > MARGIN + (level if own < FAINT else unexplained[i] + share * weaker):
                found = true[i] = True
    return levels
