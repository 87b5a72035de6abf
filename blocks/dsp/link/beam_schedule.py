"""How much of the design in `rate_beams` each sweep gets.

Going on from the last beams takes a few of a fresh design's steps, but may stay at a local maximum, 0.3%
lower on UMi. So a rival starts afresh now and then, climbs a little in each sweep, and takes over if it gets
higher. No steady sweep then takes much longer than another.
"""

import numpy as np

from scattermap.blocks.dsp.link.covariance import CovarianceSet
from scattermap.blocks.dsp.link.rate_beams import Design, Designs, design_beams, follow, fresh_start

# The scanner's default memory. The design starts afresh when the users change, and once this has filled.
SETTLING_SWEEPS = 5
# A steady sweep renews a fifth of that memory. This many steps, and more while they gain quickly, kept the
# rate within 0.1% on drifting and moving users. The plain eigenvectors are looked at once for each memory,
# and whenever the rate moves by this share.
STEADY_STEPS, RATE_JUMP = 1, 0.02
# A rival starts this often, from each kind of `fresh_start` in turn, and gets the steps of a full climb.
RIVAL_EVERY, RIVAL_SWEEPS, RIVAL_STEPS = 64, 12, 2


class BeamSchedule:
    def __init__(self, chains: int, needs_plain: bool) -> None:
        """Unless it `needs_plain`, `Designs.plain` may be a few sweeps old."""
        self._chains, self._needs_plain = chains, needs_plain
        self._served, self._age = np.zeros(0, int), 0
        self._designs: Designs | None = None
        self._rival: Design | None = None

    def __call__(self, served: np.ndarray, users: CovarianceSet) -> Designs:
        """The next sweep's designs for the `served` users, whose covariances are in units of the noise."""
        self._age = self._age + 1 if np.array_equal(served, self._served) else 0
        self._served = served
        if self._designs is None or self._age in (0, SETTLING_SWEEPS - 1):
            self._designs, self._rival = design_beams(users, self._chains), None
        else:
            self._designs = self._challenged(users, self._continued(users, self._designs))
        return self._designs

    def _continued(self, users: CovarianceSet, last: Designs) -> Designs:
        if not self._needs_plain and self._age > SETTLING_SWEEPS and self._age % SETTLING_SWEEPS:
            best = follow(users, last.best, STEADY_STEPS)
            if abs(best.rate - last.best.rate) <= RATE_JUMP * last.best.rate:
                return last._replace(best=best)
            last = last._replace(best=best)
        return design_beams(users, self._chains, last)

    def _challenged(self, users: CovarianceSet, designs: Designs) -> Designs:
        turn, sweeps = divmod(self._age, RIVAL_EVERY)
        if not sweeps:
            self._rival = fresh_start(users, self._chains, weighted=turn % 2 == 1)
        elif self._rival is not None and sweeps <= RIVAL_SWEEPS:
            self._rival = follow(users, self._rival, RIVAL_STEPS, RIVAL_STEPS)
            if self._rival.rate > designs.best.rate:
                designs, self._rival = designs._replace(best=self._rival), None
        return designs
