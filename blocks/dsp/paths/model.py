"""Rays off the grid, and the signal that each one gives.

    Y_b = sum over rays r of (basis^H a(azimuth_r, elevation_r) g_rb) w(user_r, delay_r)^T + noise

Y_b is burst b behind an orthonormal basis of the search beams, a the array's response, and w the sounding's
waveform, both of unit norm. The gains g are new in each burst, with one for each polarisation.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.array.geometry import Array, wrapped
from scattermap.blocks.dsp.sounding.base import Sounding

AZIMUTH, ELEVATION, DELAY = range(3)
# The step of a numerical derivative, in resolution cells. Its relative error is about as large.
_NUDGE = 1e-6


class Rays(NamedTuple):
    user: np.ndarray
    """(ray,)."""
    place: np.ndarray
    """(ray, 3) azimuth and elevation in degrees, and delay in taps."""
    energy: np.ndarray
    """(ray,) the mean energy in a burst, over the whole array."""

    @classmethod
    def none(cls) -> Self:
        return cls(np.zeros(0, int), np.zeros((0, 3)), np.zeros(0))

    def take(self, which: np.ndarray | slice) -> "Rays":
        return Rays(*(each[which] for each in self))

    def joined(self, other: "Rays") -> "Rays":
        return Rays(*map(np.concatenate, zip(self, other, strict=True)))


class Sector(NamedTuple):
    """The directions that the system searches."""

    first_deg: float
    width_deg: float
    elevation_deg: tuple[float, float]

    def holds(self, place: np.ndarray, margin: np.ndarray | None = None) -> np.ndarray:
        """(ray,) whether each place is within the sector, widened by `margin` (3,)."""
        across, up, _ = np.zeros(3) if margin is None else margin
        low, high = self.elevation_deg
        within = (place[:, AZIMUTH] - self.first_deg + across) % 360 <= self.width_deg + 2 * across
        return within & (low - up <= place[:, ELEVATION]) & (place[:, ELEVATION] <= high + up)


@dataclass(frozen=True)
class RayModel:
    array: Array
    sector: Sector
    sounding: Sounding
    length: int
    rolloff: float

    @property
    def angle_axes(self) -> list[int]:
        """The angles that are fitted. Elevation is, only where the system searches it."""
        low, high = self.sector.elevation_deg
        return [AZIMUTH, ELEVATION] if low < high else [AZIMUTH]

    @property
    def cell(self) -> np.ndarray:
        """(3,) the least resolution in azimuth, elevation and delay."""
        return np.array([*self.array.beamwidth_deg, 1.0])

    @property
    def limits(self) -> np.ndarray:
        """(2, 3) the least and the greatest place: all that the array can see, within the sector or not."""
        facing, (first, width, (low, high)) = self.array.broadside_deg, self.sector
        middle, half = first + width / 2, 180.0
        if facing is not None:
            # Of the two sides, which the array cannot tell apart, the one that is searched.
            facing = middle + float((facing - middle + 90) % 180 - 90)
            if abs(facing - middle) + width / 2 <= 90 + 1e-6:
                middle, half = facing, 90.0
        if low < high:
            mirrored = not self.array.has_height
            low, high = (0 if mirrored and low >= 0 else -90), (0 if mirrored and high <= 0 else 90)
        return np.array([[middle - half, low, -0.5], [middle + half, high, self.sounding.taps - 0.5]])

    def confined(self, place: np.ndarray) -> np.ndarray:
        low, high = self.limits
        place = place.copy()
        if high[AZIMUTH] - low[AZIMUTH] >= 360:
            place[:, AZIMUTH] = low[AZIMUTH] + (place[:, AZIMUTH] - low[AZIMUTH]) % 360
        return np.clip(place, low, high)

    def responses(self, place: np.ndarray) -> np.ndarray:
        """(ray, polarization, antenna)."""
        return self.array.response(place[:, AZIMUTH], place[:, ELEVATION])

    def responses_and_slopes(self, place: np.ndarray) -> np.ndarray:
        """(1 + angle axis, ray, polarization, antenna) the responses, then their change for one degree."""
        nudges = np.diag(_NUDGE * self.cell)
        at = self.responses(place)
        moved = (self.responses(place + nudges[axis]) for axis in self.angle_axes)
        return np.stack([at, *(_slope(at, each, nudges[n, n]) for n, each in enumerate(moved))])

    def waveforms(self, user: int, delays: np.ndarray) -> np.ndarray:
        """(delay, time) of unit norm, on the samples of the user's slot."""
        waveforms = self.sounding.slot_waveforms(user, delays, self.length, self.rolloff)
        return waveforms / np.maximum(np.linalg.norm(waveforms, axis=1, keepdims=True), 1e-150)

    def waveforms_and_slopes(self, users: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """(2, ray, time) the waveforms of rays of one slot, then their change for one tap."""
        both = None
        for user in np.unique(users):
            own = users == user
            pair = self.waveforms(user, np.concatenate([delays[own], delays[own] + _DELAY_NUDGE]))
            if both is None:
                both = np.empty((2, len(users), pair.shape[1]), complex)
            both[:, own] = pair.reshape(2, -1, pair.shape[1])
        assert both is not None
        both[1] = _slope(both[0], both[1], _DELAY_NUDGE)
        return both

    def burst_energy(self, rays: Rays) -> np.ndarray:
        """(ray,) the energy in a burst of each ray at unit power."""
        energy = np.empty(len(rays.user))
        for user in np.unique(rays.user):
            own = rays.user == user
            waveforms = self.sounding.slot_waveforms(user, rays.place[own, DELAY], self.length, self.rolloff)
            energy[own] = np.sum(np.abs(waveforms) ** 2, axis=1)
        return energy


# Larger than for the angles, since a sounding may compute its waveforms in single precision.
_DELAY_NUDGE = 1e-3


def _slope(at: np.ndarray, moved: np.ndarray, nudge: float) -> np.ndarray:
    """The derivative of unit vectors, less its part along them: a gain takes that up."""
    slope = (moved - at) / nudge
    return slope - at * np.sum(at.conj() * slope, axis=-1, keepdims=True)


def offsets(place: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """(..., 3) from `origin` to `place`, the short way round in azimuth."""
    apart = place - origin
    apart[..., AZIMUTH] = wrapped(apart[..., AZIMUTH])
    return apart


def squared(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2
