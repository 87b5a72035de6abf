"""Scores a table of paths on a scenario of one path, and then of two that move apart.

For one path on a line of N antennas, d wavelengths apart, the Cramér-Rao bound on the angle's variance is

    6 / (E (N^2 - 1) (2 pi d cos(angle))^2)

in square radians, where E is the path's energy over all bursts, over the noise power (Stoica and Nehorai,
IEEE Trans. ASSP, 1989).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scattermap.blocks import Frame, Joining, Paths, Score, Settings, Truth, param


class AngleScorer(Joining):
    """Gives `angle_mse`, in square degrees, and at the end `separation_deg`.

    Two paths are resolved if each has a row nearer to it than half their separation. `separation_deg` is the
    separation at which half of the pairs are: the least one tried, plus a step for each unresolved pair.
    """

    inputs = {"truth": Truth, "paths": Paths}
    outputs = {"score": Score}
    informed = True

    class Params(Settings):
        bound: bool = param(False, "Give the Cramér-Rao bound in place of the table's scores")

    params: Params

    def start(self) -> None:
        self._resolved: dict[float, bool] = {}
        self._last = Frame()

    def joined(self, frames: Mapping[str, Any]) -> Score | None:
        if len(frames) < len(self.inputs):
            return None
        truth, self._last = frames["truth"], frames["paths"]
        errors = np.abs(truth.path_angle_deg[:, None] - frames["paths"].azimuth_deg).min(
            axis=1, initial=np.inf
        )
        if len(errors) == 2:
            separation = float(np.ptp(truth.path_angle_deg))
            self._resolved[separation] = bool(errors.max() < separation / 2)
        if len(errors) != 1 or not np.isfinite(errors[0]):
            return None
        variance = self._bound(truth) if self.params.bound else float(errors[0] ** 2)
        return Score(**truth.stamp, metrics={"angle_mse": (variance, 1.0)})

    def finish(self) -> list[Frame]:
        scores = super().finish()
        if self.params.bound or len(self._resolved) < 2:
            return scores
        tried = sorted(self._resolved)
        step = (tried[-1] - tried[0]) / (len(tried) - 1)
        least = tried[0] + step * (sum(not each for each in self._resolved.values()) - 0.5)
        return [*scores, Score(**self._last.stamp, metrics={"separation_deg": (least, 1.0)})]

    def _bound(self, truth: Truth) -> float:
        system = self.system
        energy = truth.path_power[0] / truth.noise_power * system.burst_length * system.search_bursts
        turn = 2 * np.pi * system.spacing * np.cos(np.deg2rad(truth.path_angle_deg[0]))
        return float(np.rad2deg(1) ** 2 * 6 / (energy * (system.antennas**2 - 1) * turn**2))
