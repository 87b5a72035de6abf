from functools import lru_cache
from itertools import pairwise, starmap
from typing import Literal, NamedTuple

import numpy as np

from scattermap.blocks import Beams, param
from scattermap.blocks.core.frames.ray_link import RayBeams
from scattermap.blocks.dsp.link import filters
from scattermap.blocks.dsp.rays.grid import delay_in_taps
from scattermap.blocks.estimators.estimator import Estimates, Estimator

# Leaving out a mode of this SNR after the training's gain adds 1% of one strong mode's error, and saves an
# unknown. The nMSE rose by 0.02 dB at most, from -5 to 30 dB.
LEAST_SNR = 0.1
# Samples of waveforms that are kept from sweep to sweep: 32 MB.
CACHED_SAMPLES = 2**21


class Slot(NamedTuple):
    """The filter for the users who share some samples of a burst."""

    time: slice
    apply: filters.Filter
    users: np.ndarray
    """(path,) ascending."""
    delays: np.ndarray
    """(path,) in taps."""
    pulses: np.ndarray
    """(path, tap)."""


class JointEstimator(Estimator):
    """Estimates all users' channels on all chains at once, each with its own covariances.

    user-mmse: the Wiener filter for independent paths, on chips or OFDM. Where the beams come with
    covariances by fractional delay, it also uses the correlation between taps. The other methods are
    `estimator`'s.
    """

    class Params(Estimator.Params):
        method: Literal["user-mmse", "rr-mmse", "ba-ls", "ls"] = param(  # type: ignore[assignment]
            "user-mmse", "The linear estimator"
        )

    params: Params

    def start(self) -> None:
        super().start()
        sounding, length = self.system.sounding, self.system.fast_length

        @lru_cache(CACHED_SAMPLES // length)
        def waveform(user: int, delay: float, rolloff: float) -> np.ndarray:
            return sounding.slot_waveforms(user, np.array([delay]), length, rolloff)[0]

        self._waveform = waveform

    def _prepare(self, beams: Beams) -> None:
        if self.params.method != "user-mmse":
            return super()._prepare(beams)
        if isinstance(beams, RayBeams):
            users, delays = beams.delay_index[:, 0], delay_in_taps(beams.delay_index[:, 1])
            covariances, rolloff = beams.delay_covariance, beams.rolloff
        else:
            (users, delays), covariances, rolloff = beams.path_index.T, beams.path_covariance, 0.0
        sounding = self.system.sounding
        noise = beams.noise_power * (beams.weights.conj().T @ beams.weights)
        by_user = np.argsort(users, kind="stable")
        self._slots = []
        for members, time in sounding.slots(self.system.fast_length):
            rows = by_user[np.any(users[by_user, None] == members, axis=1)]
            if len(rows):
                paths = zip(users[rows].tolist(), delays[rows].tolist(), strict=True)
                waveforms = np.array([self._waveform(*path, rolloff) for path in paths])
                apply = filters.mmse(waveforms, covariances[rows], noise, LEAST_SNR)
                pulses = sounding.pulses(delays[rows], rolloff).astype(np.complex64)
                self._slots.append(Slot(time, apply, users[rows], delays[rows], pulses))

    def _estimate(self, bursts: np.ndarray) -> Estimates:
        if self.params.method != "user-mmse":
            return super()._estimate(bursts)
        system, ofdm = self.system, self.system.ofdm
        count, chains, _ = bursts.shape
        channel = np.zeros((count, system.users, system.taps, chains), np.complex64)
        response = np.zeros((count, system.users, chains, ofdm.subcarriers if ofdm else 0), np.complex64)
        for slot in self._slots:
            # (path, burst and chain), so that each user takes one matrix product.
            gains = slot.apply(bursts[:, :, slot.time]).swapaxes(0, 1).astype(np.complex64, order="C")
            gains = gains.reshape(len(gains), count * chains)
            edges = [0, *(np.flatnonzero(np.diff(slot.users)) + 1).tolist(), len(gains)]
            for own in starmap(slice, pairwise(edges)):
                user = int(slot.users[own.start])
                taps = slot.pulses[own].T @ gains[own]
                channel[:, user] = taps.reshape(system.taps, count, chains).swapaxes(0, 1)
                if ofdm:
                    tones = gains[own].T @ ofdm.response(user, slot.delays[own])
                    response[:, user] = tones.reshape(count, chains, ofdm.subcarriers)
        return Estimates(channel, response if ofdm else None)
