"""Where to try new rays, and the penalty that a ray must add to the log-likelihood: the fit's prior.

A ray alone in n looks with the statistic z raises the log-likelihood by n (z - 1 - ln z) at best. On noise
that passes a penalty P in about exp(-P) of the cells, so P is the log of the odds against a ray in a cell, as
in the extended Bayesian information criterion (Chen and Chen, Biometrika 95, 2008).
"""

from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.rays import search_kernels as kernels
from scattermap.blocks.dsp.rays.grid import Rays
from scattermap.blocks.dsp.rays.residual_scan import Scanned
from scattermap.blocks.dsp.rays.views import Views

# Noise passes this in 1 independent cell of 8,000: in two of the default system's 70 beamwidths x 32 taps x 8
# users.
LONE_PENALTY = 9.0
# Paths come in clusters, and one of 3 beamwidths x 5 taps has about e^3 cells.
CLUSTER_PENALTY = 3.0
# A ray marks a cluster once its evidence passes the lone penalty by that much again.
SURE_EVIDENCE = LONE_PENALTY + CLUSTER_PENALTY
# Where the background is 6 dB over the noise, paths surely remain, and any ray counts as part of a cluster.
UNEXPLAINED = 4.0
# With fewer looks than the default sweep's five, a ray gives less evidence until its neighbours are found
# too.
FEW_LOOKS = 5
# Hysteresis: a known ray's penalty is lower than a new one's, so that it does not come and go.
KEEP_SHARE = 0.7
# The most of a cell's background that a known ray is taken to absorb. The scan is lifted by 15 dB at most.
MOST_ABSORBED = 0.97
# The new rays that a view tries in a round: from the scan, between delays and between directions. Together
# they take under half of the 80 rays that it has room for by default.
PEAKS_IN_A_VIEW, DELAYS_IN_A_VIEW, GAPS_IN_A_VIEW = 18, 8, 8
# A ray that is 1/8 tap or beamwidth off misses 5% of a path, which from this SNR on is as strong as the
# noise.
REFINED_SNR = 20.0


class Proposal(NamedTuple):
    rays: Rays
    """The known rays, then the new ones at zero power."""
    penalty: np.ndarray
    """(ray,)."""
    gains: np.ndarray
    """The likely gain in log-likelihood from each new ray that the scan found."""


class Search:
    def __init__(self, views: Views) -> None:
        directions = views.directions
        self._near, self._home = views.near, views.coverage.argmax(axis=0)
        self._polarizations = views.response.shape[2]
        self._space = directions.places, directions.period
        # The diagonal neighbours are 1.41 steps away.
        self._adjacent = directions.around(directions.places, 1.5 * directions.step)
        self._cluster = directions.around(directions.places, kernels.TIE * kernels.CLUSTER_BEAMWIDTHS)
        self._lobe = np.sinc(self._cluster.distance.clip(max=1)) ** 2

    def nothing(self) -> Proposal:
        return Proposal(Rays.at(np.zeros((0, 3)), self._polarizations), np.zeros(0), np.zeros(0))

    def __call__(
        self, known: Rays, snr: np.ndarray, scanned: Scanned, least_gains: np.ndarray, resting: np.ndarray
    ) -> Proposal:
        """Adds new rays to the `known` ones, whose matched-filter SNRs are `snr`.

        A user with `least_gains` (user,) above zero gets no new delays, and only peaks likely to gain more.
        One that is `resting` gets no peaks.
        """
        cells, penalties = known.cells, _penalties(scanned, self._polarizations)
        is_sure = scanned.looks[known.direction] * (snr - np.log1p(snr)) > SURE_EVIDENCE
        sure = cells[is_sure]
        own_snr = snr * self._polarizations
        peaks = kernels.peaks(
            *(
                np.flatnonzero(~resting),
                scanned.ratio,
                scanned.columns,
                scanned.looks,
                penalties,
                least_gains,
            ),
            *(
                cells,
                MOST_ABSORBED * own_snr / (1 + own_snr) / self._polarizations,
                sure,
                self._polarizations,
            ),
            *(*self._space, self._adjacent, self._cluster, self._lobe),
        )
        order = np.lexsort((known.delay, known.user))
        strong = REFINED_SNR, *self._space
        gaps = kernels.between_directions(cells[order], own_snr[order], *strong, self._cluster)
        searched = least_gains[known.user] == 0
        delays = kernels.between_delays(cells[searched], own_snr[searched], *strong)
        gaps, delays = self._best(gaps, GAPS_IN_A_VIEW), self._best(delays, DELAYS_IN_A_VIEW)
        peaks = self._best(peaks, PEAKS_IN_A_VIEW)

        rays = known.joined(Rays.at(np.concatenate([gaps, delays, peaks])[:, :3], self._polarizations))
        others = kernels.cluster_counts(rays.cells, sure, *self._space)
        others[: len(snr)] -= is_sure
        penalty = penalties[rays.direction, others.clip(0, 1)]
        penalty[: len(snr)] *= KEEP_SHARE
        return Proposal(rays, penalty, peaks[:, 3])

    def _best(self, candidates: np.ndarray, most: int) -> np.ndarray:
        """The `most` of each view's `candidates` (ray, 4) that have the highest score, best first."""
        candidates = candidates[np.argsort(-candidates[:, 3], kind="stable")]
        direction = candidates[:, 2].astype(np.int64)
        ranks = self._near[:, direction].cumsum(axis=1)[self._home[direction], np.arange(len(direction))]
        return candidates[ranks <= most]


def _penalties(scanned: Scanned, polarizations: int) -> np.ndarray:
    """(direction, 2) the penalty of a lone ray, and of one in a cluster."""
    least = CLUSTER_PENALTY * min(1, (scanned.looks.min() / polarizations + 1) / (FEW_LOOKS + 1))
    lone = np.interp(np.log(scanned.background_to_noise), [0, np.log(UNEXPLAINED)], [LONE_PENALTY, least])
    return np.column_stack([lone, np.full(len(lone), least)])
