"""The covariances and beams of the `live` receiver, which keep the delays between the taps."""

import numpy as np

from scattermap.blocks.core.frames.base import array
from scattermap.blocks.core.frames.link import Beams, Covariances
from scattermap.blocks.dsp.link.covariance import CovarianceSet
from scattermap.blocks.dsp.numerics.labels import distinct


class RayCovariances(Covariances):
    """Also holds the covariances by delay in quarter taps, which keeps the correlation between taps."""

    delay_index: np.ndarray = array("int32", "delay", "pair")
    """(user, delay as in `RayList`), in ascending order."""
    delay_lags: np.ndarray = array("complex128", "delay", "antenna")
    delay_vectors: np.ndarray | None = array("complex64", "vector", "antenna", default=None)
    """Each adds v v^H to the covariance of the delay that `vector_delay` names."""
    vector_delay: np.ndarray | None = array("int32", "vector", default=None)
    rolloff: float = 0.0
    """The pulse of a delay between two taps, as in `Sweep`."""
    learnt: bool = False
    """The covariances hold more than the rays: the taps' all that was learnt, and the delays' what is sure."""

    def by_delay(self) -> CovarianceSet:
        """The covariance of each row of `delay_index`."""
        if self.delay_vectors is None or self.vector_delay is None:
            return CovarianceSet.of(self.delay_lags)
        return CovarianceSet(self.delay_lags, self.delay_vectors.astype(complex), self.vector_delay)

    def by_user(self) -> tuple[np.ndarray, CovarianceSet]:
        if self.learnt:
            return super().by_user()
        # The same sums, from far fewer terms.
        users, owner = distinct(self.delay_index[:, 0])
        return users, self.by_delay().pooled(owner, len(users))


class RayBeams(Beams):
    """Beams with `RayCovariances` behind them."""

    delay_index: np.ndarray = array("int32", "delay", "pair")
    delay_covariance: np.ndarray = array("complex128", "delay", "chain", "chain")
    rolloff: float = 0.0
