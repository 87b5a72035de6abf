"""A detector: from a profile to the cells that hold a path. examples/own_detector.toml swaps it in."""

import numpy as np

from scattermap.blocks import Block, Profile, Settings, SparsityMap, param


class CellAveragingCfar(Block):
    """Marks the cells that stand well above the mean of the other taps at their angle."""

    inputs = {"profile": Profile}
    outputs = {"map": SparsityMap}

    class Params(Settings):
        margin_db: float = param(10.0, "How far above the mean", unit="dB", ge=0, le=60)

    params: Params

    def process(self, frame: Profile) -> SparsityMap:
        others = (np.sum(frame.power, axis=2, keepdims=True) - frame.power) / (self.system.taps - 1)
        return SparsityMap.of(frame, frame.power > others * 10 ** (self.params.margin_db / 10))
