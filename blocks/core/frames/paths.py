"""The table of paths."""

import numpy as np

from scattermap.blocks.core.frames.base import Frame, array


class Paths(Frame):
    """A row for each physical path, off the grid: by user, and then by falling power."""

    user: np.ndarray = array("int32", "path")
    azimuth_deg: np.ndarray = array("float64", "path")
    elevation_deg: np.ndarray = array("float64", "path")
    """0 for an array that does not search elevation."""
    delay: np.ndarray = array("float64", "path")
    """In chips; for OFDM, in units of 1 / bandwidth."""
    power: np.ndarray = array("float64", "path")
    """Linear, over the whole array, in the units of `noise_power`."""
    azimuth_error_deg: np.ndarray = array("float64", "path")
    """One standard deviation, as are the other errors."""
    elevation_error_deg: np.ndarray = array("float64", "path")
    delay_error: np.ndarray = array("float64", "path")
    spread_deg: np.ndarray = array("float64", "path")
    """A cluster's RMS spread in angle; 0 for a single ray. A uniform cluster is 3.5 times as wide."""
    noise_power: float
    explained: float
    """The share of the received power above the noise that the rows account for, from 0 to 1."""
    warnings: tuple[str, ...] = ()
    """The present doubts about this table, each with its likely cause."""


class ArraySample(Frame):
    """A few of a sweep's bursts at the single antennas, for checking the array. Most sweeps give none."""

    samples: np.ndarray = array("complex64", "burst", "antenna", "time")
