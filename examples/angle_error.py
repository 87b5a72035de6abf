"""A metric that needs the emulator's truth. examples/angle_error.toml wires it in.

scattermap run examples/angle_error.toml --sweeps 5
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scattermap.blocks import Joining, Score, SparsityMap, Truth


class AngleError(Joining):
    """How far the profile's peak lies from each true path, in degrees."""

    inputs = {"truth": Truth, "map": SparsityMap}
    outputs = {"score": Score}
    informed = True

    def joined(self, frames: Mapping[str, Any]) -> Score | None:
        if len(frames) < len(self.inputs):
            return None  # A frame of this sweep was lost.
        truth, found = frames["truth"], frames["map"]
        users, taps = truth.path_index.T
        peaks_deg = self.system.angles_deg[found.power[users, :, taps].argmax(axis=1)]
        errors = np.abs(peaks_deg - truth.path_angle_deg)
        # A run pools (sum, count) pairs, and reports their ratio.
        return Score(**found.stamp, metrics={"angle_error_deg": (errors.sum(), len(errors))})
