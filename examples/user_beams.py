"""A beam design: from the covariances to the analog weights.

scattermap run live --sweeps 5 --set beams.type=examples/user_beams.py:UserBeams
"""

import numpy as np

from scattermap.blocks import Beams, Block, Covariances


class UserBeams(Block):
    """Gives every user the same say: the leading eigenvectors of the users' covariances, each of trace 1."""

    inputs = {"covariances": Covariances}
    outputs = {"beams": Beams}
    stateless = True

    def process(self, frame: Covariances) -> Beams:
        users = frame.index[:, 0]
        total = np.zeros((self.system.antennas, self.system.antennas), complex)
        for user in np.unique(users):
            own = frame.dense(users == user).sum(axis=0)
            total += own / np.trace(own)
        leading = np.linalg.eigh(total).eigenvectors[:, -self.system.chains :]
        return Beams.of(frame, self.system, leading)
