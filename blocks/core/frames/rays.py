"""What the blocks of the `live` receiver pass on beyond the plain frames."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from scattermap.blocks.core.frames.base import Frame, array
from scattermap.blocks.core.frames.maps import Profile, SparsityMap
from scattermap.blocks.core.frames.samples import Sweep
from scattermap.blocks.core.system import System
from scattermap.blocks.dsp.rays.grid import delay_in_taps


class RayList(Frame):
    """The fitted rays. Each adds CN(0, power) times its response times its user's delayed burst.

    They lie on the fit's grid, so one physical path is often a few neighbouring rays.
    """

    user: np.ndarray = array("int64", "ray")
    delay: np.ndarray = array("int64", "ray")
    """In quarter taps, from half a tap before tap 0."""
    direction: np.ndarray = array("int64", "ray")
    """A label that the rays of one direction share."""
    power: np.ndarray = array("float64", "ray")
    """Over the whole array, in the units of the noise power at one antenna."""
    azimuth_deg: np.ndarray = array("float64", "ray")
    elevation_deg: np.ndarray = array("float64", "ray")
    polarization: np.ndarray = array("complex128", "ray", "polarization")
    """The mix of the rows of `system.aperture.response` that the ray has, of unit norm."""
    rolloff: float = 0.0
    """The pulse that the rays were fitted with, as in `Sweep`."""

    @property
    def delay_taps(self) -> np.ndarray:
        """(ray,) fractional, from tap 0: the delays that `system.sounding` takes."""
        return delay_in_taps(self.delay)

    def responses(self, system: System) -> np.ndarray:
        """(ray, antenna) each of unit norm."""
        rows = system.aperture.response(self.azimuth_deg, self.elevation_deg)
        return np.einsum("rp,rpn->rn", self.polarization, rows)

    def take(self, which: np.ndarray | slice) -> Self:
        return replace(self, **{name: getattr(self, name)[which] for name in self.arrays})

    def joined(self, other: Self) -> Self:
        pairs = {name: (getattr(self, name), getattr(other, name)) for name in self.arrays}
        both: dict[str, Any] = {name: np.concatenate(pair) for name, pair in pairs.items()}
        return replace(self, **both)


class RayProfile(Profile):
    """A profile with the rays that explain it, and a test statistic whose law on noise is known."""

    fitted: RayList
    contrast: np.ndarray = array("float32", "user", "angle", "tap")
    """Power over that of noise and interference, averaged over the angles nearby."""
    modes: np.ndarray = array("float64", "angle", "mode")
    """On noise, a burst's contrast is a sum of independent exponentials with these means."""
    bursts: int
    """The bursts that the contrast is averaged over."""
    distortion: np.ndarray | None = array("float64", "user", default=None)
    """The contrast that the distortion of stronger users may give each user, beyond what noise gives."""
    observed: Sweep | None = None
    """The sweep itself, if its sub-sectors shared their bursts."""


class TrackedMap(SparsityMap):
    """A map with the users that are being served, which a stray mark or a brief fade does not change."""

    present: np.ndarray = array("bool", "user")
    fitted: RayList | None = None
    """The rays of the users that showed in this sweep."""
    bursts: int = 0
    """The bursts that those rays were fitted to."""
    observed: Sweep | None = None
    """As in `RayProfile`."""

    @property
    def active(self) -> np.ndarray:
        return self.present
