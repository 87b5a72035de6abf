"""The table of paths, and the beams of an array that is no line, as the page shows them."""

from typing import Any

import numpy as np

from scattermap.blocks import Beams, Paths, System
from scattermap.flowgraphs.acquisition import path_table
from scattermap.flowgraphs.acquisition.palette import decibels, strength
from scattermap.flowgraphs.acquisition.raster import Raster
from scattermap.flowgraphs.acquisition.result import beam_gain
from scattermap.tools.dashboard.packing import packed, packed_levels

MOST_ROWS = 64
# The summed gain is near 0 dB wherever a beam points, so a short scale shows where none does.
GAIN_RANGE_DB = 20


def table(paths: Paths, system: System, users: range) -> dict[str, Any]:
    """The strongest rows of `users` as text, and as float32 rows of (user, azimuth, elevation, strength)."""
    own = np.flatnonzero(np.isin(paths.user, users))
    rows = own[path_table.leading_rows(paths.user[own], paths.power[own], MOST_ROWS)]
    keys = path_table.keys_of_paths(paths, system.sounding.delay_unit_s) | {"noise_power": paths.noise_power}
    columns = path_table.columns(keys, rows)
    dots = np.column_stack([paths.user, paths.azimuth_deg, paths.elevation_deg, strength(paths.power)])[rows]
    return {
        "sweep": int(paths.sweep),
        "count": len(own),
        "explained": float(np.nan_to_num(paths.explained)),
        "headings": list(columns),
        "rows": list(zip(*columns.values(), strict=True)),
        "dots": packed(dots[np.argsort(dots[:, 3])], "<f4"),
    }


def directions(beams: Beams, system: System, raster: Raster) -> dict[str, Any]:
    """The beams' summed gain as bytes (elevation, azimuth)."""
    gain = beam_gain(system, beams.weights).sum(axis=1)[raster.looks]
    return {
        "view": raster.view,
        "shape": gain.shape,
        "elevations": raster.elevations,
        "levels": packed_levels(decibels(gain / max(gain.max(), 1e-30)), -GAIN_RANGE_DB, 0),
    }
