import numpy as np

from scattermap.blocks import Covariances
from scattermap.blocks.dsp import toeplitz
from scattermap.blocks.dsp.rate_beams import pencils
from scattermap.blocks.rate_beams import RateBeams


class PrincipalBeams(RateBeams):
    """Baseline: the span of the summed covariances' leading eigenvectors. It costs N^3 in each sweep."""

    def weights(self, frame: Covariances) -> np.ndarray:
        lags, factors = frame.summed()
        received = toeplitz.dense(lags) + factors @ factors.conj().T
        return pencils(np.linalg.eigh(received)[1][:, -self.system.chains :])
