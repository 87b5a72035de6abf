"""The covariances and beams of the `live` receiver, which keep the delays between the taps."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scattermap.blocks.core.frames.base import array
from scattermap.blocks.core.frames.link import Beams, Covariances
from scattermap.blocks.dsp.link.covariance import CovarianceSet
from scattermap.blocks.dsp.numerics.labels import distinct


class RayCovariances(Covariances):
    """Also holds the covariances by delay in quarter taps, which keeps the correlation between taps.

    What is not Toeplitz is held once, by delay, and not as `factors`: every tap has a share of each of its
    user's delays, so those would be many times larger. The methods give each tap's whole covariance.
    """

    delay_index: np.ndarray = array("int32", "delay", "pair")
    """(user, delay as in `RayList`), in ascending order."""
    delay_lags: np.ndarray = array("complex128", "delay", "antenna")
    vectors: np.ndarray | None = array("complex64", "vector", "antenna", default=None)
    """Each adds v v^H to the covariance of one delay."""
    vector_delay: np.ndarray | None = array("int32", "vector", default=None)
    """That delay's row, in ascending order."""
    tap_shares: np.ndarray | None = array("float32", "delay", "tap", default=None)
    """With `vectors`: the share of each delay's power that falls on each tap."""
    rolloff: float = 0.0
    """The pulse of a delay between two taps, as in `Sweep`."""

    def by_delay(self) -> CovarianceSet:
        """The covariance of each row of `delay_index`."""
        if self.vectors is None or self.vector_delay is None:
            return CovarianceSet.of(self.delay_lags)
        return CovarianceSet(self.delay_lags, self.vectors, self.vector_delay)

    def by_user(self) -> tuple[np.ndarray, CovarianceSet]:
        users, owner = distinct(self.delay_index[:, 0])
        return users, self.by_delay().pooled(owner, len(users))

    def dense(self, paths: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        return self._plus_vectors(super().dense(paths), paths, CovarianceSet.dense)

    def behind(self, weights: np.ndarray) -> np.ndarray:
        return self._plus_vectors(super().behind(weights), np.s_[:], lambda delays: delays.behind(weights))

    def apply(self, vectors: np.ndarray, paths: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        return self._plus_vectors(
            super().apply(vectors, paths), paths, lambda delays: delays.products(vectors)
        )

    def summed(self) -> tuple[np.ndarray, np.ndarray]:
        lags, factors = super().summed()
        if self.tap_shares is None:
            return lags, factors
        listed = np.zeros((self.delay_index[-1, 0] + 1, self.tap_shares.shape[1]), bool)
        listed[tuple(self.index.T)] = True
        shares = np.sum(self.tap_shares * listed[self.delay_index[:, 0]], axis=1)
        return lags, np.hstack([factors, self.by_delay().scaled(shares).vectors.T])

    def _plus_vectors(
        self, results: np.ndarray, paths: np.ndarray | slice, operation: Callable[[CovarianceSet], np.ndarray]
    ) -> np.ndarray:
        """`results` for the `paths`, with a linear `operation` on their shares of the vectors added."""
        if self.tap_shares is None:
            return results
        delays = replace(self.by_delay(), lags=np.zeros_like(self.delay_lags))
        users, taps = self.index[paths].reshape(-1, 2).T
        by_path = results if results.ndim == 3 else results[None]
        for user in distinct(users)[0]:
            rows, own = np.flatnonzero(self.delay_index[:, 0] == user), users == user
            by_path[own] += np.tensordot(
                self.tap_shares[rows][:, taps[own]].T, operation(delays.take(rows)), 1
            )
        return results


class RayBeams(Beams):
    """Beams with `RayCovariances` behind them."""

    delay_index: np.ndarray = array("int32", "delay", "pair")
    delay_covariance: np.ndarray = array("complex128", "delay", "chain", "chain")
    rolloff: float = 0.0
