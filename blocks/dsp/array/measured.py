"""An array that is known by its measured responses, with cubic splines between the measured angles.

A turntable gives each angle an arbitrary common phase. So each response is first turned to agree best with
its neighbour, which leaves the slowest variation that the array allows, and only then interpolated.
"""

from functools import cached_property

import numpy as np

from scattermap.blocks.dsp.array.geometry import Angles, Array, width_deg


class MeasuredArray(Array):
    """`responses` is (azimuth, elevation, antenna), on ascending angles. Past them, the last one holds."""

    is_measured = True

    def __init__(self, azimuths_deg: np.ndarray, elevations_deg: np.ndarray, responses: np.ndarray) -> None:
        super().__init__(np.zeros((responses.shape[2], 3)))
        self.spacing = None
        self.azimuths_deg, self.elevations_deg = azimuths_deg, elevations_deg
        gap = azimuths_deg[0] + 360 - azimuths_deg[-1]
        self.all_round = bool(gap <= 1.5 * np.diff(azimuths_deg).max())
        """The table closes the circle, with no wider a gap than it has elsewhere."""
        power = np.sum(np.abs(responses) ** 2, axis=2, keepdims=True)
        self._table = np.asarray(responses / np.sqrt(power.max()), complex)
        self._unit = responses / np.sqrt(power)

    def likeness(self, axis: int) -> np.ndarray:
        """|a^H b| of the unit-norm responses at adjacent azimuths (axis 0) or elevations (axis 1)."""
        unit = np.moveaxis(self._unit, axis, 0)
        return np.abs(np.sum(unit[1:] * unit[:-1].conj(), axis=2))

    @cached_property
    def _spline(self) -> "object":
        from scipy.interpolate import NdBSpline, make_interp_spline

        azimuths, table = self.azimuths_deg, self._table
        if self.all_round:
            # Three more angles on each side carry the spline smoothly across the seam.
            turns, rows = np.divmod(np.arange(-3, len(azimuths) + 4), len(azimuths))
            azimuths, table = azimuths[rows] + 360 * turns, table[rows]
        middle = table.shape[1] // 2
        table = _aligned(table.swapaxes(0, 1)).swapaxes(0, 1)
        table = table * _turns(table[:, middle])[:, None, None]
        along = make_interp_spline(azimuths, table, min(3, len(azimuths) - 1))
        if len(self.elevations_deg) == 1:
            return NdBSpline((along.t,), np.ascontiguousarray(along.c[:, 0]), along.k)
        degree = min(3, len(self.elevations_deg) - 1)
        both = make_interp_spline(self.elevations_deg, along.c.swapaxes(0, 1), degree)
        return NdBSpline((along.t, both.t), np.ascontiguousarray(both.c.swapaxes(0, 1)), (along.k, degree))

    def _at(self, azimuth_deg: Angles, elevation_deg: Angles) -> np.ndarray:
        azimuth, elevation = np.broadcast_arrays(azimuth_deg, elevation_deg)
        first, last = self.azimuths_deg[[0, -1]]
        if self.all_round:
            azimuth = first + (azimuth - first) % 360
        else:
            start = (first + last) / 2 - 180
            azimuth = np.clip(start + (azimuth - start) % 360, first, last)
        points = np.stack([azimuth, np.clip(elevation, *self.elevations_deg[[0, -1]])], axis=-1)
        if not azimuth.size:
            return np.zeros((*azimuth.shape, self.antennas), complex)
        return self._spline(points if self.has_height else points[..., :1])  # type: ignore[operator]

    def phases(self, azimuth_deg: Angles, elevation_deg: Angles = 0.0) -> np.ndarray:
        """(..., antenna) the measured response, with a mean power of 1."""
        values = self._at(azimuth_deg, elevation_deg)
        return values * (np.sqrt(self.antennas) / np.linalg.norm(values, axis=-1, keepdims=True))

    def gain(self, azimuth_deg: Angles, elevation_deg: Angles = 0.0) -> np.ndarray:
        """(...) the received power, over that of the table's strongest direction."""
        return np.sum(np.abs(self._at(azimuth_deg, elevation_deg)) ** 2, axis=-1)

    @cached_property
    def broadside_deg(self) -> float | None:
        return None if self.all_round else float(self.azimuths_deg[[0, -1]].mean())

    @property
    def has_height(self) -> bool:
        return len(self.elevations_deg) > 1

    @cached_property
    def beamwidth_deg(self) -> tuple[float, float]:
        """From how fast the responses part: 1 - |a^H b|^2 = (2 pi step)^2 variance, for small steps."""

        def variance(axis: int, angles_deg: np.ndarray) -> float:
            parting = -2 * np.log(np.clip(self.likeness(axis), 1e-9, 1))
            each = parting / (2 * np.pi * np.deg2rad(np.diff(angles_deg)))[:, None] ** 2
            # The upper quartile, since the largest may be noise in a null of the elements.
            return float(np.quantile(each, 0.75)) if each.size else 0.0

        return width_deg(variance(0, self.azimuths_deg), 360), width_deg(
            variance(1, self.elevations_deg), 180
        )

    @cached_property
    def _key(self) -> tuple[object, ...]:
        return self.azimuths_deg.tobytes(), self.elevations_deg.tobytes(), self._table.tobytes()

    def __str__(self) -> str:
        return f"{self.antennas} antennas, measured in {self._table[..., 0].size} directions"


def _turns(rows: np.ndarray) -> np.ndarray:
    """(step, ...) the phasors that bring each of `rows` (step, ..., antenna) in phase with the one before."""
    steps = np.angle(np.sum(rows[1:].conj() * rows[:-1], axis=-1))
    phase = np.concatenate([np.zeros((1, *steps.shape[1:])), np.cumsum(steps, axis=0)])
    return np.exp(1j * (phase - phase[len(phase) // 2]))


def _aligned(rows: np.ndarray) -> np.ndarray:
    return rows * _turns(rows)[..., None]
