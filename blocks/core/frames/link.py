"""The frames from the covariances to the channel estimates."""

from typing import Self

import numpy as np

from scattermap.blocks.core.frames.base import Frame, array
from scattermap.blocks.core.system import System
from scattermap.blocks.dsp.array import toeplitz
from scattermap.blocks.dsp.link.covariance import CovarianceSet
from scattermap.blocks.dsp.numerics.labels import distinct


class Covariances(Frame):
    """Each active path's channel covariance: Toeplitz with first column `lags`, plus F F^H of `factors`.

    Only a uniform line has Toeplitz covariances; on any other array `lags` are zero. A block that reads the
    frame through `dense`, `behind`, `apply` and `total` works on every array.
    """

    milestone = 3

    index: np.ndarray = array("int32", "path", "pair")
    """(user, tap) of each path, in ascending order."""
    lags: np.ndarray = array("complex128", "path", "antenna")
    spectrum: np.ndarray = array("float32", "path", "angle")
    """Power at each look angle, zero outside the path's support. Grouping reads it."""
    factors: np.ndarray | None = array("complex64", "path", "antenna", "rank", default=None)
    noise_power: float

    @classmethod
    def of_factors(
        cls, index: np.ndarray, factors: np.ndarray, spectrum: np.ndarray, noise_power: float, **stamp: int
    ) -> Self:
        """The covariances F F^H of `factors` (path, antenna, rank), which suits any array."""
        lags = np.zeros(factors.shape[:2], complex)
        return cls(
            **stamp, index=index, lags=lags, factors=factors, spectrum=spectrum, noise_power=noise_power
        )

    def dense(self, paths: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """(path, antenna, antenna), for all paths or for those that `paths` picks."""
        matrices = toeplitz.dense(self.lags[paths])
        if self.factors is not None:
            matrices += self.factors[paths] @ self.factors[paths].conj().swapaxes(1, 2)
        return matrices

    def summed(self) -> tuple[np.ndarray, np.ndarray]:
        """The lags (antenna,) and factors (antenna, rank) of the sum over all paths."""
        lags = self.lags.sum(axis=0)
        factors = np.zeros((0, len(lags), 0)) if self.factors is None else self.factors
        return lags, factors.swapaxes(0, 1).reshape(len(lags), -1)

    def behind(self, weights: np.ndarray) -> np.ndarray:
        """(path, chain, chain): W^H R W for `weights` W (antenna, chain)."""
        matrices = toeplitz.project(self.lags, weights)
        if self.factors is not None:
            seen = (weights.conj().T.astype(np.complex64) @ self.factors).astype(complex)
            matrices += seen @ seen.conj().swapaxes(1, 2)
        return matrices

    def apply(self, vectors: np.ndarray, paths: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """(path, antenna, column): R V for `vectors` V (antenna, column), without forming R."""
        products = toeplitz.multiply(self.lags[paths], vectors)
        if self.factors is not None:
            products += self.factors[paths] @ (self.factors[paths].conj().swapaxes(1, 2) @ vectors)
        return products

    def by_user(self) -> tuple[np.ndarray, CovarianceSet]:
        """The users that have a path, and the sum of each one's covariances."""
        users, owner = distinct(self.index[:, 0])
        return users, CovarianceSet.of(self.lags, self.factors).pooled(owner, len(users))

    def total(self) -> np.ndarray:
        """(antenna, antenna) the sum over all paths."""
        lags, factors = self.summed()
        return toeplitz.dense(lags) + factors.astype(complex) @ factors.conj().T

    def received(self) -> np.ndarray:
        """The total with the noise, as `system.realize` takes it: as lags if Toeplitz, else as a matrix."""
        lags, factors = self.summed()
        if factors.size:
            return self.total() + self.noise_power * np.eye(len(lags))
        lags[0] += self.noise_power
        return lags


class Beams(Frame):
    """A set of analog weights, numbered by its sweep, with the statistics behind them."""

    milestone = 4

    weights: np.ndarray = array("complex128", "antenna", "chain")
    """Unit-norm columns that the hardware can apply. The chains receive W^H y."""
    groups: np.ndarray = array("int32", "user")
    """Each user's group, from 0; -1 for a user that was not found."""
    beam_group: np.ndarray = array("int32", "chain")
    """Each column's group; -1 when no user was found."""
    path_index: np.ndarray = array("int32", "path", "pair")
    path_covariance: np.ndarray = array("complex128", "path", "chain", "chain")
    path_cluster: np.ndarray = array("int32", "path")
    beam_cluster: np.ndarray = array("int32", "chain")
    """The cluster of paths that each column points at."""
    noise_power: float

    @classmethod
    def of(
        cls,
        covariances: Covariances,
        system: System,
        weights: np.ndarray,
        groups: np.ndarray | None = None,
        beam_group: np.ndarray | None = None,
        clusters: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Self:
        """Fit `weights` to the hardware and project the covariances on them.

        By default the users that were found form one group, and each group is one cluster.
        `clusters` is (path_cluster, beam_cluster).
        """
        weights = system.realize(weights, None if system.ideal_hardware else covariances.received())
        users = covariances.index[:, 0]
        if groups is None:
            groups = np.where(np.bincount(users, minlength=system.users) > 0, 0, -1)
        if beam_group is None:
            beam_group = np.full(weights.shape[1], 0 if len(users) else -1)
        path_cluster, beam_cluster = clusters or (groups[users], beam_group)
        return cls(
            **covariances.stamp,
            weights=weights,
            groups=groups,
            beam_group=beam_group,
            path_index=covariances.index,
            path_covariance=covariances.behind(weights),
            path_cluster=path_cluster,
            beam_cluster=beam_cluster,
            noise_power=covariances.noise_power,
        )


class FastBursts(Frame):
    """Fast bursts behind the designed beams, with the set of weights that made them."""

    samples: np.ndarray = array("complex64", "burst", "chain", "time")
    beams: Beams


class ChannelEstimates(Frame):
    """The estimate of W^H h for each fast burst, on the columns of each user's group at least."""

    channel: np.ndarray = array("complex64", "burst", "user", "tap", "chain")
    bursts: FastBursts
    response: np.ndarray | None = array("complex64", "burst", "user", "chain", "subcarrier", default=None)
    """For OFDM, the estimate of W^H H(f) on every subcarrier. It may be 0 outside a user's sounded band."""
