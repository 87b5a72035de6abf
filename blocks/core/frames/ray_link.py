"""The covariances and beams of the `live` receiver, which keep the delays between the taps."""

import numpy as np

from scattermap.blocks.core.frames.base import array
from scattermap.blocks.core.frames.link import Beams, Covariances


class RayCovariances(Covariances):
    """Also holds the covariances by delay in quarter chips, which keeps the correlation between taps."""

    delay_index: np.ndarray = array("int32", "delay", "pair")
    """(user, row of `dsp.rays.pulses`)."""
    delay_lags: np.ndarray = array("complex128", "delay", "antenna")


class RayBeams(Beams):
    """Beams with `RayCovariances` behind them."""

    delay_index: np.ndarray = array("int32", "delay", "pair")
    delay_covariance: np.ndarray = array("complex128", "delay", "chain", "chain")
