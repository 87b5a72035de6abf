from typing import Any

import numpy as np

from scattermap.blocks import Beams, Block, Covariances, InputError, Settings, param
from scattermap.blocks.core.frames.ray_link import RayBeams, RayCovariances
from scattermap.blocks.dsp.array import toeplitz
from scattermap.blocks.dsp.link import rate_beams
from scattermap.blocks.dsp.link.grouping import cluster_paths, sum_by
from scattermap.blocks.dsp.link.steady_groups import regroup

# Only `estimator.method = "ba-ls"` reads the clusters; this is the paper's zeta.
PATH_OVERLAP = 0.5


class RateBeams(Block):
    """Chooses all beams together for the expected sum rate, and groups the users without flicker.

    The beams are orthonormal and as narrow as their span allows. Groups do not shape them: users whose
    angles overlap form a group, and each beam is given to the group that it hears best. Every group gets one.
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

    def start(self) -> None:
        self._groups = np.full(self.system.users, -1)

    def process(self, frame: Covariances) -> Beams:
        system = self.system
        if not len(frame.index):
            self.start()
            return Beams.of(frame, system, self.idle_weights())
        self._groups = groups = self._group(frame)
        beams = Beams.of(frame, system, self.weights(frame), groups)
        fields: dict[str, Any] = vars(beams) | _labels(beams, frame)
        if not isinstance(frame, RayCovariances):
            return Beams(**fields)
        behind = toeplitz.project(frame.delay_lags, beams.weights)
        return RayBeams(**fields, delay_index=frame.delay_index, delay_covariance=behind)

    def _group(self, frame: Covariances) -> np.ndarray:
        system, users = self.system, frame.index[:, 0]
        found = np.isin(np.arange(system.users), users)
        if self.params.groups is not None:
            return np.where(found, self.params.groups, -1)
        spectra = sum_by(users, frame.spectrum.astype(float), system.users)
        return regroup(spectra, found, self._groups, self.params.user_overlap, system.chains)

    def idle_weights(self) -> np.ndarray:
        """The beams while nobody is found."""
        return self.system.search.basis[len(self.system.search.basis) // 2]

    def weights(self, frame: Covariances) -> np.ndarray:
        """(antenna, chain) the beams for at least one path."""
        antennas, chains = self.system.antennas, self.system.chains
        found, owner = np.unique(frame.index[:, 0], return_inverse=True)
        given = np.zeros((len(owner), antennas, 0)) if frame.factors is None else frame.factors
        # Noiseless input would leave the rate without a scale.
        power = antennas * frame.lags[:, 0].real.sum() + np.sum(np.abs(given) ** 2, dtype=float)
        noise = max(frame.noise_power, 1e-9 * power) or 1.0
        lags = sum_by(owner, frame.lags, len(found)) / noise
        factors = [np.hstack(list(given[owner == user])) / np.sqrt(noise) for user in range(len(found))]
        basis = rate_beams.candidates(lags, factors, min(chains + rate_beams.SPARE_DIRECTIONS, antennas))
        seen = [basis.conj().T @ each for each in factors]
        covariances = toeplitz.project(lags, basis) + [each @ each.conj().T for each in seen]
        return rate_beams.pencils(basis @ rate_beams.best_subspace(covariances, chains))


def _labels(beams: Beams, frame: Covariances) -> dict[str, np.ndarray]:
    """Each beam's group and cluster, and each path's cluster."""
    heard = np.diagonal(beams.path_covariance, axis1=1, axis2=2).real.clip(1e-300)
    path_group = beams.groups[frame.index[:, 0]]
    numbers, row = np.unique(path_group, return_inverse=True)
    by_group = sum_by(row, heard, len(numbers))
    owner = by_group.argmax(axis=0)
    # First each group takes the beam that it fills most, so that none is left without.
    shares = by_group / by_group.sum(axis=0) * by_group / by_group.max(axis=1, keepdims=True)
    for _ in range(min(shares.shape)):
        group, beam = np.unravel_index(shares.argmax(), shares.shape)
        owner[beam], shares[group], shares[:, beam] = group, -1, -1
    cluster = cluster_paths(path_group, frame.index[:, 1], frame.spectrum > 0, PATH_OVERLAP)
    beam_cluster = cluster[np.where(row[:, None] == owner, heard, -1).argmax(axis=0)]
    return {"beam_group": numbers[owner], "path_cluster": cluster, "beam_cluster": beam_cluster}
