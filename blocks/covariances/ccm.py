import numpy as np

from scattermap.blocks import Block, Covariances, InputError, SparsityMap
from scattermap.blocks.dsp.numerics.labels import distinct


class Ccm(Block):
    """Builds each active path's covariance from its marked cells.

    R is the mean of beta u u^H over the cells that the map marks for that (user, tap).
    """

    inputs = {"map": SparsityMap}
    outputs = {"covariances": Covariances}
    stateless = True

    def check(self) -> None:
        if not self.system.aperture.is_line:
            raise InputError(
                f"the paper's covariances need a uniform line, and the array is {self.system.aperture}; "
                "use the block ray_ccm"
            )

    def start(self) -> None:
        # The first column of u u^H, as real numbers, so that a real spectrum needs a real product only.
        steering = self.system.steering(self.system.angles_deg)
        self._cell_lags = (steering / np.sqrt(self.system.antennas)).view(np.float64)

    def process(self, frame: SparsityMap) -> Covariances:
        _, angles, taps = frame.mask.shape
        cells = np.flatnonzero(frame.mask)
        user, angle, tap = np.unravel_index(cells, frame.mask.shape)
        paths, path = distinct(user * taps + tap)
        spectrum = np.zeros((len(paths), angles))
        spectrum[path, angle] = frame.power.take(cells) / np.bincount(path)[path]
        used = distinct(angle)[0]
        return Covariances(
            **frame.stamp,
            index=np.column_stack(np.divmod(paths, taps)),
            lags=(spectrum[:, used] @ self._cell_lags[used]).view(np.complex128),
            spectrum=spectrum,
            noise_power=frame.noise_power,
        )
