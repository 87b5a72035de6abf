"""Covariances from rays, and what they learn, on input that is made from the formulas."""

import numpy as np
import pytest

from scattermap.blocks import Beams, Covariances, SparsityMap, Sweep, System
from scattermap.blocks.beams.rate_beams import RateBeams
from scattermap.blocks.core.frames.rays import RayList, TrackedMap
from scattermap.blocks.covariances.ray_ccm import RayCcm
from scattermap.blocks.dsp.array.geometry import Array
from scattermap.blocks.dsp.link import path_gains
from scattermap.blocks.dsp.link.ray_covariance import Beamspace
from scattermap.blocks.dsp.rays.grid import delay_of

SIZES = {"users": 2, "taps": 8, "chains": 2}
LINE, PANEL = (
    System(antennas=16, first_angle_deg=-90, sector_deg=180, **SIZES),
    System(array="panel:4x4", **SIZES),
)


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def started(kind, system):
    block = kind(system)
    block.start()
    return block


def ray_map(system, rays, **fields):
    """rays: rows of (user, delay in taps, azimuth, elevation, power)."""
    user, taps, azimuth, elevation, power = np.array(rays, float).T
    fitted = RayList(
        user=user,
        delay=delay_of(taps),
        direction=np.arange(len(user)),
        power=power,
        azimuth_deg=azimuth,
        elevation_deg=elevation,
        polarization=np.ones((len(user), 1)),
    )
    cells = np.zeros((system.users, system.angles, system.taps))
    present = np.isin(np.arange(system.users), user)
    return TrackedMap(power=cells, mask=cells, noise_power=1.0, present=present, fitted=fitted, **fields)


def observed(system, channels, rng):
    """The shared sweep for `channels` (burst, user, tap, antenna), in noise of unit power."""
    bursts = np.einsum("bkln,klt->bnt", channels, system.training(system.burst_length))
    bursts += gaussian(rng, *bursts.shape)
    return Sweep(samples=np.einsum("snd,bnt->sbdt", system.search.weights.conj(), bursts), shared=True)


@pytest.mark.parametrize("system", [LINE, PANEL])
def test_a_lone_ray_is_sharp_and_shared_among_the_taps_by_its_pulse(system):
    frame = started(RayCcm, system).process(ray_map(system, [(1, 2.5, 20.0, 0.0, 50.0)]))
    u = system.steering(20.0)
    expected = 50 * np.sinc(frame.index[:, 1, None, None] - 2.5) ** 2 * np.outer(u, u.conj())
    assert frame.index.tolist() == [[1, tap] for tap in range(8)]
    np.testing.assert_allclose(frame.dense(), expected, atol=1e-5)
    assert abs(system.angles_deg[frame.spectrum[2].argmax()] - 20) < 4


@pytest.mark.parametrize("antennas", [5, 100, 1024])
def test_a_lines_lags_and_spectra_are_those_of_the_formulas(antennas):
    rng, array = np.random.default_rng(antennas), Array.line(antennas, 0.4)
    looks_deg, row = np.linspace(-20, 20, 41), np.sort(rng.integers(3, size=12))
    angles_deg, power = rng.normal(size=12) * 150 / antennas, rng.random(12)
    space = Beamspace(array, looks_deg, 0 * looks_deg, np.full((41, 1), -1))
    points, looks = space.points(angles_deg, 0 * angles_deg), space.points(looks_deg, 0 * looks_deg)
    own, apart = row == np.arange(3)[:, None], np.linalg.norm(points[:, None] - points, axis=2)

    near = power * (row[:, None] == row) * (apart <= 1.5)
    blurred = np.interp(
        1 - np.sum(near * np.sinc(apart) ** 2, axis=1) / near.sum(axis=1), (0.15, 0.5), (0, 1)
    )
    taper = np.exp(-2 * (np.pi * 0.6 * np.arange(antennas) / antennas) ** 2)
    columns = array.steering(angles_deg) / np.sqrt(antennas) * (1 + np.outer(blurred, taper - 1))
    lags = space.on_a_line(np.sin(np.deg2rad(angles_deg)), power, row, points).lags
    assert blurred.any()
    np.testing.assert_allclose(lags, own * power @ columns, atol=1e-12)

    lobes = (1 - np.sum((points[:, None] - looks) ** 2, axis=2)).clip(0) ** 2
    spectra = own * power @ (lobes / lobes.sum(axis=1, keepdims=True).clip(1e-9))
    np.testing.assert_allclose(space.spectra(points, power, row, 3), spectra, atol=1e-6)
    at = rng.integers(18, 23, size=12)
    sums = np.sum(lobes[:, at] * (row[:, None] == row), axis=1)
    np.testing.assert_allclose(space.lobe_sums(points, at, row), sums, atol=1e-9)


@pytest.mark.parametrize("system", [LINE, PANEL])
def test_a_cluster_keeps_its_power_and_the_frames_methods_agree(system):
    rays = [(0, 1, 0.0, 0.0, 9.0), (0, 1, 8.0, 20.0, 7.0), (0, 3.25, -40, 0, 5.0), (1, 4, 30, -10, 4.0)]
    frame = started(RayCcm, system).process(ray_map(system, rays))
    dense, columns = frame.dense(), gaussian(np.random.default_rng(0), 16, 3)
    served, users = frame.by_user()
    assert served.tolist() == [0, 1] and users.powers == pytest.approx([21, 4])
    assert np.linalg.matrix_rank(frame.by_delay().dense()[0], tol=0.01) >= 2 + (system is LINE)
    np.testing.assert_allclose(frame.behind(columns), columns.conj().T @ dense @ columns, atol=1e-4)
    np.testing.assert_allclose(frame.apply(columns), dense @ columns, atol=1e-4)
    np.testing.assert_allclose(frame.total(), dense.sum(axis=0), atol=1e-5)
    np.testing.assert_allclose(frame.dense(frame.index[:, 0] == 1), dense[-1:], atol=1e-9)


@pytest.mark.parametrize("system", [LINE, PANEL])
def test_marked_cells_without_rays_give_the_paths_power(system):
    looks = system.steering(system.angles_deg, system.elevations_deg)
    power = np.zeros((2, system.angles, 8))
    power[0, :, 3] = 100 * np.abs(looks.conj() @ system.steering(10.0)) ** 2
    frame = started(RayCcm, system).process(SparsityMap(power=power, mask=power > 30, noise_power=1.0))
    assert frame.index.tolist() == [[0, 3]]
    assert np.trace(frame.dense()[0]).real == pytest.approx(100, rel=0.2)


@pytest.mark.parametrize("system", [LINE, PANEL])
@pytest.mark.parametrize("bursts", [1, 25])
def test_unknown_phases_are_learnt_with_the_delay_that_the_rays_missed(system, bursts):
    rng = np.random.default_rng(bursts)
    paths = np.exp(2j * np.pi * rng.random(16)) * system.steering(np.array([-20.0, 10, 35]))
    channels = np.zeros((bursts, 2, 8, 16), complex)
    channels[:, [0, 0, 1], [1, 5, 2]] = 10 * np.exp(2j * np.pi * rng.random((bursts, 3, 1))) * paths
    rays = [(0, 1, -20, 0, 10.0), (1, 2, 35, 0, 10.0)]
    seen = {"observed": observed(system, channels, rng), "bursts": bursts}
    frame = started(RayCcm, system).process(ray_map(system, rays, **seen))
    for path, cell in zip(paths, ([0, 1], [0, 5], [1, 2]), strict=True):
        leading = np.linalg.eigh(frame.dense()[frame.index.tolist().index(cell)])[1][:, -1]
        assert abs(np.vdot(leading, path)) ** 2 > 0.95


def test_rays_that_explain_the_bursts_are_left_as_they_are():
    rng = np.random.default_rng(0)
    channels = np.zeros((25, 2, 8, 16), complex)
    channels[:, 0, 1] = 10 * gaussian(rng, 25, 1) * LINE.steering(-20.0)
    seen = {"observed": observed(LINE, channels, rng), "bursts": 25}
    assert started(RayCcm, LINE).process(ray_map(LINE, [(0, 1, -20, 0, 100.0)], **seen)).vectors is None


def test_a_delay_that_the_rays_missed_is_found_on_a_sound_array():
    rng = np.random.default_rng(0)
    channels = np.zeros((25, 2, 8, 16), complex)
    channels[:, 0, [1, 5]] = 10 * gaussian(rng, 25, 2, 1) * LINE.steering(np.array([-20.0, 30]))
    seen = {"observed": observed(LINE, channels, rng), "bursts": 25}
    frame = started(RayCcm, LINE).process(ray_map(LINE, [(0, 1, -20, 0, 100.0)], **seen))
    found = np.trace(frame.dense()[frame.index.tolist().index([0, 5])]).real
    assert found == pytest.approx(np.sum(np.abs(channels[:, 0, 5]) ** 2) / 25, rel=0.2)


@pytest.mark.parametrize("together", [64, 2])
def test_path_gains_are_found_together_or_in_runs(monkeypatch, together):
    monkeypatch.setattr(path_gains, "MOST_TOGETHER", together)
    rng = np.random.default_rng(0)
    waveforms, powers = gaussian(rng, 6, 100), np.array([[9.0, 0, 1, 0, 4, 0], [0, 9, 0, 0, 1, 1]])
    gains = np.sqrt(powers)[..., None] * gaussian(rng, 2, 6, 200)
    bursts = waveforms.T @ gains + gaussian(rng, 2, 100, 200)
    found, learnt, level = path_gains.learn_gains(bursts, waveforms, np.arange(6) // 3, np.ones((2, 6)))
    np.testing.assert_allclose(learnt, np.mean(np.abs(gains) ** 2, axis=2), rtol=0.05, atol=0.01)
    np.testing.assert_allclose(level, 1, atol=0.05)
    # Each of the six paths that are there has the error of least squares, 1 / 100.
    assert np.sum(np.abs(found - gains) ** 2) / 200 == pytest.approx(6 / 100, rel=0.25)


@pytest.mark.parametrize("limits", [{}, {"phase_bits": 3}, {"phase_bits": 2, "subarrays": True}])
def test_lags_and_factors_give_the_same_beams(limits):
    system = System(antennas=24, chains=3, users=2, **limits)
    rays = system.steering(np.array([[-31.0, 7.0], [19.5, 40.0]])) * np.sqrt([[90, 50], [30, 10]])[..., None]
    common = {"index": [[0, 1], [1, 4]], "spectrum": np.ones((2, 360)), "noise_power": 1.0}
    as_lags = Covariances(lags=np.einsum("prn,pr->pn", rays, rays[..., 0].conj()), **common)
    as_factors = Covariances.of_factors(factors=rays.swapaxes(1, 2), **common)
    wanted = gaussian(np.random.default_rng(0), 24, 3)
    first, second = (Beams.of(each, system, wanted).weights for each in (as_lags, as_factors))
    np.testing.assert_allclose(first, second, atol=1e-5)
    if not limits:
        first, second = (started(RateBeams, system).process(each).weights for each in (as_lags, as_factors))
        np.testing.assert_allclose(np.abs(np.sum(first.conj() * second, axis=0)), 1, atol=1e-3)
