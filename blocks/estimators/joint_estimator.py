from collections.abc import Iterator
from typing import Literal

import numpy as np

from scattermap.blocks import Beams, param
from scattermap.blocks.core.frames.ray_link import RayBeams
from scattermap.blocks.dsp.link.joint_mmse import joint_mmse
from scattermap.blocks.dsp.rays.grid import pulses
from scattermap.blocks.estimators.estimator import Estimator, Part


class JointEstimator(Estimator):
    """Estimates all users' channels on all chains at once, each with its own covariances.

    user-mmse: the Wiener filter for independent paths. Where the beams come with covariances by fractional
    delay, it also uses the correlation between taps. The other methods are `estimator`'s.
    """

    class Params(Estimator.Params):
        method: Literal["user-mmse", "rr-mmse", "ba-ls", "ls"] = param(  # type: ignore[assignment]
            "user-mmse", "The linear estimator"
        )

    params: Params

    def design(self, beams: Beams) -> Iterator[Part]:
        if self.params.method != "user-mmse":
            yield from super().design(beams)
        elif len(beams.path_index):
            yield self._by_delay(beams) if isinstance(beams, RayBeams) else self._by_tap(beams)

    def _by_tap(self, beams: Beams) -> Part:
        users, taps = beams.path_index.T
        estimate = joint_mmse(self.training[users, taps], beams.path_covariance, _noise(beams))
        return Part(users, taps, np.arange(beams.weights.shape[1]), estimate)

    def _by_delay(self, beams: RayBeams) -> Part:
        taps = self.system.taps
        users, delays = beams.delay_index.T
        shapes = pulses(taps)[delays]
        owned = {user: np.flatnonzero(users == user) for user in np.unique(users)}
        training = np.zeros((len(users), self.training.shape[2]), complex)
        for user, rows in owned.items():
            training[rows] = shapes[rows] @ self.training[user]
        estimate = joint_mmse(training, beams.delay_covariance, _noise(beams))

        def onto_taps(bursts: np.ndarray) -> np.ndarray:
            by_delay = estimate(bursts)
            return np.concatenate([shapes[rows].T @ by_delay[:, rows] for rows in owned.values()], axis=1)

        every_tap = np.repeat(list(owned), taps), np.tile(np.arange(taps), len(owned))
        return Part(*every_tap, np.arange(beams.weights.shape[1]), onto_taps)


def _noise(beams: Beams) -> np.ndarray:
    return beams.noise_power * (beams.weights.conj().T @ beams.weights)
