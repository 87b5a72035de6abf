from typing import Any

import numpy as np

from scattermap.blocks import Beams, Block, Covariances, InputError, Settings, param
from scattermap.blocks.core.frames.ray_link import RayBeams, RayCovariances
from scattermap.blocks.dsp.link import narrow_beams, rate_beams
from scattermap.blocks.dsp.link.beam_schedule import BeamSchedule
from scattermap.blocks.dsp.link.covariance import CovarianceSet
from scattermap.blocks.dsp.link.grouping import cluster_paths
from scattermap.blocks.dsp.link.rate import orthonormalizer
from scattermap.blocks.dsp.link.steady_groups import regroup
from scattermap.blocks.dsp.numerics.labels import distinct, sum_by

# Only `estimator.method = "ba-ls"` reads the clusters, and only for chips; this is the paper's zeta.
PATH_OVERLAP = 0.5
# Noiseless input would leave the rate without a scale, so the users' summed SNR is capped at this.
HIGHEST_SNR = 1e9


class RateBeams(Block):
    """Chooses all beams together for the expected sum rate, and groups the users without flicker.

    They span the leading eigenvectors of sum R_k / (1 + SINR_k), unless those of sum R_k promise more. They
    are orthonormal and as narrow as their span allows. Groups do not shape them: users whose angles overlap
    form a group, and each beam is given to the group that it hears best. Every group gets one.
    """

    inputs = {"covariances": Covariances}
    outputs = {"beams": Beams}

    class Params(Settings):
        groups: list[int] | None = param(None, "Each user's group, from 0; found from the map if unset")
        user_overlap: float = param(0.3, "Share of angular power in common that joins users", gt=0, le=1)

    params: Params

    def check(self) -> None:
        groups, users = self.params.groups, self.system.users
        if groups is not None and (len(groups) != users or min(groups) < 0 or max(groups) >= users):
            raise InputError(f"groups: needs a number from 0 to {users - 1} for each of the {users} users")

    def warm_up(self) -> None:
        rate_beams.design_beams(CovarianceSet.of(np.ones((1, 2), complex)), chains=1)

    def start(self) -> None:
        self._groups, self._is_chips = np.full(self.system.users, -1), self.system.sounding.is_chips
        self._schedule = BeamSchedule(self.system.chains, needs_plain=not self.system.ideal_hardware)

    def process(self, frame: Covariances) -> Beams:
        system = self.system
        if not len(frame.index):
            self.start()
            return Beams.of(frame, system, self.idle_weights())
        self._groups = groups = self._group(frame)
        beams = Beams.of(frame, system, self.weights(frame), groups)
        fields: dict[str, Any] = vars(beams) | _labels(beams, frame, self._is_chips)
        if not isinstance(frame, RayCovariances):
            return Beams(**fields)
        behind = frame.by_delay().behind(beams.weights)
        return RayBeams(
            **fields, delay_index=frame.delay_index, delay_covariance=behind, rolloff=frame.rolloff
        )

    def _group(self, frame: Covariances) -> np.ndarray:
        system, users = self.system, frame.index[:, 0]
        found = np.bincount(users, minlength=system.users) > 0
        if self.params.groups is not None:
            return np.where(found, self.params.groups, -1)
        spectra = sum_by(users, frame.spectrum, system.users)
        return regroup(spectra, found, self._groups, self.params.user_overlap, system.chains)

    def idle_weights(self) -> np.ndarray:
        """The beams while nobody is found."""
        return self.system.search.basis[len(self.system.search.basis) // 2]

    def weights(self, frame: Covariances) -> np.ndarray:
        """(antenna, chain) the beams for at least one path."""
        system = self.system
        served, users = frame.by_user()
        noise = max(frame.noise_power, users.powers.sum() / HIGHEST_SNR) or 1.0
        users = users.scaled(np.full(len(served), 1 / noise))
        designs = self._schedule(served, users.compacted())
        if system.ideal_hardware:
            return self.narrowest(designs.best.beams, users)
        # The hardware can follow one design far better than the other, so they are judged as it applies them.
        received = frame.received()
        applied = [system.realize(self.narrowest(each.beams, users), received) for each in designs]
        return max(applied, key=lambda each: rate_beams.evaluate(users, each @ orthonormalizer(each)).rate)

    def narrowest(self, basis: np.ndarray, users: CovarianceSet) -> np.ndarray:
        """The orthonormal beams with the span of `basis` that are narrowest."""
        if self.system.aperture.is_line:
            return narrow_beams.on_a_line(basis)
        return narrow_beams.toward(basis, users.vectors)


def _labels(beams: Beams, frame: Covariances, clustered: bool) -> dict[str, np.ndarray]:
    """Each beam's group and cluster, and each path's cluster. Unless `clustered`, a group is one cluster."""
    heard = np.diagonal(beams.path_covariance, axis1=1, axis2=2).real.clip(1e-300)
    path_group = beams.groups[frame.index[:, 0]]
    numbers, row = distinct(path_group)
    by_group = sum_by(row, heard, len(numbers))
    owner = by_group.argmax(axis=0)
    # First each group takes the beam that it fills most, so that none is left without.
    shares = by_group / by_group.sum(axis=0) * by_group / by_group.max(axis=1, keepdims=True)
    for _ in range(min(shares.shape)):
        group, beam = np.unravel_index(shares.argmax(), shares.shape)
        owner[beam], shares[group], shares[:, beam] = group, -1, -1
    cluster = (
        cluster_paths(path_group, frame.index[:, 1], frame.spectrum > 0, PATH_OVERLAP) if clustered else row
    )
    beam_cluster = cluster[np.where(row[:, None] == owner, heard, -1).argmax(axis=0)]
    return {"beam_group": numbers[owner], "path_cluster": cluster, "beam_cluster": beam_cluster}
