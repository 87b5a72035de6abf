import numpy as np

from scattermap.blocks import Block, Covariances, SparsityMap


class Ccm(Block):
    """Builds each active path's covariance from its marked cells.

    R is the mean of beta u u^H over the cells that the map marks for that (user, tap).
    """

    inputs = {"map": SparsityMap}
    outputs = {"covariances": Covariances}
    stateless = True

    def start(self) -> None:
        # The first column of u u^H, as real numbers, so that a real spectrum needs a real product only.
        steering = self.system.steering(self.system.angles_deg)
        self._cell_lags = (steering / np.sqrt(self.system.antennas)).view(np.float64)

    def process(self, frame: SparsityMap) -> Covariances:
        users, taps = np.nonzero(frame.mask.any(axis=1))
        marked = frame.mask[users, :, taps]
        spectrum = frame.power[users, :, taps] * marked / marked.sum(axis=1, keepdims=True)
        used = np.flatnonzero(marked.any(axis=0))
        return Covariances(
            **frame.stamp,
            index=np.column_stack([users, taps]),
            lags=(spectrum[:, used] @ self._cell_lags[used]).view(np.complex128),
            spectrum=spectrum,
            noise_power=frame.noise_power,
        )
