"""The frame that leaves the equalizer."""

import numpy as np

from scattermap.blocks.core.frames.base import Frame, array


class Symbols(Frame):
    """Each user's payload after equalization, on the constellation's own scale."""

    symbols: np.ndarray = array("complex64", "burst", "user", "symbol")
    """Unbiased estimates. Zero for a user that is not served."""
    sinr: np.ndarray = array("float32", "burst", "user")
    """The receiver's own estimate of the symbols' SINR, as a ratio. Zero for a user that is not served."""
