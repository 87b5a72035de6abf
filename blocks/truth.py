"""What the emulator knows. Only a block marked `informed` can be wired to these frames."""

import numpy as np

from scattermap.blocks.frame import Frame, array
from scattermap.blocks.frames import Covariances


class Truth(Frame):
    """One sweep's paths, and the channels that were drawn for its fast bursts."""

    is_truth = True

    path_index: np.ndarray = array("int32", "path", "pair")
    """(user, tap) of each path that a detector should find."""
    path_angle_deg: np.ndarray = array("float64", "path")
    path_spread_deg: np.ndarray = array("float64", "path")
    path_power: np.ndarray = array("float64", "path")
    groups: np.ndarray = array("int32", "user")
    """The scenario's groups, from 0; -1 for an absent user."""
    channel_index: np.ndarray = array("int32", "entry", "pair")
    """(user, tap) of each tap that is not zero."""
    channel: np.ndarray = array("complex64", "burst", "entry", "antenna")
    noise_power: float


class Statistics(Frame):
    """The true covariances and groups of one sweep, for informed baselines."""

    is_truth = True

    covariances: Covariances
    groups: np.ndarray = array("int32", "user")
