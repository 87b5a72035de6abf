"""What the blocks of the `live` receiver pass on beyond the plain frames."""

import numpy as np

from scattermap.blocks.core.frames.base import Frame, array
from scattermap.blocks.core.frames.maps import Profile, SparsityMap
from scattermap.blocks.dsp.rays.grid import Rays


class RayList(Frame):
    """The fields of `dsp.rays.Rays`."""

    user: np.ndarray = array("int64", "ray")
    delay: np.ndarray = array("int64", "ray")
    direction: np.ndarray = array("int64", "ray")
    power: np.ndarray = array("float64", "ray")

    @property
    def rays(self) -> Rays:
        return Rays(self.user, self.delay, self.direction, self.power)


class RayProfile(Profile):
    """A profile with the rays that explain it, and a test statistic whose law on noise is known."""

    fitted: RayList
    contrast: np.ndarray = array("float32", "user", "angle", "tap")
    """Power over that of noise and interference, averaged over the angles nearby."""
    modes: np.ndarray = array("float64", "angle", "mode")
    """On noise, a burst's contrast is a sum of independent exponentials with these means."""
    bursts: int
    """The bursts that the contrast is averaged over."""


class TrackedMap(SparsityMap):
    """A map with the users that are being served, which a stray mark or a brief fade does not change."""

    present: np.ndarray = array("bool", "user")
    fitted: RayList | None = None
    """The rays of the users that showed in this sweep."""

    @property
    def active(self) -> np.ndarray:
        return self.present
