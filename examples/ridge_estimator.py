"""An estimator: from fast bursts to the channels behind the beams.

scattermap run paper --sweeps 5 --set estimator.type=examples/ridge_estimator.py:RidgeEstimator
"""

import numpy as np

from scattermap.blocks import Block, ChannelEstimates, FastBursts


class RidgeEstimator(Block):
    """A Wiener filter for each chain by itself, which knows only each path's power on that chain."""

    inputs = {"fast": FastBursts}
    outputs = {"estimates": ChannelEstimates}
    stateless = True

    def process(self, frame: FastBursts) -> ChannelEstimates:
        system, beams = self.system, frame.beams
        count, chains, _ = frame.samples.shape
        users, taps = beams.path_index.T
        pilots = system.training(system.fast_length)[users, taps]
        channel = np.zeros((count, system.users, system.taps, chains), complex)
        for chain in range(chains):
            weighted = pilots.conj().T * beams.path_covariance[:, chain, chain].real
            received = weighted @ pilots + beams.noise_power * np.eye(system.fast_length)
            training = frame.samples[:, chain, : system.fast_length]
            channel[:, users, taps, chain] = training @ np.linalg.solve(received, weighted)
        return ChannelEstimates(**frame.stamp, channel=channel, bursts=frame)
