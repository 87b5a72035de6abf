"""What an array cannot tell apart: pairs of separate directions whose responses correlate by `ALIAS`."""

from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.array.geometry import Array, wrapped
from scattermap.blocks.dsp.array.looks import ALIAS, Grid, usual_shape

PROBES = (13, 5)
"""Azimuths and elevations that are tried, out to the grid's edges, where grating lobes show first."""
_CHUNK_VALUES = 2**20
TWIN = 0.999
"""Twins differ by 0.2% of a path's power, which is less than a calibrated array's own errors."""
_TRIED_DIRECTIONS = 16
# A line's lobes lie where its spacing puts them, so a short one shows them at less cost.
_SHORT_LINE = 128
# Below this elevation a level array's sign matters little, and its own error is some degrees.
_LEVEL_DEG = 10.0


class Alias(NamedTuple):
    """Two directions, as (azimuth, elevation) in degrees."""

    first: tuple[float, float]
    second: tuple[float, float]
    correlation: float

    def __str__(self) -> str:
        level = not (self.first[1] or self.second[1])
        places = [
            f"{az:.0f}°" + ("" if level else f" at elevation {el:.0f}°")
            for az, el in (self.first, self.second)
        ]
        return f"{places[0]} and {places[1]} look alike (correlation {self.correlation:.2f})"


def worst_alias(array: Array, searched: Grid, other: Grid) -> Alias | None:
    """The most alike pair of a direction in `searched` and one in `other`, with a dip on the way between."""
    probes = _directions(searched, min(PROBES[0], searched.columns), min(PROBES[1], searched.rows))
    height = other.elevation_deg[1] - other.elevation_deg[0]
    columns, rows = usual_shape(array, other.sector_deg, height)
    rivals = _directions(other, columns if other.columns > 1 else 1, rows)
    seen = array.phases(*probes.T).conj().T / array.antennas
    parts = np.array_split(rivals, -(-len(rivals) * array.antennas // _CHUNK_VALUES))
    likeness = np.concatenate([np.abs(array.phases(*part.T) @ seen) for part in parts])
    rival, probe = np.nonzero(likeness >= ALIAS)
    order = np.argsort(-likeness[rival, probe].round(2), kind="stable")
    for pairs in np.array_split(order, max(-(-len(order) * array.antennas // _CHUNK_VALUES), 1)):
        starts, stops = probes[probe[pairs]], rivals[rival[pairs]]
        steps = np.column_stack([wrapped(stops[:, 0] - starts[:, 0]), stops[:, 1] - starts[:, 1]])
        # Halfway between a lobe and an even one lies another, so the way is tried at uneven points.
        ways = (array.phases(*(starts + share * steps).T) for share in (0.29, 0.5, 0.77))
        dip = np.min([np.abs(np.sum(way * seen.T[probe[pairs]], axis=1)) for way in ways], axis=0)
        for at in np.flatnonzero(dip < ALIAS**2)[:1]:
            return Alias(tuple(starts[at]), tuple(stops[at]), float(likeness[rival, probe][pairs[at]]))
    return None


def first_twin(array: Array, grid: Grid, directions: np.ndarray) -> Alias | None:
    """The first of `directions` (n, 2) that has a twin in `grid`: a mirror image or a grating lobe."""
    low, high = grid.elevation_deg
    if array.spacing is not None:
        if array.spacing <= 0.5:
            return None
        array = Array.line(min(array.antennas, _SHORT_LINE), array.spacing)
    inner = _inner(array, grid)
    has_lobes = worst_alias(array, inner, inner) is not None
    for azimuth, elevation in directions[:_TRIED_DIRECTIONS].tolist():
        rivals = []
        if not array.has_height and abs(elevation) > _LEVEL_DEG and low <= -elevation <= high:
            rivals.append((azimuth, -elevation))
        if has_lobes and (lobe := worst_alias(array, Grid(azimuth, 1.0, 1, (elevation, elevation), 1), grid)):
            rivals.append(_peak_near(array, grid, (azimuth, elevation), lobe.second))
        for rival in rivals:
            likeness = abs(np.vdot(array.phases(azimuth, elevation), array.phases(*rival))) / array.antennas
            is_searched = (rival[0] - grid.first_deg) % 360 <= grid.sector_deg and low <= rival[1] <= high
            if likeness >= TWIN and is_searched:
                return Alias((azimuth, elevation), rival, float(likeness))
    return None


def _peak_near(
    array: Array, grid: Grid, direction: tuple[float, float], start: tuple[float, float]
) -> tuple[float, float]:
    """The direction most like `direction`, within about a quarter of a beamwidth of `start`."""
    wanted, best = array.phases(*direction).conj(), np.array(start)
    reach = np.minimum(array.beamwidth_deg, 40.0) / 4 * [grid.columns > 1, grid.rows > 1]
    offsets = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * 2), axis=-1).reshape(-1, 2)
    for scale in (1, 1 / 4, 1 / 16):
        tried = best + scale * reach * offsets
        tried[:, 1] = tried[:, 1].clip(*grid.elevation_deg)
        best = tried[np.abs(array.phases(*tried.T) @ wanted).argmax()]
    return float(wrapped(best[0])), float(best[1])


def _inner(array: Array, grid: Grid) -> Grid:
    """`grid` without its edges, which may touch a grating lobe: half a beamwidth, or a sixth of the range."""
    low, high = grid.elevation_deg
    across = 0 if grid.all_round else min(array.beamwidth_deg[0] / 2, grid.sector_deg / 6)
    up = min(array.beamwidth_deg[1] / 2, (high - low) / 6)
    return Grid(
        grid.first_deg + across, grid.sector_deg - 2 * across, grid.columns, (low + up, high - up), grid.rows
    )


def _directions(grid: Grid, columns: int, rows: int) -> np.ndarray:
    """(direction, 2) spread evenly from the grid's first look to its last."""
    axes = (
        np.linspace(each[0], each[-1], count) if count > 1 else each[len(each) // 2 :][:1]
        for each, count in ((grid.azimuths_deg, columns), (grid.elevations_deg, rows))
    )
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)


def report(array: Array, grid: Grid) -> list[str]:
    """The array's resolution and ambiguities, in sentences."""
    across, up = array.beamwidth_deg
    resolved = [f"{across:.3g}° in azimuth"] * (across < 360) + [f"{up:.3g}° in elevation"] * array.has_height
    low, high = grid.elevation_deg
    lines = [
        f"array: {array}",
        f"resolution: {' and '.join(resolved)} at best, from a beam's peak to its first null"
        if resolved
        else "resolution: none; the array is too small to tell directions apart",
        f"search: azimuth {grid.first_deg:g}° to {grid.first_deg + grid.sector_deg:g}°"
        + (f", elevation {low:g}° to {high:g}°" if low or high else "")
        + f", in {grid.columns * grid.rows:,} look directions",
    ]
    facing, front = array.broadside_deg, grid
    if not array.is_measured:
        if facing is not None:
            lines.append("ambiguity: front and back; a path from behind shows at its mirror image in front")
            front = front._replace(first_deg=facing - 90, sector_deg=180.0, columns=max(grid.columns, 180))
        else:
            front = front._replace(first_deg=-180.0, sector_deg=360.0, columns=360)
        if array.has_height:
            front = front._replace(elevation_deg=(-90.0, 90.0), rows=181)
        elif facing is None:
            lines.append("ambiguity: above and below; the array is level, so elevation has no sign")
        else:
            lines.append("ambiguity: elevation; a path from above or below shows nearer to broadside")
    if array.spacing is not None:
        array = Array.line(min(array.antennas, _SHORT_LINE), array.spacing)
    inner = _inner(array, grid)
    if inside := worst_alias(array, inner, inner):
        lines.append(
            f"ambiguity: within the search, {inside}; narrow it, or a path may show at the wrong one"
        )
    elif outside := worst_alias(array, grid, front):
        lines.append(f"grating lobes: only at the edges of the search or past them: {outside}")
    else:
        lines.append("grating lobes: none")
    return lines
