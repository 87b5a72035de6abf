"""The ray fit's kernels, against the dense formulas."""

import numpy as np
import pytest
from ofdm import srs_config, srs_resource

from scattermap.blocks import System
from scattermap.blocks.dsp.array.geometry import direction
from scattermap.blocks.dsp.numerics.compiled import factor
from scattermap.blocks.dsp.numerics.tail import quantile
from scattermap.blocks.dsp.rays.background import Background, Shape, covariance
from scattermap.blocks.dsp.rays.choice import choose, leakage, room
from scattermap.blocks.dsp.rays.directions import Directions
from scattermap.blocks.dsp.rays.grid import Rays, direction_count
from scattermap.blocks.dsp.rays.polarization import best_mixes
from scattermap.blocks.dsp.rays.posterior import Model, refit
from scattermap.blocks.dsp.rays.residual_scan import ResidualScan, Whitening
from scattermap.blocks.dsp.rays.sample_kernels import planar
from scattermap.blocks.dsp.rays.search import Search
from scattermap.blocks.dsp.rays.slots import slots
from scattermap.blocks.dsp.rays.views import Views
from scattermap.blocks.dsp.rays.waveforms import Waveforms


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def views_of(system, shared):
    return Views.of(Directions.of(system.aperture, system.looks), system.looks, system.search, shared)


def whitening(matrices):
    """For a residual that is already white."""
    identity = np.tile(np.eye(matrices.shape[1], dtype=np.complex64), (len(matrices), 1, 1))
    return Whitening(matrices.astype(np.complex64), identity)


class Problem:
    """Two views of eleven rays, with everything written out as matrices."""

    def __init__(self, bursts):
        rng = np.random.default_rng(bursts)
        included = rng.random((2, 11)) < 0.8
        waveforms = gaussian(rng, 6, 7)
        self.model = Model(
            gaussian(rng, 2, 11, 3).astype(np.complex64),
            planar(waveforms),
            7,
            rng.integers(6, size=11),
            np.arange(11) % 2,
            included,
            included,
        )
        columns = self.model.responses[..., None] * waveforms[self.model.rows][:, None, :]
        self.columns = (columns * included[..., None, None]).reshape(2, 11, -1)
        amplitudes = gaussian(rng, 2, bursts, 11) * np.sqrt(np.arange(11) % 3 * 2.0)
        self.received = (amplitudes @ self.columns + gaussian(rng, 2, bursts, 21)).astype(np.complex64)

    def covariance(self, power):
        return np.eye(21) + (self.columns.swapaxes(1, 2) * power) @ self.columns.conj()

    def likelihoods(self, power):
        """(burst,)."""
        sigma = self.covariance(power)
        solved = np.linalg.solve(sigma, self.received.swapaxes(1, 2))
        fits = np.einsum("vbi,vib->b", self.received.conj(), solved).real
        return -fits - np.linalg.slogdet(sigma)[1].sum()

    def refit(self, power, penalty=0.0):
        bursts = planar(self.received.reshape(2, -1, 3, 7))
        return refit(bursts, self.model, power, np.full(11, penalty), np.full(11, 1e3))


@pytest.mark.parametrize("bursts", [1, 5, 19])
def test_a_step_reports_the_true_gain_residual_and_evidence(bursts):
    problem, start = Problem(bursts), np.arange(11) % 2 * 0.5
    posterior = problem.refit(start)
    power = posterior.power
    gain = problem.likelihoods(power).sum() - problem.likelihoods(start).sum()
    assert gain > 1 and posterior.gain == pytest.approx(gain, rel=1e-3)

    inverse = np.linalg.inv(problem.covariance(power))
    residual = problem.received @ inverse.swapaxes(1, 2)
    np.testing.assert_allclose(posterior.residual, planar(residual.reshape(2, -1, 3, 7)), atol=1e-3)
    kept = np.einsum("vitjt->vij", inverse.reshape(2, 3, 7, 3, 7)) / 7
    np.testing.assert_allclose(posterior.kept, kept, atol=1e-4)
    for ray in range(11):
        evidence = problem.likelihoods(power) - problem.likelihoods(power * (np.arange(11) != ray))
        np.testing.assert_allclose(posterior.evidence[ray], evidence, rtol=1e-2, atol=1e-2)


def test_steps_reach_the_maximum_and_a_penalty_drops_the_absent_rays():
    problem, power = Problem(200), np.zeros(11)
    for _ in range(6):
        power = problem.refit(power, penalty=8.0).power
    np.testing.assert_array_equal(power > 0, (np.arange(11) % 3 > 0) & problem.model.included.any(axis=0))
    for ray in np.flatnonzero(power):
        for change in (0.8, 1.25):
            moved = power * np.where(np.arange(11) == ray, change, 1)
            assert problem.likelihoods(moved).sum() < problem.likelihoods(power).sum()


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("array", ["line:21", "panel:2x3x2"])
def test_the_scan_is_the_matched_filter(real, shared, array):
    rng, views = np.random.default_rng(0), views_of(System(array=array, chains=5), shared)
    count, _, _, size = views.response.shape
    waveforms = gaussian(rng, 3, 13, 9).real if real else gaussian(rng, 3, 13, 9)
    residual, whiten = gaussian(rng, count, 3, size, 9), gaussian(rng, count, size, size)
    scan, kept = (
        ResidualScan(views, Waveforms.of(waveforms)),
        np.tile(np.eye(size, dtype=complex), (count, 1, 1)),
    )
    scanned = scan(planar(residual), whitening(whiten), kept, 1.0, np.ones(3, bool), np.zeros(3, bool))

    seen = np.einsum("vij,vgpj->vgpi", whiten, views.response) * views.scanned[..., None, None]
    # A direction's polarisations are made orthogonal and equally strong.
    strength = np.sqrt(np.mean(np.sum(np.abs(seen) ** 2, axis=3), axis=2))
    seen = np.linalg.qr(seen.swapaxes(2, 3))[0].swapaxes(2, 3) * strength[..., None, None]
    unit = (waveforms / np.linalg.norm(waveforms, axis=2, keepdims=True))[:, ::2]
    outputs = np.einsum("vgpi,vbit,kdt->vbpgkd", seen.conj(), residual, unit.conj(), optimize=True)
    expected = (
        np.sum(np.abs(outputs) ** 2, axis=(0, 1, 2))
        / np.sum(np.abs(seen) ** 2, axis=(0, 2, 3))[:, None, None]
    )
    np.testing.assert_allclose(scanned.ratio[:, scanned.columns], expected / 3, rtol=2e-3)


def test_a_peak_of_the_scan_is_proposed_with_its_gain_and_its_polarisation():
    rng, system = np.random.default_rng(3), System(array="panel:2x4x2", users=2, taps=4)
    views, (slot,) = views_of(system, True), slots(system.sounding, 32, 0.0)
    ray, mix = Rays.at(np.array([[1, 8, 200]]), 2), np.array([0.6, 0.8j])
    signal = (
        views.responses(ray.direction, mix[None])[..., None]
        * system.sounding.waveforms(1, np.array([1.5]), 32)[0]
    )
    residual = planar(signal * gaussian(rng, 1, 6, 1, 1))
    identity = np.tile(np.eye(residual.shape[2], dtype=complex), (len(residual), 1, 1))
    scanned = ResidualScan(views, slot.waveforms)(
        residual, whitening(identity), identity, 1.0, np.ones(2, bool), np.zeros(2, bool)
    )
    rays, penalty, gains = Search(views)(
        ray.take(np.s_[:0]), np.zeros(0), scanned, np.zeros(2), np.zeros(2, bool)
    )
    assert rays.cells[0].tolist() == [1, 8, 200]
    z = scanned.ratio[200, scanned.columns[1, 4]]
    assert gains[0] + penalty[0] == pytest.approx(12 * (z - 1 - np.log(z)), rel=0.01)
    found = best_mixes(ray, views, slot.waveforms, residual, whitening(identity))[0]
    assert abs(found.conj() @ mix) > 0.999


@pytest.mark.parametrize(
    "sizes",
    [
        {"antennas": 40, "spacing": 1.3, "sector_deg": 30, "first_angle_deg": 10},
        {"array": "panel:6x8,spacing=0.5x0.8"},
        {"array": "panel:4x4", "first_angle_deg": 120, "sector_deg": 120},
        {"array": "circle:40,radius=3.2"},
        {"array": "circle:12,radius=1", "elevation_deg": (0, 60)},
        {"array": np.random.default_rng(0).normal(size=(12, 3)) * 0.7},
    ],
)
def test_every_direction_of_the_sector_has_a_grid_point_beside_it_and_not_at_an_alias(sizes):
    rng, system = np.random.default_rng(4), System(**sizes)
    grid = Directions.of(system.aperture, system.looks)
    azimuths = system.first_angle_deg + system.sector_deg * rng.uniform(0.02, 0.98, 200)
    elevations = rng.uniform(*system.elevation_deg, 200) * 0.95
    wanted = system.steering(azimuths, elevations)
    likeness = np.abs(wanted.conj() @ system.steering(grid.azimuth_deg, grid.elevation_deg).T) ** 2
    # At most 1/8 beamwidth off in each angle: sinc(1/8)^4 = 0.90.
    assert likeness.max(axis=1).min() > 0.88
    best = likeness.argmax(axis=1)
    apart = direction(azimuths, elevations) - direction(grid.azimuth_deg[best], grid.elevation_deg[best])
    assert np.linalg.norm(apart, axis=1).max() < 0.4
    assert 0.5 < len(grid.label) / direction_count(system.aperture, system.look_grid) < 1.5


def test_cyclic_shifts_are_fitted_apart_and_see_nothing_of_each_other():
    system = System(srs=srs_config(srs_resource(ports=4, c_srs=12), prbs=66, khz=120))
    sounding, length = system.sounding, system.burst_length
    parts = slots(sounding, length, 0.0)
    assert [slot.users.tolist() for slot in parts] == [[0], [1], [2], [3]]
    delays = np.random.default_rng(5).uniform(0, sounding.taps - 1, 40)
    for user in range(4):
        sent = sounding.waveforms(user, delays, length)
        for slot in parts:
            shares = np.sum(slot.samples(sent) ** 2, axis=(1, 2)) / sounding.energy(length)[user]
            assert np.median(shares) > 0.85 if user in slot.users else shares.max() < 1e-6


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("sizes", [{}, {"chains": 16}, {"antennas": 32, "phase_bits": 2}])
def test_views_are_orthonormal_projections_that_cover_the_sector(sizes, shared):
    system = System(**sizes)
    views, search = views_of(system, shared), system.search
    received = gaussian(np.random.default_rng(1), 2, system.antennas, 3)
    samples = views.samples(search.basis.conj().swapaxes(1, 2)[:, None] @ received)
    np.testing.assert_allclose(samples, views.basis.conj().swapaxes(1, 2)[:, None] @ received, atol=1e-5)
    assert np.allclose(views.basis.conj().swapaxes(1, 2) @ views.basis, np.eye(8), atol=1e-6)
    held = np.sum(np.abs(system.steering(system.angles_deg) @ views.basis.conj()) ** 2, axis=2).max(axis=0)
    assert held.min() > (0.6 if system.phase_bits else 0.98)


def test_the_small_matrix_kernels_match_numpy():
    rng = np.random.default_rng(6)
    responses, power = gaussian(rng, 3, 9, 5).astype(np.complex64), rng.random((3, 9))
    matrices = leakage(responses, power)
    np.testing.assert_allclose(
        matrices, np.einsum("vr,vri,vrj->vij", power, responses, responses.conj()), atol=1e-5
    )
    root, inverse, definite = factor(matrices)
    np.testing.assert_allclose(root, np.linalg.cholesky(matrices), atol=1e-10)
    np.testing.assert_allclose(inverse, np.linalg.inv(root), atol=1e-9)
    least = np.linalg.eigvalsh(matrices)[:, :1, None] * np.array([0.99, 1.01, 5])[:, None, None]
    assert definite.all() and factor(matrices - least * np.eye(5))[2].tolist() == [True, False, False]


def test_the_background_is_white_on_noise_and_holds_an_interferer():
    rng = np.random.default_rng(2)
    bursts = 3 * gaussian(rng, 12, 5, 8, 32)
    bursts[0] += 30 * gaussian(rng, 5, 1, 32)
    background = Background.of(covariance(planar(bursts), 32), 5, 32, np.ones((12, 8), bool), None)
    root = background.root(np.zeros((12, 8, 8), complex), Shape.MEASURED, None).root
    assert background.noise == pytest.approx(9, rel=0.03)
    np.testing.assert_allclose(root[1:], np.tile(background.noise**0.5 * np.eye(8), (11, 1, 1)), atol=1e-9)
    np.testing.assert_allclose(root[0] @ root[0].conj().T, 900 + 9 * np.eye(8), rtol=0.25)


def test_the_noise_is_found_under_an_interferer_that_fills_every_axis():
    rng = np.random.default_rng(7)
    bursts = 3 * gaussian(rng, 1, 40, 4, 32) + 30 * gaussian(rng, 40, 1, 32)
    background = Background.of(covariance(planar(bursts), 32), 40, 32, np.ones((1, 4), bool), None)
    assert background.noise == pytest.approx(9, rel=0.06)


@pytest.mark.parametrize("probability", [0.1, 1e-3, 1e-12, 1e-30])
@pytest.mark.parametrize("bursts", [1, 25])
def test_the_quantile_matches_the_gamma_law(bursts, probability):
    from scipy.stats import gamma

    level = quantile(np.array([[0.5, 0.5, 0.0], [0.0, 0.0, 0.0]]), bursts, probability)
    assert gamma.sf(level[0] * 2 * bursts, 2 * bursts) == pytest.approx(probability, rel=0.05, abs=0)
    assert level[1] == np.inf


def test_the_quantile_matches_unequal_exponentials():
    level = quantile(np.array([[0.7, 0.3]]), 1, 1e-6)[0]
    assert (0.7 * np.exp(-level / 0.7) - 0.3 * np.exp(-level / 0.3)) / 0.4 == pytest.approx(1e-6, rel=0.1)


def test_a_view_models_the_rays_that_stand_out_most_from_the_far_ones():
    rng, noise, length = np.random.default_rng(0), 0.5, 16
    responses, near = gaussian(rng, 3, 150, 5).astype(np.complex64), rng.random((3, 150)) < 0.5
    power = rng.exponential(size=150) ** 4 * (np.arange(150) < 140)
    floor = np.einsum("vr,vri,vrj->vij", power * ~near, responses, responses.conj()) + noise * np.eye(5)
    snr = (
        np.einsum("vri,vij,vrj->vr", responses.conj(), np.linalg.inv(floor), responses).real * power * length
    )
    rank = np.where(near, 4 * snr, snr * (snr > 1))
    wanted = (np.argsort(np.argsort(-rank)) < room(5, length)) & (rank > 0) | near & (power == 0)
    np.testing.assert_array_equal(
        choose(responses, power, near, noise, length), wanted & (wanted & near).any(axis=0)
    )
