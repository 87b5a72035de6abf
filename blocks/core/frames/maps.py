"""The frames that say where the power is, cell by cell."""

from typing import Self

import numpy as np

from scattermap.blocks.core.frames.base import Frame, array


class Profile(Frame):
    """The angle-delay power profile (the paper's beta), and the noise power at one antenna."""

    milestone = 1

    power: np.ndarray = array("float32", "user", "angle", "tap")
    noise_power: float


class SparsityMap(Frame):
    """A profile with the cells that hold a path."""

    milestone = 2

    power: np.ndarray = array("float32", "user", "angle", "tap")
    mask: np.ndarray = array("bool", "user", "angle", "tap")
    noise_power: float

    @classmethod
    def of(cls, profile: Profile, mask: np.ndarray) -> Self:
        return cls(**profile.stamp, power=profile.power, mask=mask, noise_power=profile.noise_power)

    @property
    def active(self) -> np.ndarray:
        """(user,) True for each user with a marked cell."""
        return np.any(self.mask, axis=(1, 2))
