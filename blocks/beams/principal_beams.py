import numpy as np

from scattermap.blocks import Covariances
from scattermap.blocks.beams.rate_beams import RateBeams


class PrincipalBeams(RateBeams):
    """Baseline: the span of the summed covariances' leading eigenvectors. It costs N^3 in each sweep."""

    def weights(self, frame: Covariances) -> np.ndarray:
        return self.narrowest(np.linalg.eigh(frame.total())[1][:, -self.system.chains :], frame.by_user()[1])
