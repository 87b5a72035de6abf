from typing import Literal, NamedTuple

import numpy as np

from scattermap.blocks import Beams, param
from scattermap.blocks.core.frames.ray_link import RayBeams
from scattermap.blocks.dsp.link import filters
from scattermap.blocks.dsp.rays.grid import delay_in_taps
from scattermap.blocks.estimators.estimator import Estimates, Estimator

# A mode with this SNR after the training's gain is estimated to 1% of its power, so it is not worth an unknown.
LEAST_SNR = 1e-2


class Slot(NamedTuple):
    """The filter for the users who share some samples of a burst."""

    time: slice
    apply: filters.Filter
    delays: dict[int, np.ndarray]
    """The delays of each user's paths in taps, in the order of the filter's output."""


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

    def _prepare(self, beams: Beams) -> None:
        if self.params.method != "user-mmse":
            return super()._prepare(beams)
        if isinstance(beams, RayBeams):
            users, delays = beams.delay_index[:, 0], delay_in_taps(beams.delay_index[:, 1])
            covariances, self._rolloff = beams.delay_covariance, beams.rolloff
        else:
            (users, delays), covariances, self._rolloff = beams.path_index.T, beams.path_covariance, 0.0
        sounding, length = self.system.sounding, self.system.fast_length
        noise = beams.noise_power * (beams.weights.conj().T @ beams.weights)
        self._slots = []
        for members, time in sounding.slots(length):
            rows = {user: own for user in members.tolist() if len(own := np.flatnonzero(users == user))}
            if not rows:
                continue
            by_user = {user: delays[own] for user, own in rows.items()}
            waveforms = [sounding.slot_waveforms(*each, length, self._rolloff) for each in by_user.items()]
            paths = covariances[np.concatenate(list(rows.values()))]
            apply = filters.mmse(np.concatenate(waveforms), paths, noise, LEAST_SNR)
            self._slots.append(Slot(time, apply, by_user))

    def _estimate(self, bursts: np.ndarray) -> Estimates:
        if self.params.method != "user-mmse":
            return super()._estimate(bursts)
        system, ofdm = self.system, self.system.ofdm
        count, chains, _ = bursts.shape
        channel = np.zeros((count, system.users, system.taps, chains), np.complex64)
        response = np.zeros((count, system.users, chains, ofdm.subcarriers if ofdm else 0), np.complex64)
        for slot in self._slots:
            gains = slot.apply(bursts[:, :, slot.time]).astype(np.complex64)
            for user, delays in slot.delays.items():
                own, gains = gains[:, : len(delays)], gains[:, len(delays) :]
                pulses = system.sounding.pulses(delays, self._rolloff)
                channel[:, user] = pulses.T.astype(np.complex64) @ own
                if ofdm:
                    by_chain = own.swapaxes(1, 2).reshape(-1, len(delays))
                    response[:, user] = (by_chain @ ofdm.response(user, delays)).reshape(response[:, user].shape)
        return Estimates(channel, response if ofdm else None)
