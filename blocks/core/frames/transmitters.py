"""What the framer measures of each user's transmitter."""

import numpy as np

from scattermap.blocks.core.frames.base import Frame, array


class Transmitters(Frame):
    """Each user's timing and carrier. A value that was not measured is NaN."""

    always_read = True

    found: np.ndarray = array("bool", "user")
    start: np.ndarray = array("float64", "user")
    """Chips from the start of the stream to the delay origin of the first burst that was received."""
    offset: np.ndarray = array("float64", "user")
    """The carrier offset, in cycles a chip."""
    clock_ppm: np.ndarray = array("float64", "user")
    """How much faster the user's clock runs than the receiver's."""
    clock: np.ndarray = array("int32", "user")
    """Users with the same number share a clock, and so a delay origin; -1 for one that was not found."""
