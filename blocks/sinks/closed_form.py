"""The paper's closed-form nMSE."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scattermap.blocks import ChannelEstimates, InputError, Score, Settings, Statistics, param
from scattermap.blocks.core.join import Joining
from scattermap.blocks.dsp.numerics.labels import sum_by
from scattermap.blocks.dsp.paper.linear_error import linear_error
from scattermap.blocks.estimators.estimator import LinearEstimates

METRIC = "closed_nmse_db"


class ClosedForm(Joining):
    """Scores the estimator's own filter by the paper's closed-form nMSE, as `closed_nmse_db`.

    As in the paper, every user is taken to have the sum of its group's true covariances at each tap, and
    other groups are interference that is white in time. It needs `estimator.report_filter = true`.
    """

    inputs = {"estimates": ChannelEstimates, "statistics": Statistics}
    outputs = {"score": Score}
    informed = True

    class Params(Settings):
        group: int | None = param(None, "Score only this true group, from 0", ge=0)

    params: Params

    def joined(self, frames: Mapping[str, Any]) -> Score | None:
        if len(frames) < len(self.inputs):
            return None
        estimates, statistics = frames["estimates"], frames["statistics"]
        if not isinstance(estimates, LinearEstimates):
            raise InputError("the estimates come without their filter; set estimator.report_filter=true")
        return Score(**estimates.stamp, metrics={METRIC: self._error_and_energy(estimates, statistics)})

    def _error_and_energy(self, estimates: LinearEstimates, statistics: Statistics) -> tuple[float, float]:
        beams, true, system = estimates.bursts.beams, statistics.covariances, self.system
        behind, (users, taps) = true.behind(beams.weights), true.index.T
        noise = true.noise_power * (beams.weights.conj().T @ beams.weights)
        scored = (
            statistics.groups >= 0 if self.params.group is None else statistics.groups == self.params.group
        )
        served = (beams.groups >= 0) & np.isin(beams.groups, beams.beam_group)
        # As in `nmse_db`, a user without columns counts on all of them, with an estimate of zero.
        error = energy = float(np.einsum("pii->", behind[(scored & ~served)[users]]).real)
        for group in np.unique(beams.groups[scored & served]):
            members, chains = np.flatnonzero(beams.groups == group), np.flatnonzero(beams.beam_group == group)
            own = np.isin(users, members)
            pooled = sum_by(taps[own], behind[own], system.taps)
            matrix = estimates.filter[members][:, :, chains]
            used = np.flatnonzero(matrix.any(axis=(0, 2, 3, 4)) | pooled.any(axis=(1, 2)))
            error += linear_error(
                matrix[:, used].reshape(-1, *matrix.shape[2:]),
                chains,
                system.training(system.fast_length)[members][:, used].reshape(-1, system.fast_length),
                np.tile(pooled[used], (len(members), 1, 1)),
                noise + behind[~own].sum(axis=0),
            )
            energy += len(members) * float(pooled[:, chains, chains].real.sum())
        return error, energy
