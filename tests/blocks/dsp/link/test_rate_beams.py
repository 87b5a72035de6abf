"""The beams for the sum rate."""

import numpy as np
import pytest

from scattermap.blocks.dsp.array import toeplitz
from scattermap.blocks.dsp.array.geometry import Array
from scattermap.blocks.dsp.link import narrow_beams
from scattermap.blocks.dsp.link.beam_schedule import BeamSchedule
from scattermap.blocks.dsp.link.covariance import CovarianceSet
from scattermap.blocks.dsp.link.rate import sum_rate
from scattermap.blocks.dsp.link.rate_beams import design_beams, evaluate
from scattermap.blocks.dsp.link.rate_beams_kernels import newton_step, rate_at


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def of_factors(factors):
    return CovarianceSet.of(np.zeros(factors.shape[:2], complex), factors)


def drawn_rate(covariances, beams, draws=400):
    """The mean of ln det(I + H H^H) behind `beams`, over the same Rayleigh channels for any beams."""
    powers, axes = np.linalg.eigh(covariances)
    roots = beams.conj().T @ (axes * np.sqrt(powers.clip(0))[:, None, :])
    channels = (roots @ gaussian(np.random.default_rng(0), *powers.shape, draws)).transpose(2, 1, 0)
    gram = channels @ channels.conj().swapaxes(1, 2)
    return np.linalg.slogdet(np.eye(beams.shape[1]) + gram)[1].mean()


def random_cell(rng, users, antennas):
    """Lags of users with a few paths each, from plane waves to clusters 30 degrees wide."""
    lag, level_db = np.arange(antennas), rng.uniform(-5, 35)
    lags = np.zeros((users, antennas), complex)
    for user in np.repeat(np.arange(users), rng.integers(1, 4, users)):
        shape = np.exp(1j * np.pi * lag * rng.uniform(-0.7, 0.7)) * np.sinc(lag * rng.choice([0, 0.02, 0.3]))
        lags[user] += 10 ** ((level_db + rng.uniform(-10, 5)) / 10) / antennas * shape
    return lags


def test_a_weak_user_gets_the_beam_that_a_strong_one_does_not_need():
    factors = np.sqrt([np.diag([1000.0, 900, 0, 0]), np.diag([0, 0, 50.0, 0])])
    held = np.sum(np.abs(design_beams(of_factors(factors), 2).best.beams) ** 2, axis=1)
    np.testing.assert_allclose(held, [1, 0, 1, 0], atol=0.01)


@pytest.mark.parametrize("rank", [0, 3, 20])
def test_the_norms_are_those_of_the_matrices(rank):
    rng = np.random.default_rng(rank)
    cell = CovarianceSet.of(random_cell(rng, 4, 12), gaussian(rng, 4, 12, rank))
    np.testing.assert_allclose(cell.norms, np.linalg.norm(cell.dense(), axis=(1, 2)), rtol=1e-6)


def test_the_deterministic_equivalent_is_near_the_drawn_rate():
    factors = gaussian(np.random.default_rng(0), 6, 16, 8)
    beams, covariances = np.eye(16)[:, :6], factors @ factors.conj().swapaxes(1, 2)
    assert evaluate(of_factors(factors), beams).rate == pytest.approx(
        drawn_rate(covariances, beams, 2000), rel=0.02
    )


@pytest.mark.parametrize(("users", "chains"), [(1, 1), (3, 7), (19, 4)])
def test_the_kernels_give_the_rates_expression_and_its_newton_step(users, chains):
    rng = np.random.default_rng(users)
    factors, x = gaussian(rng, users, chains, 2), rng.uniform(0, 2, users)
    behind = 10 * factors @ factors.conj().swapaxes(1, 2)

    def expression(x):
        total = np.eye(chains) + np.tensordot(np.exp(-x), behind, 1)
        return np.linalg.slogdet(total)[1] + np.sum(x - 1 + np.exp(-x))

    def slope(function, x):
        return np.array([function(x + step) - function(x - step) for step in 1e-3 * np.eye(users)]) / 2e-3

    assert rate_at(behind, x) == pytest.approx(expression(x), rel=1e-12)
    step = -np.linalg.solve(slope(lambda at: slope(expression, at), x), slope(expression, x))
    np.testing.assert_allclose(newton_step(behind, x, 0.0), step, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("snr_db", [-20, 30, 100])
@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 3, 11, 5), (3, 9, 32, 4)])
def test_the_sum_rate_is_that_of_the_singular_values(shape, snr_db):
    rng, noise = np.random.default_rng(0), 10 ** (-snr_db / 10)
    channel = (gaussian(rng, *shape) * (rng.random(shape) < 0.7)).astype(np.complex64)
    gains = np.linalg.svd(np.fft.fft(channel.astype(complex), axis=2).swapaxes(1, 2), compute_uv=False)
    assert sum_rate(channel, noise) == pytest.approx(np.log2(1 + gains**2 / noise).sum(axis=2).mean())


@pytest.mark.parametrize("seed", range(30))
def test_the_beams_never_give_less_than_the_leading_eigenvectors(seed):
    rng = np.random.default_rng(seed)
    users, antennas, chains = rng.integers(1, 13), rng.choice([12, 48]), rng.choice([2, 4, 8])
    designs = None
    # The second cell is designed from the beams of the first, which have nothing to do with it.
    for _ in range(2):
        lags = random_cell(rng, users, antennas)
        cell, dense = CovarianceSet.of(lags), toeplitz.dense(lags)
        designs = design_beams(cell, chains, designs)
        plain = np.linalg.eigh(dense.sum(axis=0))[1][:, -chains:]
        assert designs.best.rate >= 0.9999 * evaluate(cell, plain).rate
        # The 1% allows for the draws' scatter, and for the equivalent's own error.
        assert drawn_rate(dense, designs.best.beams) >= 0.99 * drawn_rate(dense, plain)


def test_lines_of_sight_are_served_beside_many_diffuse_users():
    lag = np.arange(100)
    sights = np.exp(1j * np.pi * np.outer([-0.62, -0.5], lag))
    diffuse = np.exp(0.2j * np.pi * lag) * np.sinc(0.45 * lag)
    beams = design_beams(CovarianceSet.of(10 * np.vstack([sights, *[diffuse] * 6])), 8).best.beams
    assert np.linalg.norm(sights.conj() @ beams / 10, axis=1).min() > 0.99


def test_narrow_beams_undo_a_mix():
    mix = gaussian(np.random.default_rng(1), 3, 3)
    beams = Array.line(64).steering(np.array([-30.0, 5.0, 35.0])).T
    found = narrow_beams.on_a_line(np.linalg.qr(beams @ mix)[0])
    np.testing.assert_allclose(np.abs(np.sum(found.conj() * beams, axis=0)), 1, atol=0.01)
    beams = Array.panel(8, 8).steering(np.array([-30.0, 5.0, 5.0]), np.array([0.0, -20, 25]))
    found = narrow_beams.toward(np.linalg.qr(beams.T @ mix)[0], beams)
    np.testing.assert_allclose(np.abs(beams.conj() @ found).max(axis=1), 1, atol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_schedule_follows_a_drift_and_recovers_from_a_jump(seed):
    rng, schedule, served = np.random.default_rng(seed), BeamSchedule(4, needs_plain=False), np.arange(6)
    cells = [random_cell(rng, 6, 24) for _ in range(2)]
    for sweep in range(145):
        users = CovarianceSet.of(cells[sweep > 41] * np.exp(0.005j * sweep * np.arange(24)))
        best = schedule(served, users).best
        if sweep in (39, 42, 144):
            assert best.rate == pytest.approx(evaluate(users, best.beams).rate, rel=1e-3)
            assert best.rate > (0.95 if sweep == 42 else 0.995) * design_beams(users, 4).best.rate
