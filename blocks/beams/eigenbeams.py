import numpy as np

from scattermap.blocks import Beams, Block, Covariances, InputError, Settings, param
from scattermap.blocks.dsp.link.grouping import cluster_paths, group_users, split_chains
from scattermap.blocks.dsp.numerics.labels import sum_by
from scattermap.blocks.dsp.paper.eigenbeams import eigenbeams, spare_beam


class Eigenbeams(Block):
    """Groups the users and points generalized eigen-beams at each group's clusters of paths.

    Groups share the chains in proportion to their users. Within a group the chains go to the largest
    generalized eigenvalues of a cluster's covariance against everything else that is received.
    """

    inputs = {"covariances": Covariances}
    outputs = {"beams": Beams}
    stateless = True

    class Params(Settings):
        groups: list[int] | None = param(None, "Each user's group, from 0; found from the map if unset")
        user_overlap: float = param(0.3, "Share of angular power in common that joins users", gt=0, le=1)
        path_overlap: float = param(0.5, "Overlap that joins a group's paths (zeta)", gt=0, le=1)

    params: Params

    def check(self) -> None:
        groups, users = self.params.groups, self.system.users
        if groups is not None and (len(groups) != users or min(groups) < 0 or max(groups) >= users):
            raise InputError(f"groups: needs a number from 0 to {users - 1} for each of the {users} users")

    def process(self, frame: Covariances) -> Beams:
        system = self.system
        if not len(frame.index):
            weights = np.zeros((0, system.antennas))
            for _ in range(system.chains):
                weights = np.vstack(
                    [
                        weights,
                        spare_beam(
                            weights, system.steering(system.angles_deg.mean(), system.elevations_deg.mean())
                        ),
                    ]
                )
            return Beams.of(frame, system, weights.T)

        groups = self.group(frame)
        users, taps = frame.index.T
        path_cluster = cluster_paths(groups[users], taps, frame.spectrum > 0, self.params.path_overlap)
        weights, beam_cluster, beam_group = self._point(frame, groups, path_cluster)
        return Beams.of(frame, system, weights.T, groups, beam_group, (path_cluster, beam_cluster))

    def group(self, frame: Covariances) -> np.ndarray:
        """(user,) each user's group; -1 for a user with no path."""
        users = frame.index[:, 0]
        present = np.bincount(users, minlength=self.system.users) > 0
        if self.params.groups is not None:
            return np.where(present, self.params.groups, -1)
        groups = group_users(sum_by(users, frame.spectrum, self.system.users), self.params.user_overlap)
        # A user whose power all lies outside the sector has paths but no spectrum.
        unseen = present & (groups < 0)
        groups[unseen] = groups.max() + 1 + np.arange(unseen.sum())
        return groups

    def _point(
        self, frame: Covariances, groups: np.ndarray, path_cluster: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weights (chain, antenna), and each chain's cluster and group."""
        system = self.system
        path_group, count = groups[frame.index[:, 0]], path_cluster.max() + 1
        cluster_group = np.zeros(count, int)
        cluster_group[path_cluster] = path_group
        powers = np.bincount(path_group, frame.spectrum.sum(axis=1))
        shares = split_chains(np.bincount(groups[groups >= 0]), powers, system.chains)
        covariances = sum_by(path_cluster, frame.lags if frame.factors is None else frame.dense(), count)
        values, vectors = eigenbeams(covariances, frame.noise_power, shares.max())

        weights = np.zeros((system.chains, system.antennas), complex)
        beam_group = np.repeat(np.arange(len(shares)), shares)
        beam_cluster = np.zeros(system.chains, int)
        for group in np.flatnonzero(shares):
            own = np.where(cluster_group[:, None] == group, values, -1).ravel()
            best = np.argsort(-own, kind="stable")[: shares[group]]
            cluster, order = np.divmod(np.sort(best[own[best] > 0]), values.shape[1])
            chains = np.flatnonzero(beam_group == group)
            beam_cluster[chains] = best[0] // values.shape[1]
            weights[chains[: len(cluster)]], beam_cluster[chains[: len(cluster)]] = (
                vectors[cluster, order],
                cluster,
            )
        # Narrow paths can span fewer directions than their group has chains.
        for chain in np.flatnonzero(~weights.any(axis=1)):
            peak = frame.spectrum[path_cluster == beam_cluster[chain]].sum(axis=0).argmax()
            weights[chain] = spare_beam(
                weights[weights.any(axis=1)],
                system.steering(system.angles_deg[peak], system.elevations_deg[peak]),
            )
        return weights, beam_cluster, beam_group
