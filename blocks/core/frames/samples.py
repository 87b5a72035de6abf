"""The frames of received samples, from the source to the scanner."""

from typing import Literal

import numpy as np

from scattermap.blocks.core.frames.base import Frame, array


class Samples(Frame):
    """A chunk of an unbroken stream. A jump in `sample_index` is a gap; `sweep` has no meaning."""

    samples: np.ndarray = array("complex64", "time", "channel")
    gap: bool = False
    """Samples were lost just before this chunk, perhaps an unknown number."""
    tuned_at: int = 0
    """The sample index at which the radio was last restarted or retuned, which may move its phases."""
    carrier_hz: float = 0.0
    """The radio's tuning; 0 if it is unknown."""


class Bursts(Frame):
    """Bursts at the whole array, without their precursors.

    search: J bursts for each sub-sector in turn, from `first_subsector`. A sweep may span frames.
    shared: a whole sweep, in which every burst passes through every sub-sector's beams.
    fast: the bursts after a sweep, `system.fast_samples` long.
    """

    samples: np.ndarray = array("complex64", "burst", "antenna", "time")
    role: Literal["search", "shared", "fast"] = "shared"
    first_subsector: int = 0
    rolloff: float = 0.0
    """The roll-off of the raised-cosine pulse that a delay between two taps has; 0 for a sinc."""
    heard: np.ndarray | None = array("bool", "user", default=None)
    """The users whose whole pilots a framer finds in the stream; None if the bursts come from no framer."""
    tuned_at: int = 0
    carrier_hz: float = 0.0
    """Both as in `Samples`."""


class Sweep(Frame):
    """One sweep's bursts behind `system.search.weights`."""

    samples: np.ndarray = array("complex64", "subsector", "burst", "chain", "time")
    shared: bool = False
    """Every sub-sector saw the same bursts, and so the same noise."""
    rolloff: float = 0.0
    heard: np.ndarray | None = array("bool", "user", default=None)
    """Both as in `Bursts`."""
