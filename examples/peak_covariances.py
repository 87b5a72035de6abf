"""A covariance builder: from a map to each path's covariance.

scattermap run paper --sweeps 5 --set ccm.type=examples/peak_covariances.py:PeakCovariances
"""

import numpy as np

from scattermap.blocks import Block, Covariances, SparsityMap


class PeakCovariances(Block):
    """Takes each marked (user, tap) for one plane wave, from its strongest look direction."""

    inputs = {"map": SparsityMap}
    outputs = {"covariances": Covariances}
    stateless = True

    def process(self, frame: SparsityMap) -> Covariances:
        system = self.system
        index = np.argwhere(frame.mask.any(axis=1) & frame.active[:, None])
        users, taps = index.T
        spectrum = frame.power[users, :, taps] * frame.mask[users, :, taps]
        peak = spectrum.argmax(axis=1)
        response = system.steering(system.angles_deg[peak], system.elevations_deg[peak])
        # Each covariance is F F^H, for F (antenna, rank).
        factors = (response * np.sqrt(spectrum.max(axis=1, keepdims=True)))[:, :, None]
        return Covariances.of_factors(index, factors, spectrum, frame.noise_power, **frame.stamp)
