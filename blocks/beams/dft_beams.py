from functools import cached_property

import numpy as np

from scattermap.blocks import Covariances
from scattermap.blocks.beams.rate_beams import RateBeams
from scattermap.blocks.dsp.link.covariance import dft_beams

# Two steered beams count as distinct up to this squared overlap, twice a uniform array's first sidelobe.
MOST_OVERLAP = 0.1


class DftBeams(RateBeams):
    """Baseline: the DFT beams that receive the most power. Users are grouped as in `rate_beams`.

    On an array that is not a line, they are the strongest distinct beams steered at the look directions.
    """

    def weights(self, frame: Covariances) -> np.ndarray:
        system = self.system
        if not system.aperture.is_line:
            return self._steered(frame)
        served, users = frame.by_user()
        strongest = np.argsort(-users.dft_powers(np.ones(len(served))), kind="stable")
        return dft_beams(system.antennas, strongest[: system.chains])

    def _steered(self, frame: Covariances) -> np.ndarray:
        looks = self._looks
        powers = np.sum((looks.conj() @ frame.total()) * looks, axis=1).real
        overlap, picked = np.zeros(len(looks)), []
        for _ in range(self.system.chains):
            picked.append(np.where(overlap <= max(MOST_OVERLAP, overlap.min()), powers, -np.inf).argmax())
            overlap = np.maximum(overlap, np.abs(looks @ looks[picked[-1]].conj()) ** 2)
        return looks[picked].T

    @cached_property
    def _looks(self) -> np.ndarray:
        system = self.system
        return system.aperture.response(system.angles_deg, system.elevations_deg).reshape(-1, system.antennas)
