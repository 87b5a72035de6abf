"""An antenna array, and its response to a plane wave.

    a_n = sqrt(G(d)) (E_theta cos(slant_n) + E_phi sin(slant_n)) exp(+j 2 pi p_n . d)
    d = (cos el cos az, cos el sin az, sin el)

p_n is port n's position in wavelengths: x is boresight and z is up. The slanted ports and the element
pattern G are those of 3GPP TR 38.901, section 7.3 (polarisation model 2, and Table 7.3-1).
"""

from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np

from scattermap.blocks.dsp.array.steering import steering

Angles: TypeAlias = np.ndarray | float
Element: TypeAlias = Literal["isotropic", "38.901"]

LIGHT_MPS = 299_792_458.0
SAME_PLACE = 1e-3
"""Wavelengths. Positions that agree this well differ in phase by under 0.4 degrees."""
# Wavelengths, rms. With less depth than this, a direction and its mirror image correlate by over 0.97.
_FLAT = 0.02
# TR 38.901, Table 7.3-1.
_HALF_POWER_WIDTH_DEG = 65.0
_FRONT_TO_BACK_DB = 30.0
_PEAK_GAIN_DBI = 8.0


def direction(azimuth_deg: Angles, elevation_deg: Angles = 0.0) -> np.ndarray:
    """(..., 3) the unit vector towards the source."""
    azimuth, elevation = np.broadcast_arrays(np.deg2rad(azimuth_deg), np.deg2rad(elevation_deg))
    level = np.cos(elevation)
    return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], axis=-1)


def wrapped(azimuth_deg: Angles) -> np.ndarray:
    """The same azimuths, from -180 up to 180."""
    return (np.asarray(azimuth_deg) + 180) % 360 - 180


class Array:
    """Ports at known places. Arrays with the same contents are equal, so they can key a cache."""

    is_measured = False
    """The responses come from a table, and `positions` are all zero."""

    def __init__(
        self, positions: np.ndarray, slant_deg: np.ndarray | None = None, element: Element = "isotropic"
    ) -> None:
        self.positions = np.array(positions, float)
        """(antenna, 3) in wavelengths."""
        self.antennas = len(self.positions)
        self.slant_deg = np.zeros(self.antennas) if slant_deg is None else np.array(slant_deg, float)
        """(antenna,) each port's polarisation, from vertical."""
        self.element = element
        slant = np.deg2rad(self.slant_deg)
        self.port_weights = _orthonormal_rows(np.stack([np.cos(slant), np.sin(slant)]))
        """(polarization, antenna) real orthonormal rows: `response` is these times the phases."""
        self.polarizations = len(self.port_weights)
        self.spacing = _line_spacing(self.positions) if not np.ptp(self.slant_deg) else None
        """The spacing of a uniform line along +y, in wavelengths; None for any other array."""
        if self.spacing is not None:
            # The line's phase is counted from its first antenna.
            self.positions = np.outer(np.arange(self.antennas), [0, self.spacing, 0])
            self.port_weights = np.abs(self.port_weights)

    @classmethod
    def line(cls, antennas: int, spacing: float = 0.5, element: Element = "isotropic") -> Self:
        line = cls(np.outer(np.arange(antennas), [0, spacing, 0]), element=element)
        line.spacing = spacing
        return line

    @classmethod
    def panel(
        cls,
        rows: int,
        columns: int,
        slants_deg: tuple[float, ...] = (0.0,),
        spacing: tuple[float, float] = (0.5, 0.5),
        element: Element = "isotropic",
    ) -> Self:
        """Ports run down each column, from the least y, for each slant in turn, as in Sionna.

        `spacing` is (horizontal, vertical).
        """
        column, row = np.divmod(np.arange(rows * columns), rows)
        y, z = spacing[0] * (column - (columns - 1) / 2), spacing[1] * ((rows - 1) / 2 - row)
        places = np.column_stack([np.zeros(len(y)), y, z])
        return cls(np.tile(places, (len(slants_deg), 1)), np.repeat(slants_deg, len(y)), element)

    @classmethod
    def circle(cls, antennas: int, radius: float, element: Element = "isotropic") -> Self:
        """A level circle. Antenna n stands at the azimuth 360 n / N."""
        return cls(radius * direction(360 * np.arange(antennas) / antennas), element=element)

    @property
    def is_line(self) -> bool:
        """A uniform line along +y with one polarisation, whose covariances are Toeplitz."""
        return self.spacing is not None

    def response(self, azimuth_deg: Angles, elevation_deg: Angles = 0.0) -> np.ndarray:
        """(..., polarization, antenna) orthonormal rows. A ray's response is some mix of them."""
        if self.spacing is not None:
            return self.steering(azimuth_deg, elevation_deg)[..., None, :]
        return self.phases(azimuth_deg, elevation_deg)[..., None, :] * self.port_weights

    def steering(self, azimuth_deg: Angles, elevation_deg: Angles = 0.0) -> np.ndarray:
        """(..., antenna) the first row of `response`: with two polarisations, that of a vertical wave."""
        if self.spacing is not None:
            return steering(azimuth_deg, self.antennas, self.spacing * np.cos(np.deg2rad(elevation_deg)))
        return self.phases(azimuth_deg, elevation_deg) * self.port_weights[0]

    def phases(self, azimuth_deg: Angles, elevation_deg: Angles = 0.0) -> np.ndarray:
        """(..., antenna) exp(+j 2 pi p . d)."""
        return np.exp(2j * np.pi * (direction(azimuth_deg, elevation_deg) @ self.positions.T))

    def gain(self, azimuth_deg: Angles, elevation_deg: Angles = 0.0) -> np.ndarray:
        """(...) one element's power gain, over an isotropic one's."""
        azimuth, elevation = np.broadcast_arrays(wrapped(azimuth_deg), elevation_deg)
        if self.element == "isotropic":
            return np.ones(azimuth.shape)
        loss_db = 12 * (azimuth**2 + elevation**2) / _HALF_POWER_WIDTH_DEG**2
        return 10 ** ((_PEAK_GAIN_DBI - np.minimum(loss_db, _FRONT_TO_BACK_DB)) / 10)

    def polarized(self, slant_deg: Angles) -> np.ndarray:
        """(..., polarization) the mix of `response`'s rows for a wave that is linear at `slant_deg`.

        Its square norm is the share of the wave's power that a port takes, on average.
        """
        picked = np.cos(np.deg2rad(np.subtract.outer(slant_deg, self.slant_deg)))
        return picked @ self.port_weights.T / np.sqrt(self.antennas)

    @cached_property
    def broadside_deg(self) -> float | None:
        """The azimuth that the array faces if, seen from above, it is a line; None if it sees all round.

        Such an array cannot tell a direction from its mirror image behind.
        """
        level = self.positions[:, :2] - self.positions[:, :2].mean(axis=0)
        spread, axes = np.linalg.eigh(level.T @ level / self.antennas)
        if spread[0] > _FLAT**2:
            return None
        if spread[1] < SAME_PLACE**2:
            return 0.0
        facing = round(float(np.rad2deg(np.arctan2(axes[1, 0], axes[0, 0]))), 6)
        return 90 - (90 - facing) % 180

    @property
    def has_height(self) -> bool:
        """Whether the array extends in z, so that it tells above from below."""
        return bool(self.positions[:, 2].std() > _FLAT)

    @cached_property
    def beamwidth_deg(self) -> tuple[float, float]:
        """(azimuth, elevation) from a beam's peak to its first null where that is least; at most (360, 180).

        It is 1 / L radians for the uniform aperture of L wavelengths that has the same variance, L^2 / 12.
        A level array resolves elevation only far from the horizon, and is given its azimuth's figure.
        """
        level = self.positions[:, :2] - self.positions[:, :2].mean(axis=0)
        across = np.linalg.eigvalsh(level.T @ level / self.antennas)[1]
        if self.has_height:
            upright = self.positions[:, 2].var()
        else:
            upright = across if self.broadside_deg is None else 0.0
        return width_deg(across, 360), width_deg(upright, 180)

    def apparent(self, azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The direction with the same response in front of a flat array, and level for a linear one."""
        facing = self.broadside_deg
        if facing is None or self.is_measured:
            return azimuth_deg, elevation_deg
        off = azimuth_deg - facing
        tilt = np.zeros_like(off) if self.has_height else elevation_deg
        folded = np.rad2deg(np.arcsin(np.sin(np.deg2rad(off)) * np.cos(np.deg2rad(tilt))))
        return np.where((np.abs(off) > 90) | (tilt != 0), facing + folded, azimuth_deg), elevation_deg - tilt

    def begins(self, other: "Array") -> bool:
        """Whether these ports are the first of `other`'s, but for a shift of all of them."""
        if self.antennas > other.antennas:
            return False
        shifts = self.positions - other.positions[: self.antennas]
        alike = self.polarizations == other.polarizations == 1 or np.allclose(
            self.slant_deg, other.slant_deg[: self.antennas]
        )
        return bool(alike and np.ptp(shifts, axis=0).max() < _FLAT)

    def tiles(self, count: int) -> np.ndarray:
        """(antenna,) the number of each port's sub-array: `count` compact ones, by polarisation first."""
        labels = np.arange(self.antennas) * count // self.antennas
        if self.is_line or self.is_measured:
            return labels
        # Rounding keeps the rows of a surveyed panel together.
        places = np.round(self.positions / _FLAT)

        def halve(ports: np.ndarray, first: int, stop: int) -> None:
            if stop - first == 1:
                labels[ports] = first
                return
            keys = places[ports].T[np.argsort(np.ptp(places[ports], axis=0), kind="stable")]
            ports = ports[np.lexsort((*keys, self.slant_deg[ports]))]
            middle = (first + stop) // 2
            cut = len(ports) * (middle - first) // (stop - first)
            halve(ports[:cut], first, middle)
            halve(ports[cut:], middle, stop)

        halve(np.arange(self.antennas), 0, count)
        return labels

    @cached_property
    def _key(self) -> tuple[object, ...]:
        return self.positions.tobytes(), self.slant_deg.tobytes(), self.element, self.spacing

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Array) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"<Array: {self}>"

    def __str__(self) -> str:
        if self.spacing is not None:
            return f"a line of {self.antennas} antennas, {self.spacing:g} wavelengths apart"
        size = " x ".join(f"{each:.3g}" for each in np.ptp(self.positions, axis=0).round(6))
        ports = "antennas" if self.polarizations == 1 else "ports in two polarisations"
        return f"{self.antennas} {ports}, over {size} wavelengths in x, y and z"


def width_deg(variance: float, most: float) -> float:
    """The beamwidth of an aperture with this variance in square wavelengths, up to `most`."""
    return min(float(np.rad2deg(1 / np.sqrt(12 * max(variance, 1e-12)))), most)


def _orthonormal_rows(pickup: np.ndarray) -> np.ndarray:
    """Gram-Schmidt, without a row that adds under a hundredth of the ports' amplitude."""
    rows: list[np.ndarray] = []
    for row in pickup:
        rest = row - sum((each @ row) * each for each in rows)
        if np.linalg.norm(rest) > 0.01 * np.sqrt(len(row)):
            rows.append(rest / np.linalg.norm(rest))
    return np.array(rows)


def _line_spacing(positions: np.ndarray) -> float | None:
    if len(positions) == 1:
        return 0.5
    spacing = float(f"{(positions[-1, 1] - positions[0, 1]) / (len(positions) - 1):.12g}")
    ideal = positions[0] + np.outer(np.arange(len(positions)), [0, spacing, 0])
    return spacing if spacing > 0 and np.abs(positions - ideal).max() <= SAME_PLACE else None
