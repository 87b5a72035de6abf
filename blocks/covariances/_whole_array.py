"""The part of `ray_ccm` that learns from sweeps in which the whole array was seen."""

from functools import cached_property

import numpy as np

from scattermap.blocks import Sweep, System
from scattermap.blocks.dsp.link import learning
from scattermap.blocks.dsp.link.covariance import CovarianceSet
from scattermap.blocks.dsp.rays.grid import delay_in_taps

# Learning costs the cube of the antennas: about a second a sweep at this size.
MOST_ANTENNAS = 1024
# S scatters by a tenth with this many bursts, and more would only cost time.
MOST_BURSTS = 100
# The search beams together pass some directions faintly. Below this gain, single precision has lost them.
LEAST_GAIN = 3e-4
# On Table I the mean misfit is under 0.03, and learning adds nothing. Phase errors of 17 degrees give 0.09.
LEAST_MISFIT = 0.04
# While the rays explain the bursts, that is checked again after this many sweeps.
RECHECK_SWEEPS = 16


class WholeArray:
    """Keeps the bursts that the rays were fitted to, and corrects the rays' covariances by them."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._sweeps: list[Sweep] = []
        self._bursts = 0
        self._users = np.zeros(0, int)
        self._correction: learning.Correction | None = None
        self._due_in = 0

    @cached_property
    def _joined_beams(self) -> tuple[np.ndarray, np.ndarray]:
        """An orthonormal basis (antenna, dimension) of all search beams, and what turns the chains into it."""
        basis, gains, mixing = np.linalg.svd(np.hstack(list(self._system.search.weights)), full_matrices=False)
        kept = gains > LEAST_GAIN
        return basis[:, kept], mixing[kept] / gains[kept, None]

    def add(self, sweep: Sweep | None, bursts: int) -> None:
        """Keep the newest `bursts`. A `sweep` of None was seen behind the search beams alone."""
        if sweep is None or self._system.antennas > MOST_ANTENNAS:
            self._sweeps = []
            return
        bursts = min(max(bursts, sweep.samples.shape[1]), MOST_BURSTS)
        if bursts != self._bursts:
            self._bursts, self._due_in = bursts, 0
        self._sweeps.append(sweep)
        while sum(each.samples.shape[1] for each in self._sweeps[1:]) >= bursts:
            del self._sweeps[0]

    def corrected(
        self, rays: CovarianceSet, index: np.ndarray, rolloff: float, noise_power: float
    ) -> tuple[CovarianceSet, CovarianceSet] | None:
        """`rays`, the covariances of each (user, delay) in `index`, with what they leave unexplained.

        The second is the cautious one, for the estimator. None if there is nothing to correct.
        """
        if not self._sweeps:
            return None
        keys, users = index[:, 0] << 32 | index[:, 1], np.unique(index[:, 0])
        self._due_in -= 1
        if self._due_in <= 0 or not np.array_equal(users, self._users):
            slots = self._sampled(rays, index, rolloff, noise_power)
            explained = learning.mean_misfit(slots) < LEAST_MISFIT
            self._correction = None if explained else learning.Correction.of(keys, slots)
            # Learning costs several sweeps of the ray fit, so it waits until all bursts are new.
            self._users, self._due_in = users, RECHECK_SWEEPS if explained else len(self._sweeps)
        if self._correction is None:
            return None
        return self._correction.applied(rays, keys), self._correction.applied(rays, keys, cautious=True)

    def _sampled(
        self, rays: CovarianceSet, index: np.ndarray, rolloff: float, noise_power: float
    ) -> list[learning.Sampled]:
        basis, mixing = self._joined_beams
        samples = np.concatenate([each.samples for each in self._sweeps], axis=1)[:, -self._bursts :]
        _, count, _, length = samples.shape
        chains = samples.transpose(0, 2, 3, 1).reshape(-1, length * count)
        bursts = (mixing @ chains).reshape(-1, length, count)
        return [learning.sample(bursts, basis, noise_power, slot, rays) for slot in self._slots(index, rolloff)]

    def _slots(self, index: np.ndarray, rolloff: float) -> list[learning.Slot]:
        sounding, length = self._system.sounding, self._system.burst_length
        users, delays = index[:, 0], delay_in_taps(index[:, 1])
        slots = []
        for members, time in sounding.slots(length):
            (paths,) = np.nonzero(np.isin(users, members))
            waveforms = [
                sounding.slot_waveforms(user, delays[users == user], length, rolloff)
                for user in np.unique(users[paths])
            ]
            if waveforms:
                slots.append(learning.Slot(paths, users[paths], time, np.concatenate(waveforms)))
        return slots
