"""The fit's grid of directions, for any array: a flat list, evenly spaced in beamwidths.

Two close directions d and d' have |a^H a'|^2 = 1 - (2 pi)^2 var(p . (d - d')), for the antennas' positions p.
So a direction is given the place sqrt(12 cov(p)) d. On a uniform line the distance D between two places is
then in beamwidths and the main lobe is sinc(D)^2, and on any other array that holds to second order (Van
Trees, Optimum Array Processing, chapters 2 and 4).

The grid reaches past the searched sector, since paths from there leak into it.
"""

from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.array.geometry import Array, direction, wrapped
from scattermap.blocks.dsp.array.looks import ALIAS, Looks
from scattermap.blocks.dsp.numerics.compiled import kernel
from scattermap.blocks.dsp.rays.grid import FEWEST_DIRECTIONS, STEPS_PER_BEAMWIDTH, line_count

# The points on which a row's or a column's length is measured: every half degree, or closer.
_ARC_POINTS = 721
# Responses are made for this many directions at a time, to bound the memory.
_CHUNK = 1024


class Neighbourhoods(NamedTuple):
    """Centre c has the directions members[starts[c]:starts[c + 1]], at those distances in beamwidths."""

    starts: np.ndarray
    members: np.ndarray
    distance: np.ndarray


class Directions(NamedTuple):
    array: Array
    azimuth_deg: np.ndarray
    elevation_deg: np.ndarray
    label: np.ndarray
    """(direction,) its number before any were left out. On a line, g of exp(+j 2 pi n g / `line_count`)."""
    places: np.ndarray
    """(direction, 3) in beamwidths."""
    step: float
    """Between adjacent places."""
    dimensions: int
    """1 for a row of azimuths; 2 with elevations."""

    @classmethod
    def of(cls, array: Array, looks: Looks) -> Self:
        grid = looks.grid
        if array.spacing is not None:
            azimuths, label, places = _line(array, grid.first_deg + grid.sector_deg / 2)
            return cls(array, azimuths, 0 * azimuths, label, places, array.antennas / line_count(array), 1)
        dimensions = 2 if grid.rows > 1 and grid.columns > 1 else 1
        step = 1 / STEPS_PER_BEAMWIDTH
        count = len(_lattice(array, looks, step)[0])
        step *= min(count / FEWEST_DIRECTIONS[dimensions], 1) ** (1 / dimensions)
        azimuths, elevations = _lattice(array, looks, step)
        places = places_of(array, azimuths, elevations)
        whole = cls(array, azimuths, elevations, np.arange(len(places)), places, step, dimensions)
        return whole.take(~whole._aliases(looks.nearest(azimuths, elevations) >= 0))

    @property
    def period(self) -> float:
        """A line's response repeats after this many beamwidths along the first axis. Others get 0."""
        return float(self.array.antennas) if self.array.is_line else 0.0

    def take(self, which: np.ndarray) -> Self:
        rows = ("azimuth_deg", "elevation_deg", "label", "places")
        return self._replace(**{name: getattr(self, name)[which] for name in rows})

    def behind(self, bases: np.ndarray) -> np.ndarray:
        """(basis, direction, polarization, d) the responses behind `bases` (basis, antenna, d)."""
        count, antennas, size = bases.shape
        bases = bases.conj().astype(np.complex64)
        if self.array.is_line:
            spectra = np.fft.ifft(bases * antennas**-0.5, line_count(self.array), axis=1, norm="forward")
            return spectra[:, self.label, None]
        side_by_side = bases.swapaxes(0, 1).reshape(antennas, -1)
        seen = np.empty((count, len(self.label), self.array.polarizations, size), np.complex64)
        for start in range(0, len(self.label), _CHUNK):
            part = slice(start, start + _CHUNK)
            responses = self.array.response(self.azimuth_deg[part], self.elevation_deg[part])
            product = responses.astype(np.complex64).reshape(-1, antennas) @ side_by_side
            seen[:, part] = product.reshape(len(responses), -1, count, size).transpose(2, 0, 1, 3)
        return seen

    def around(self, centres: np.ndarray, radii: np.ndarray | float) -> Neighbourhoods:
        """The directions within `radii` of `centres` (centre, 3), which are places."""
        return Neighbourhoods(*_within(self.places, self.period, centres, radii + np.zeros(len(centres))))

    def _aliases(self, inside: np.ndarray) -> np.ndarray:
        """(direction,) True for a grating lobe of one `inside` the sector, which would take its rays."""
        found, outside = np.zeros(len(inside), bool), np.flatnonzero(~inside)
        if not inside.any():
            return found
        own = self.array.steering(self.azimuth_deg[inside], self.elevation_deg[inside]).astype(np.complex64)
        for part in np.array_split(outside, 1 + len(outside) // _CHUNK):
            others = self.array.steering(self.azimuth_deg[part], self.elevation_deg[part])
            likeness = np.abs(others.conj().astype(np.complex64) @ own.T)
            apart = self.places[part] - self.places[inside][likeness.argmax(axis=1)]
            found[part] = (likeness.max(axis=1) > ALIAS) & (np.linalg.norm(apart, axis=1) > 1)
        return found


def places_of(array: Array, azimuth_deg: np.ndarray, elevation_deg: np.ndarray | float) -> np.ndarray:
    """(..., 3) in beamwidths. A line's are on the first axis."""
    towards = direction(azimuth_deg, elevation_deg)
    if array.spacing is not None:
        return towards[..., 1:2] * [array.antennas * array.spacing, 0, 0]
    if array.is_measured:
        across, up = np.deg2rad(array.beamwidth_deg)
        return towards / [across, across, up]
    variances, axes = np.linalg.eigh(np.cov(array.positions.T, bias=True))
    return towards @ (axes * np.sqrt(12 * variances.clip(0)))


def _line(array: Array, centre_deg: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The azimuths, labels and places of an FFT's bins. Each is its alias nearest to the sector."""
    count, spacing = line_count(array), array.spacing or 0
    label = np.flatnonzero(np.abs(np.fft.fftfreq(count)) <= spacing + 1 / count)
    cycles = np.fft.fftfreq(count)[label]
    nearest = cycles + np.rint(spacing * np.sin(np.deg2rad(centre_deg)) - cycles)
    sines = np.where(np.abs(nearest) <= spacing, nearest, cycles) / spacing
    return np.rad2deg(np.arcsin(sines.clip(-1, 1))), label, np.outer(nearest, [array.antennas, 0, 0])


def _lattice(array: Array, looks: Looks, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The azimuths and elevations of rows that are `step` apart, as are the directions in each."""
    azimuths, elevations = _reach(array, looks)
    if len(elevations) > 1:
        places = places_of(array, azimuths[:: _ARC_POINTS // 24, None], elevations)
        speeds = np.linalg.norm(np.diff(places, axis=1), axis=2)
        # On a flat array a move that is not the shortest also runs along the rows.
        across = speeds.max(axis=0) if array.broadside_deg is None else speeds.min(axis=0)
        elevations = _evenly(elevations, across, step)
    rows = []
    for elevation in elevations:
        speeds = np.linalg.norm(np.diff(places_of(array, azimuths, elevation), axis=0), axis=1)
        row = _evenly(azimuths, speeds, step)
        rows.append(row[:-1] if np.ptp(row) == 360 else row)
    return wrapped(np.concatenate(rows)), np.repeat(elevations, [len(row) for row in rows])


def _reach(array: Array, looks: Looks) -> tuple[np.ndarray, np.ndarray]:
    """Fine azimuths and elevations over all that the array tells apart, on the side of the sector."""
    grid, facing = looks.grid, array.broadside_deg
    low, high = -90.0, 90.0
    if facing is None:
        first, last = -180.0, 180.0
    elif array.is_measured:
        first, last = array.azimuths_deg[[0, -1]]  # type: ignore[attr-defined]
    else:
        is_behind = bool(abs(wrapped(grid.first_deg + grid.sector_deg / 2 - facing)) > 90)
        first, last = facing - 90 + 180 * is_behind, facing + 90 + 180 * is_behind
    if array.is_measured:
        low, high = array.elevations_deg[[0, -1]]  # type: ignore[attr-defined]
    elif not array.has_height:
        low, high = (0.0, high) if sum(grid.elevation_deg) >= 0 else (low, 0.0)
    elevations = np.linspace(low, high, _ARC_POINTS) if grid.rows > 1 else grid.elevations_deg
    return np.linspace(first, last, _ARC_POINTS), elevations


def _evenly(angles: np.ndarray, lengths: np.ndarray, step: float) -> np.ndarray:
    """Angles at most `step` apart on an arc, ends included, where `lengths` lie between the fine `angles`."""
    along = np.append(0, lengths.cumsum())
    if along[-1] < step / 2:
        return angles[[len(angles) // 2]]
    return np.interp(np.linspace(0, along[-1], int(np.ceil(along[-1] / step)) + 1), along, angles)


@kernel
def squared_distance(places: np.ndarray, row: int, x: float, y: float, z: float, period: float) -> float:
    """From `places[row]` to (x, y, z)."""
    along = places[row, 0] - x
    if period:
        along -= period * np.rint(along / period)
    return along**2 + (places[row, 1] - y) ** 2 + (places[row, 2] - z) ** 2


@kernel
def _within(
    places: np.ndarray, period: float, centres: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts = np.zeros(len(centres) + 1, np.int64)
    members, distance = np.zeros(0, np.int64), np.zeros(0)
    # The first pass counts, and the second fills.
    for filling in (False, True):
        members, distance, count = np.zeros(starts[-1], np.int64), np.zeros(starts[-1]), 0
        for c in range(len(centres)):
            for row in range(len(places)):
                square = squared_distance(places, row, centres[c, 0], centres[c, 1], centres[c, 2], period)
                if square <= radii[c] ** 2:
                    if filling:
                        members[count], distance[count] = row, np.sqrt(square)
                    count += 1
            starts[c + 1] = count
    return starts, members, distance
