"""The ray fit's kernels, against the dense formulas."""

import numpy as np
import pytest

from scattermap.blocks import System
from scattermap.blocks.dsp.numerics.tail import quantile
from scattermap.blocks.dsp.rays import cell_kernels
from scattermap.blocks.dsp.rays import grid as rays
from scattermap.blocks.dsp.rays.background import Background, covariance
from scattermap.blocks.dsp.rays.posterior import Model, refit
from scattermap.blocks.dsp.rays.residual_scan import ResidualScan
from scattermap.blocks.dsp.rays.views import Views


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def views_of(system, shared):
    edges = system.first_angle_deg + system.angle_step_deg * np.arange(system.angles + 1)
    return Views.of(system.search, rays.position(edges, system.antennas, 0.5), 0.5, shared)


class Problem:
    """Two views of eleven rays, with everything written out as matrices."""

    def __init__(self, bursts):
        rng = np.random.default_rng(bursts)
        included = rng.random((2, 11)) < 0.8
        self.model = Model(
            gaussian(rng, 2, 11, 3),
            gaussian(rng, 6, 7),
            rng.integers(6, size=11),
            np.arange(11) % 2,
            included,
            included,
        )
        columns = self.model.responses[..., None] * self.model.waveforms[self.model.rows][:, None, :]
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

    def refit(self, power, price=0.0):
        bursts = self.received.reshape(2, -1, 3, 7)
        return refit(bursts, self.model, power, np.full(11, price), np.full(11, 1e3))


@pytest.mark.parametrize("bursts", [1, 5, 19])
def test_a_step_reports_the_true_gain_residual_and_evidence(bursts):
    problem, start = Problem(bursts), np.arange(11) % 2 * 0.5
    posterior = problem.refit(start)
    power = posterior.power
    gain = problem.likelihoods(power).sum() - problem.likelihoods(start).sum()
    assert gain > 1 and posterior.gain == pytest.approx(gain, rel=1e-3)

    inverse = np.linalg.inv(problem.covariance(power))
    residual = problem.received @ inverse.swapaxes(1, 2)
    np.testing.assert_allclose(posterior.residual.reshape(residual.shape), residual, atol=1e-3)
    kept = np.einsum("vitjt->vij", inverse.reshape(2, 3, 7, 3, 7)) / 7
    np.testing.assert_allclose(posterior.kept, kept, atol=1e-4)
    for ray in range(11):
        evidence = problem.likelihoods(power) - problem.likelihoods(power * (np.arange(11) != ray))
        np.testing.assert_allclose(posterior.evidence[ray], evidence, rtol=1e-2, atol=1e-2)


def test_steps_reach_the_maximum_and_a_price_drops_the_absent_rays():
    problem, power = Problem(200), np.zeros(11)
    for _ in range(6):
        power = problem.refit(power, price=8.0).power
    np.testing.assert_array_equal(power > 0, (np.arange(11) % 3 > 0) & problem.model.included.any(axis=0))
    for ray in np.flatnonzero(power):
        for factor in (0.8, 1.25):
            moved = power * np.where(np.arange(11) == ray, factor, 1)
            assert problem.likelihoods(moved).sum() < problem.likelihoods(power).sum()


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("shared", [True, False])
def test_the_scan_is_the_matched_filter(real, shared):
    rng, views = np.random.default_rng(0), views_of(System(antennas=21, chains=5), shared)
    count, _, size = views.response.shape
    waveforms = gaussian(rng, 3, 7, 9).real if real else gaussian(rng, 3, 7, 9)
    residual, whiten = gaussian(rng, count, 4, size, 9).astype(np.complex64), gaussian(rng, count, size, size)
    scanned = ResidualScan(views, waveforms)(residual, whiten, np.tile(np.eye(size), (count, 1, 1)), 1.0)

    seen = np.einsum("vij,vgj->vgi", whiten, views.response) * views.scanned[..., None]
    unit = waveforms / np.linalg.norm(waveforms, axis=2, keepdims=True)
    outputs = np.einsum("vgi,vbit,kdt->vbgkd", seen.conj(), residual, unit.conj(), optimize=True)
    mean = np.sum(np.abs(seen) ** 2, axis=(0, 2)).clip(1e-20)[:, None, None]
    np.testing.assert_allclose(
        scanned.ratio, np.sum(np.abs(outputs) ** 2, axis=(0, 1)) / (4 * mean), rtol=2e-3
    )


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("sizes", [{}, {"chains": 16}, {"antennas": 32, "phase_bits": 2}])
def test_views_are_orthonormal_projections_that_cover_the_sector(sizes, shared):
    system = System(**sizes)
    views, search = views_of(system, shared), system.search
    received = gaussian(np.random.default_rng(1), 2, system.antennas, 3)
    samples = views.samples(search.basis.conj().swapaxes(1, 2)[:, None] @ received)
    np.testing.assert_allclose(samples, views.basis.conj().swapaxes(1, 2)[:, None] @ received, atol=1e-9)
    assert np.allclose(views.basis.conj().swapaxes(1, 2) @ views.basis, np.eye(8), atol=1e-6)
    held = np.sum(np.abs(system.steering(system.angles_deg) @ views.basis.conj()) ** 2, axis=2).max(axis=0)
    assert held.min() > (0.6 if system.phase_bits else 0.98)


def test_a_stamp_wraps_in_direction_and_skips_unscanned_delays():
    cells, shape = np.zeros((5, 2, 3), np.float32), np.arange(1.0, 10).reshape(3, 3)
    cell_kernels.stamp(cells, np.array([[0, 1, 3], [4, 1, 4]]), np.array([1.0, 10.0]), shape, True)
    assert not cells[:, 0].any()
    np.testing.assert_array_equal(cells[:, 1], [[0, 4, 86], [0, 7, 9], [0, 0, 0], [0, 0, 20], [0, 1, 53]])


def test_the_background_is_white_on_noise_and_holds_an_interferer():
    rng = np.random.default_rng(2)
    bursts = 3 * gaussian(rng, 12, 5, 8, 32)
    bursts[0] += 30 * gaussian(rng, 5, 1, 32)
    background = Background.of(covariance(bursts), 160, np.ones((12, 8), bool), None)
    root, loaded = background.root(np.zeros((12, 8, 8)), 0.0)
    assert background.noise == pytest.approx(9, rel=0.03) and not loaded
    np.testing.assert_allclose(root[1:], np.tile(background.noise**0.5 * np.eye(8), (11, 1, 1)), atol=1e-9)
    np.testing.assert_allclose(root[0] @ root[0].conj().T, 900 + 9 * np.eye(8), rtol=0.25)


@pytest.mark.parametrize("probability", [0.1, 1e-3, 1e-12])
@pytest.mark.parametrize("bursts", [1, 25])
def test_the_quantile_matches_the_gamma_law(bursts, probability):
    from scipy.stats import gamma

    level = quantile(np.array([[0.5, 0.5, 0.0], [0.0, 0.0, 0.0]]), bursts, probability)
    assert gamma.sf(level[0] * 2 * bursts, 2 * bursts) == pytest.approx(probability, rel=0.05)
    assert level[1] == np.inf


def test_the_quantile_matches_unequal_exponentials():
    level = quantile(np.array([[0.7, 0.3]]), 1, 1e-6)[0]
    assert (0.7 * np.exp(-level / 0.7) - 0.3 * np.exp(-level / 0.3)) / 0.4 == pytest.approx(1e-6, rel=0.1)


def test_a_lone_ray_stays_sharp_and_a_cluster_is_blurred_without_loss():
    powers = np.zeros((2, 400))
    powers[0, 50], powers[1, [46, 50, 54]] = 3.0, 1.0
    lags = rays.smooth_lags(powers, 100)
    np.testing.assert_allclose(lags[0], 0.03 * np.exp(2j * np.pi * np.arange(100) / 8), atol=1e-12)
    assert lags[1, 0] == pytest.approx(0.03) and abs(lags[1, -1]) < 0.003
