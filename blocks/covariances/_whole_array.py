"""The part of `ray_ccm` that learns from sweeps in which the whole array was seen."""

from functools import cached_property

import numpy as np

from scattermap.blocks import Sweep, System
from scattermap.blocks.dsp.link import learning
from scattermap.blocks.dsp.link.covariance import CovarianceSet
from scattermap.blocks.dsp.rays.grid import delay_in_taps, delay_of

# Learning takes an eigendecomposition over the antennas, whose N^3 operations would outweigh the ray fit.
MOST_ANTENNAS = 1024
# S scatters by a tenth with this many bursts, and more would only cost time.
MOST_BURSTS = 100
# The search beams together pass some directions faintly. Below this gain, single precision has lost them.
LEAST_GAIN = 3e-4
# On Table I the mean misfit is under 0.03, and learning adds nothing. Phase errors of 17 degrees give 0.09.
LEAST_MISFIT = 0.04
# Dense channels give a sound array up to 0.25, and unknown phases give 0.7 or more. Plane waves then hold so
# little of a path that the ray fit misses whole delays, and these are sought anew.
LOST_MISFIT = 0.4
# They are also sought if the rays' delays leave this share of the power, which holds the nMSE above -10 dB.
MOST_UNEXPLAINED = 0.1
# While the rays explain the bursts, that is checked again after this many sweeps.
RECHECK_SWEEPS = 16


class WholeArray:
    """Keeps the bursts that the rays were fitted to, and corrects the rays' covariances by them."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._sweeps: list[Sweep] = []
        self._bursts = 0
        self._users = np.zeros(0, int)
        self._learnt: tuple[np.ndarray, learning.Correction] | None = None
        self._due_in = 0

    @cached_property
    def _joined_beams(self) -> tuple[np.ndarray, np.ndarray]:
        """An orthonormal basis (antenna, dimension) of all search beams, and the chains' map into it."""
        basis, gains, mixing = np.linalg.svd(
            np.hstack(list(self._system.search.weights)), full_matrices=False
        )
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
        self, index: np.ndarray, rays: CovarianceSet, rolloff: float, noise_power: float
    ) -> tuple[np.ndarray, CovarianceSet, np.ndarray]:
        """`rays`, the covariances of each (user, delay) in `index`, with what they leave unexplained.

        Returns the new index, which may hold more delays, its covariances, and the old rows' places in it.
        """
        self._due_in -= 1
        if not self._sweeps:
            return index, rays, np.arange(len(index))
        users = np.unique(index[:, 0])
        if self._due_in <= 0 or not np.array_equal(users, self._users):
            self._users, self._learnt = users, self._learn(index, rays, rolloff, noise_power)
            # Learning costs several sweeps of the ray fit, so it waits until all bursts are new.
            self._due_in = len(self._sweeps) if self._learnt else RECHECK_SWEEPS
        if not self._learnt:
            return index, rays, np.arange(len(index))
        learnt_index, correction = self._learnt
        joined, place, learnt_place = _union(index, learnt_index)
        return joined, correction.applied(rays.pooled(place, len(joined)), learnt_place), place

    def _learn(
        self, index: np.ndarray, rays: CovarianceSet, rolloff: float, noise_power: float
    ) -> tuple[np.ndarray, learning.Correction] | None:
        """The (user, delay) that were learnt, with their correction; None if the rays explain the bursts."""
        slots = self._received(index[:, 0], noise_power)
        sampled = [learning.sample(each, self._paths(users, index, rolloff), rays) for users, each in slots]
        misfit = learning.mean_misfit(sampled)
        delays_missed = misfit > LOST_MISFIT or max(each.unexplained for each in sampled) > MOST_UNEXPLAINED
        if misfit < LEAST_MISFIT and not delays_missed:
            return None
        if delays_missed:
            found = [self._delays(user, each, rolloff) for users, each in slots for user in users]
            index, place, _ = _union(index, np.concatenate(found))
            rays = rays.pooled(place, len(index))
            sampled = [
                learning.sample(each, self._paths(users, index, rolloff), rays) for users, each in slots
            ]
        return index, learning.Correction.of(sampled)

    def _received(
        self, present: np.ndarray, noise_power: float
    ) -> list[tuple[np.ndarray, learning.Received]]:
        """The users of each slot that are `present`, and the slot's samples."""
        basis, mixing = self._joined_beams
        samples = np.concatenate([each.samples for each in self._sweeps], axis=1)[:, -self._bursts :]
        _, count, _, length = samples.shape
        bursts = (mixing @ samples.transpose(0, 2, 3, 1).reshape(-1, length * count)).reshape(
            -1, length, count
        )
        return [
            (users, learning.Received.of(bursts[:, time], basis, noise_power))
            for members, time in self._system.sounding.slots(length)
            if len(users := np.intersect1d(members, present))
        ]

    def _waveforms(self, user: int, delays: np.ndarray, rolloff: float) -> np.ndarray:
        system = self._system
        return system.sounding.slot_waveforms(user, delay_in_taps(delays), system.burst_length, rolloff)

    def _paths(self, users: np.ndarray, index: np.ndarray, rolloff: float) -> learning.Slot:
        (rows,) = np.nonzero(np.isin(index[:, 0], users))
        waveforms = [self._waveforms(user, index[index[:, 0] == user, 1], rolloff) for user in users]
        return learning.Slot(rows, index[rows, 0], np.concatenate(waveforms))

    def _delays(self, user: int, received: learning.Received, rolloff: float) -> np.ndarray:
        """(row, 2) the user's delays, in half taps, at which something arrives."""
        delays = delay_of(np.arange(2 * self._system.taps - 1) / 2).astype(int)
        found = delays[received.stand_out(self._waveforms(user, delays, rolloff))]
        return np.column_stack([np.full(len(found), user), found])


def _union(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of both in ascending order, and the places of the first's and of the second's among them."""
    joined, place = np.unique(np.concatenate([first, second]), axis=0, return_inverse=True)
    return joined, place.ravel()[: len(first)], place.ravel()[len(first) :]
