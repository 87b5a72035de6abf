"""What the emulator knows. Only a block marked `informed` can be wired to these frames."""

import numpy as np

from scattermap.blocks.core.frames.base import Frame, array
from scattermap.blocks.core.frames.link import Covariances


class Truth(Frame):
    """One sweep's paths, and the channels and data that were drawn for its fast bursts."""

    is_truth = True

    path_index: np.ndarray = array("int32", "path", "pair")
    """(user, tap) of each path that a detector should find."""
    path_angle_deg: np.ndarray = array("float64", "path")
    path_spread_deg: np.ndarray = array("float64", "path")
    path_power: np.ndarray = array("float64", "path")
    path_reach: np.ndarray | None = array("bool", "path", "tap", default=None)
    """The taps that each path leaks into, its own included. Only its own, if left out."""
    paths_complete: bool = True
    """The channel holds nothing but these paths, so a mark elsewhere is a false alarm."""
    groups: np.ndarray = array("int32", "user")
    """The scenario's groups, from 0; -1 for an absent user."""
    channel_index: np.ndarray = array("int32", "entry", "pair")
    """(user, tap) of each tap that is not zero."""
    channel: np.ndarray = array("complex64", "burst", "entry", "antenna")
    labels: np.ndarray | None = array("uint8", "burst", "user", "symbol", default=None)
    """The payload: each symbol's bits as one number."""
    noise_power: float
    path_elevation_deg: np.ndarray | None = array("float64", "path", default=None)
    """0 if left out. Directions are those that the array can tell: in front of a panel, level on a line."""
    path_elevation_spread_deg: np.ndarray | None = array("float64", "path", default=None)
    path_delay: np.ndarray | None = array("float64", "path", default=None)
    """In taps, fractional. The tap of `path_index`, if left out."""

    def behind(self, weights: np.ndarray, taps: int) -> np.ndarray:
        """(burst, user, tap, chain): the true W^H h for `weights` W (antenna, chain)."""
        bursts, entries, antennas = self.channel.shape
        chains = weights.shape[1]
        seen = self.channel.reshape(-1, antennas) @ weights.conj().astype(np.complex64)
        dense = np.zeros((bursts, len(self.groups), taps, chains), np.complex64)
        dense[:, self.channel_index[:, 0], self.channel_index[:, 1]] = seen.reshape(bursts, entries, chains)
        return dense


class Statistics(Frame):
    """The true covariances and groups of one sweep, for informed baselines."""

    is_truth = True

    covariances: Covariances
    groups: np.ndarray = array("int32", "user")
