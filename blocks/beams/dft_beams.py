import numpy as np

from scattermap.blocks import Covariances
from scattermap.blocks.beams.rate_beams import RateBeams
from scattermap.blocks.dsp.link.rate_beams import beam_powers, dft_beams


class DftBeams(RateBeams):
    """Baseline: the DFT beams that receive the most power. Users are grouped as in `rate_beams`."""

    def weights(self, frame: Covariances) -> np.ndarray:
        strongest = np.argsort(-beam_powers(*frame.summed()), kind="stable")[: self.system.chains]
        return dft_beams(self.system.antennas, strongest)
