import numpy as np

from scattermap.blocks import Covariances
from scattermap.blocks.beams.rate_beams import RateBeams
from scattermap.blocks.dsp.array import toeplitz
from scattermap.blocks.dsp.link.rate_beams import pencils


class PrincipalBeams(RateBeams):
    """Baseline: the span of the summed covariances' leading eigenvectors. It costs N^3 in each sweep."""

    def weights(self, frame: Covariances) -> np.ndarray:
        lags, factors = frame.summed()
        received = toeplitz.dense(lags) + factors @ factors.conj().T
        return pencils(np.linalg.eigh(received)[1][:, -self.system.chains :])
