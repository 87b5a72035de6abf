import numpy as np
import pytest

from scattermap.blocks import InputError, System
from scattermap.blocks.dsp.array.ambiguity import report, worst_alias
from scattermap.blocks.dsp.array.analog import coverage
from scattermap.blocks.dsp.array.geometry import Array

DUAL = "panel:4x8x2,spacing=0.5x0.8"


def plane_wave(positions, azimuth_deg, elevation_deg):
    az, el = np.deg2rad([azimuth_deg, elevation_deg])
    towards = [np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)]
    return np.exp(2j * np.pi * positions @ towards)


def test_a_wave_of_any_polarisation_is_the_stated_mix_of_orthonormal_rows():
    rng = np.random.default_rng(0)
    positions, slants = rng.uniform(-2, 2, (9, 3)), rng.uniform(-90, 90, 9)
    array = Array(positions, slants)
    for azimuth, elevation, slant in rng.uniform(-90, 90, (20, 3)) * [2, 1, 1]:
        rows = array.response(azimuth, elevation)
        wave = plane_wave(positions, azimuth, elevation) * np.cos(np.deg2rad(slant - slants)) / 3
        assert np.allclose(rows @ rows.conj().T, np.eye(2))
        assert np.allclose(array.polarized(slant) @ rows, wave)


def test_a_table_that_is_a_line_is_the_line():
    table = np.outer(np.arange(12) - 5.5, [0, 0.4, 0]) + np.array([1, 0, 2])
    system, line = System(array=table), System(antennas=12, spacing=0.4)
    assert system.aperture.is_line and system.spacing == 0.4 and system.look_grid == line.look_grid
    assert np.array_equal(system.search.weights, line.search.weights)
    assert np.allclose(line.steering(20, 50) * 12**0.5, plane_wave(line.aperture.positions, 20, 50))
    assert not any(System(array=each).aperture.is_line for each in (table[::-1], table[:, [1, 0, 2]]))


def test_the_element_pattern_has_the_standards_gain_width_and_floor():
    gain = System(array="panel:2x2", element=38.901).aperture.gain(
        [0, 32.5, 0, 360, 170], [0, 0, -32.5, 0, 0]
    )
    assert 10 * np.log10(gain) == pytest.approx([8, 5, 5, 8, -22])


def test_a_beamwidth_reaches_the_first_null():
    array = System(array="panel:16x32,spacing=0.5x0.8").aperture
    across, up = array.beamwidth_deg
    assert np.abs(array.steering([across, 0], [0, up]) @ array.steering(0).conj()).max() < 0.01


@pytest.mark.parametrize(
    "array", ["line:8", "panel:3x3", "panel:1x4x2", np.outer(np.arange(4), [0.3, 0.4, 0])]
)
def test_an_apparent_direction_has_the_same_response_and_lies_in_front(array):
    array = System(array=array).aperture
    azimuth, elevation = np.random.default_rng(1).uniform(-90, 90, (2, 50)) * [[2], [1]]
    seen = array.apparent(azimuth, elevation)
    assert np.allclose(array.response(*seen), array.response(azimuth, elevation))
    assert np.all(np.abs(seen[0] - array.broadside_deg) <= 90) and seen[1].any() == array.has_height


@pytest.mark.parametrize(
    ("settings", "first", "sector", "elevations"),
    [
        ({"array": "circle:5"}, -180, 360, (0, 0)),
        ({"array": "circle:5", "first_angle_deg": 0}, 0, 360, (0, 0)),
        ({"array": "panel:4x4"}, -75, 150, (-45, 45)),
        ({"array": "panel:4x4", "sector_deg": 120}, -60, 120, (-45, 45)),
        ({"array": DUAL}, -75, 150, (-38, 38)),
        ({"array": "panel:1x4x2,spacing=1"}, -30, 60, (0, 0)),
        ({"array": np.outer(np.arange(4), [0.5, 0, 0])}, 15, 150, (0, 0)),
    ],
)
def test_the_search_stays_where_the_array_is_unambiguous(settings, first, sector, elevations):
    system = System(**settings)
    assert system.first_angle_deg == first and system.elevation_deg == elevations
    assert system.sector_deg == pytest.approx(sector, abs=2)
    assert System(**system.model_dump()).look_grid == system.look_grid
    assert not any("within the search" in line for line in report(system.aperture, system.look_grid))


def test_the_report_names_grating_lobes_and_mirrors():
    system = System(array=DUAL, elevation_deg=[-70, 70])
    alias = worst_alias(system.aperture, system.look_grid, system.look_grid)
    assert abs(np.ptp(np.sin(np.deg2rad([alias.first[1], alias.second[1]]))) - 1 / 0.8) < 0.03
    text = "\n".join(report(system.aperture, system.look_grid))
    assert "within the search" in text and "front and back" in text and "14.4° in azimuth" in text
    circle = System(array="circle:5")
    text = "\n".join(report(circle.aperture, circle.look_grid))
    assert "grating lobes: none" in text and "front and back" not in text


@pytest.mark.parametrize(
    "settings",
    [
        {"array": "circle:12", "chains": 4},
        {"array": "circle:8", "elevation_deg": [0, 60], "chains": 4},
        {"array": "panel:6x6"},
        {"array": "panel:3x4x2"},
        {"array": "panel:6x6", "angles": 120, "subsectors": 7},
    ],
)
def test_the_looks_tile_the_grid_and_know_their_neighbours(settings):
    system = System(**settings)
    looks, grid = system.looks, system.look_grid
    assert sorted(looks.index.ravel()) == list(range(system.angles)) and looks.edges[-1] == system.angles
    assert np.all(system.angles_deg[looks.index] == grid.azimuths_deg)
    assert np.all(grid.elevations_deg == system.elevations_deg[looks.index].T)
    nudged = (
        system.angles_deg + 360 - 0.4 * grid.steps_deg[0],
        system.elevations_deg + 0.4 * grid.steps_deg[1],
    )
    assert np.array_equal(looks.nearest(*nudged), np.arange(system.angles))
    pairs = {(a, b) for a, row in enumerate(system.neighbours.tolist()) for b in row if b >= 0}
    assert pairs == {(b, a) for a, b in pairs}
    assert np.all(system.neighbours[:, :2] >= 0) == grid.all_round
    if system.subsectors:
        assert len(system.search.weights) == system.subsectors
    else:
        assert least_coverage(system) >= 0.9


def least_coverage(system):
    responses = np.split(
        system.aperture.response(system.angles_deg, system.elevations_deg), system.search.edges[1:-1]
    )
    return min(
        coverage(each.reshape(-1, system.antennas), weights).min()
        for each, weights in zip(responses, system.search.weights, strict=True)
    )


def test_phase_only_search_beams_cover_both_polarisations():
    system = System(array="panel:3x4x2", phase_bits=3)
    assert np.allclose((system.search.weights * 24**0.5) ** 8, 1) and least_coverage(system) > 0.7


def test_subarrays_are_tiles_of_one_polarisation():
    system = System(array="panel:4x8x2", subarrays=True, subsectors=4)
    array = system.aperture
    for weights in (system.search.weights[0], system.realize(np.ones((64, 8)), np.eye(64))):
        assert np.all(np.count_nonzero(weights, axis=1) == 1)
        for ports in (weights != 0).T:
            assert np.ptp(array.slant_deg[ports]) == 0
            assert sorted(np.ptp(array.positions[ports], axis=0)) == [0, 0.5, 1.5]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"array": "circle:5", "antennas": 8}, "has 5 antennas, but antennas is 8"),
        ({"sector_deg": 360, "first_angle_deg": -180}, "cannot tell front from back"),
        ({"elevation_deg": [-10, 10]}, "line, which sees no elevation"),
        ({"array": "panel:2x2", "elevation_deg": [10, -10]}, r"\[low, high\]"),
        ({"array": "panel:4x4", "angles": 101}, "multiple of elevations"),
        ({"array": "panel:64x64"}, "antennas x angles is .* past the limit"),
        ({"array": "panel:2x2x2", "chains": 1}, "two polarisations"),
        ({"array": np.eye(3), "spacing": 0.7}, "gives the positions"),
    ],
)
def test_settings_that_contradict_the_array_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        System.parse(settings, "system")
