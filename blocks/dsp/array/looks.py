"""The look directions: a grid of azimuths by elevations, listed sub-sector by sub-sector.

A sub-sector is a rectangle of the grid. Its analog beams are the leading eigenvectors of the integral of
a a^H over it and over both polarisations: the paper's design, for any array.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.array.geometry import Angles, Array, direction, wrapped
from scattermap.blocks.dsp.array.search import split

MAX_LOOKS = 16384
STEPS_PER_BEAMWIDTH = 4
"""Half a step off in both angles, a ray then keeps 90% of its power: sinc(1/8)^4."""
WIDEST_STEP_DEG = (1.0, 4.0)
"""For a small array, in one row and in several, so that its map is still a picture."""
FLAT_REACH_DEG = 75.0
"""A flat array searches this far from broadside. That is 97% of the sines, without the endfire ambiguity."""
ELEVATION_REACH_DEG = 45.0
"""A mast sees below this only the users that are nearer to it than it is high."""
ALIAS = 0.9
"""Two separate directions whose responses correlate this well are taken for ambiguous."""
COVERAGE = 0.9
"""The share of any look's power that its own sub-sector holds. Its neighbours see most of the rest."""
FEW_BEAMS = 4
FEW_BEAMS_COVERAGE = 0.5
"""With fewer beams for each polarisation, sub-sectors meet at half power, as a codebook's beams do."""


class Grid(NamedTuple):
    """`columns` azimuths from `first_deg`, short of the sector's end, by `rows` elevations, ends included."""

    first_deg: float
    sector_deg: float
    columns: int
    elevation_deg: tuple[float, float]
    rows: int

    @property
    def azimuths_deg(self) -> np.ndarray:
        return self.first_deg + self.steps_deg[0] * np.arange(self.columns)

    @property
    def elevations_deg(self) -> np.ndarray:
        low, high = self.elevation_deg
        return np.linspace(low, high, self.rows) if self.rows > 1 else np.array([(low + high) / 2])

    @property
    def steps_deg(self) -> tuple[float, float]:
        low, high = self.elevation_deg
        return self.sector_deg / self.columns, (high - low) / max(self.rows - 1, 1)

    @property
    def all_round(self) -> bool:
        return self.sector_deg == 360


class Tile(NamedTuple):
    columns: range
    rows: range


@dataclass(frozen=True)
class Looks:
    grid: Grid
    tiles: tuple[Tile, ...]
    """The sub-sectors."""

    @cached_property
    def cells(self) -> np.ndarray:
        """(angle, 2) each look's (column, row) in the grid."""
        return np.concatenate(
            [np.stack(np.meshgrid(*tile, indexing="ij"), axis=-1).reshape(-1, 2) for tile in self.tiles]
        )

    @cached_property
    def index(self) -> np.ndarray:
        """(row, column) the look at each place, so that `values[..., index]` is an image."""
        index = np.empty((self.grid.rows, self.grid.columns), int)
        index[self.cells[:, 1], self.cells[:, 0]] = np.arange(index.size)
        return index

    @cached_property
    def azimuths_deg(self) -> np.ndarray:
        return self.grid.azimuths_deg[self.cells[:, 0]]

    @cached_property
    def elevations_deg(self) -> np.ndarray:
        return self.grid.elevations_deg[self.cells[:, 1]]

    @cached_property
    def edges(self) -> np.ndarray:
        return np.cumsum([0, *(len(tile.columns) * len(tile.rows) for tile in self.tiles)])

    @cached_property
    def neighbours(self) -> np.ndarray:
        """(angle, 2) the looks to the left and right, then (angle, 8) those below, above and diagonal."""
        steps = np.array([(-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, -1), (-1, 1), (1, 1)])
        places = self.cells[:, None] + steps[: 8 if self.grid.rows > 1 else 2]
        return self._at(places[..., 0], places[..., 1])

    def nearest(self, azimuth_deg: Angles, elevation_deg: Angles = 0.0) -> np.ndarray:
        """(...) the nearest look; -1 more than a step outside the grid. One row takes any elevation."""
        grid, (across, up) = self.grid, self.grid.steps_deg
        middle = grid.first_deg + grid.sector_deg / 2
        column = (wrapped(np.subtract(azimuth_deg, middle)) + grid.sector_deg / 2) / across
        row = np.subtract(elevation_deg, grid.elevation_deg[0]) / up if grid.rows > 1 else 0 * column

        def rounded(place: np.ndarray, count: int) -> np.ndarray:
            near = (place >= -1) & (place <= count)
            return np.where(near, np.clip(np.ceil(place - 0.5), 0, count - 1), -1).astype(int)

        column = np.rint(column).astype(int) if grid.all_round else rounded(column, grid.columns)
        return self._at(column, rounded(row, grid.rows))

    def _at(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        rows, columns = self.index.shape
        inside = (row >= 0) & (row < rows) & (self.grid.all_round | (column >= 0) & (column < columns))
        return np.where(inside, self.index[row % rows, column % columns], -1)


def usual_ranges(array: Array) -> tuple[float, float, tuple[float, float]]:
    """The first azimuth, the sector and the elevations within which `array` tells directions apart."""
    facing = array.broadside_deg
    if array.is_measured:
        azimuths, elevations = array.azimuths_deg, array.elevations_deg  # type: ignore[attr-defined]
        first, sector = (-180.0, 360.0) if facing is None else (azimuths[0], np.ptp(azimuths))
        return float(first), float(sector), (float(elevations[0]), float(elevations[-1]))
    up = min(ELEVATION_REACH_DEG, _unambiguous_deg(array.positions[:, 2])) if array.has_height else 0.0
    elevations = (0.0 - up, up)
    if facing is None:
        return -180.0, 360.0, elevations
    if array.beamwidth_deg[0] == 360:
        return 0.0, 1.0, elevations
    reach = min(FLAT_REACH_DEG, _unambiguous_deg(array.positions @ direction(facing + 90)))
    return facing - reach, 2 * reach, elevations


def _unambiguous_deg(places: np.ndarray) -> float:
    """How far from broadside, in whole degrees, elements at `places` on an axis have no grating lobe."""
    places = np.unique(places.round(6))
    # Eight points on each lobe find its top within 1%.
    shifts = np.linspace(0, 2, max(int(16 * np.ptp(places)), 2048))
    pattern = np.abs(sum(np.exp(2j * np.pi * shifts * each) for each in places)) / len(places)
    tops = np.flatnonzero((pattern[1:-1] >= np.maximum(pattern[:-2], pattern[2:])) & (pattern[1:-1] > ALIAS))
    if not len(tops):
        return 90.0
    return max(float(np.floor(np.rad2deg(np.arcsin(shifts[tops[0] + 1] / 2)) + 0.1)), 1.0)


def usual_shape(array: Array, sector_deg: float, height_deg: float) -> tuple[int, int]:
    """The (columns, rows) that follow the array's resolution."""
    widest = WIDEST_STEP_DEG[height_deg > 0]
    across, up = (min(width / STEPS_PER_BEAMWIDTH, widest) for width in array.beamwidth_deg)
    columns, rows = int(np.ceil(sector_deg / across)), 1 + int(np.ceil(height_deg / up))
    if columns * rows > MAX_LOOKS:
        rows = max(int(rows * np.sqrt(MAX_LOOKS / (columns * rows))), min(rows, 2))
        columns = MAX_LOOKS // rows
    return max(columns, 2 // rows), rows


def tile(array: Array, grid: Grid, count: int) -> tuple[Tile, ...]:
    """`count` sub-sectors in bands of elevation, about equal and square in beamwidths."""
    azimuths, elevations = grid.azimuths_deg, grid.elevations_deg
    level = elevations[np.abs(elevations).argmin()]
    across = _distances(array.steering(azimuths, level))
    up = _distances(array.steering(azimuths[len(azimuths) // 2], elevations))
    bands = round(np.sqrt(count * up[-1] / across[-1]))
    bands = int(np.clip(bands, -(-count // grid.columns), min(grid.rows, count)))
    return tuple(
        Tile(columns, rows)
        for rows, parts in zip(_runs(up, bands), np.diff(split(count, bands)), strict=True)
        for columns in _runs(across, parts)
    )


def _distances(responses: np.ndarray) -> np.ndarray:
    """(look,) the angle through which the response has turned, up to each look of a row or a column."""
    steps = np.arccos(np.minimum(np.abs(np.sum(responses[1:] * responses[:-1].conj(), axis=1)), 1))
    return np.cumsum(np.append(steps[:1] if len(steps) else 0, steps) + 1e-6)


def _runs(distances: np.ndarray, count: int) -> list[range]:
    """`count` runs of about equal distance, none empty."""
    order = np.arange(count + 1)
    cuts = np.searchsorted(distances, distances[-1] * order / count + distances[0] / 2)
    cuts[0], cuts[-1] = 0, len(distances)
    cuts = np.minimum(np.maximum.accumulate(cuts - order), len(distances) - count) + order
    return [range(start, stop) for start, stop in pairwise(cuts)]


def tile_responses(array: Array, grid: Grid, part: Tile, chains: int) -> np.ndarray:
    """(direction, polarization, antenna) at even steps over a sub-sector, out to its cells' edges."""
    # Several times as many directions as beams, so that the sum stands for the integral.
    points = max(32, 2 * chains) if grid.rows == 1 else max(7, int(2 * np.sqrt(chains)))
    across, up = grid.steps_deg
    azimuths = grid.first_deg + across * (np.linspace(part.columns.start, part.columns.stop, points) - 0.5)
    elevations = grid.elevations_deg
    if grid.rows > 1:
        elevations = elevations[0] + up * (np.linspace(part.rows.start, part.rows.stop, points) - 0.5)
    return array.response(azimuths[:, None], elevations).reshape(-1, array.polarizations, array.antennas)


def leading_beams(responses: np.ndarray, chains: int) -> np.ndarray:
    """(antenna, chain) the orthonormal beams that hold most of `responses` (..., antenna)."""
    return np.linalg.svd(responses.reshape(-1, responses.shape[-1]).T, full_matrices=False)[0][:, :chains]


def fewest_tiles(array: Array, grid: Grid, chains: int) -> tuple[Tile, ...]:
    """The fewest sub-sectors that reach `COVERAGE`; one for each look at most."""
    wanted = COVERAGE if chains >= FEW_BEAMS * array.polarizations else FEW_BEAMS_COVERAGE
    looks = grid.columns * grid.rows

    def holds(part: Tile) -> bool:
        responses = tile_responses(array, grid, part, chains)
        seen = responses @ leading_beams(responses, chains).conj()
        return bool(np.sum(np.abs(seen) ** 2, axis=2).min() >= wanted)

    def covers(count: int) -> bool:
        tiles = sorted(tile(array, grid, count), key=lambda each: -len(each.columns) * len(each.rows))
        # The sub-sectors are alike by design, so a dozen stand for all.
        return all(map(holds, tiles[:: -(-count // 12)]))

    most = 1
    while most < looks and not covers(most):
        most = min(2 * most, looks)
    counts = range(most // 2 + 1, most)
    return tile(array, grid, counts.start + bisect_left(counts, True, key=covers))
