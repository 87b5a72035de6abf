"""A path that the array cannot tell from another searched direction gets a warning, and no other does."""

import numpy as np
import pytest
from ofdm import noise

from scattermap.flowgraphs import Flowgraph, acquire

TURNS = 2 * np.pi * np.arange(5) / 5
CIRCLE = 0.4 * np.column_stack([np.cos(TURNS), np.sin(TURNS), 0 * TURNS])
PANEL = np.array([(0, y / 2, z / 2) for y in range(4) for z in range(3)])
SPARSE = np.outer(np.arange(8), [0, 1, 0])
ALL_ROUND = {"system.first_angle_deg": -180, "system.sector_deg": 360}


def estimates(positions, azimuth_deg, elevation_deg):
    az, el = np.deg2rad([azimuth_deg, elevation_deg])
    response = np.exp(2j * np.pi * positions @ [np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)])
    return 5 * response[:, None] + noise(np.random.default_rng(0), 5, 1, len(positions), 8)


@pytest.mark.parametrize(
    ("positions", "direction", "settings", "twins"),
    [
        (PANEL, (20, 10), ALL_ROUND, ["20° at elevation 10°", "160° at elevation 10°"]),
        (PANEL, (20, 10), {}, []),
        (SPARSE, (40, 0), {}, ["40°", "-21°"]),
        (SPARSE, (5, 0), {}, []),
        (CIRCLE, (100, 40), {"system.elevation_deg": [-60, 60]}, ["elevation 40°", "elevation -40°"]),
        (CIRCLE, (100, 40), {"system.elevation_deg": [0, 60]}, []),
    ],
)
def test_a_twin_inside_the_search_is_named(positions, direction, settings, twins):
    result = acquire(estimates(positions, *direction), csi=True, array=positions, settings=settings)
    assert len(result.warnings) == bool(twins)
    assert all(twin in result.warnings[0] for twin in twins)


def test_the_recording_and_not_the_flowgraph_gives_the_antennas():
    graph = Flowgraph.load("live")
    graph.set("system.antennas", 100)
    result = acquire(estimates(SPARSE / 2, 25, 0), csi=True, flowgraph=graph)
    assert result.path_azimuth_deg == pytest.approx([25], abs=0.3)
