import literal
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from scattermap.blocks import System
from scattermap.blocks.dsp.array import toeplitz
from scattermap.blocks.dsp.link import filters, grouping
from scattermap.blocks.dsp.paper.cfar import two_stage_cfar
from scattermap.blocks.dsp.paper.eigenbeams import eigenbeams
from scattermap.blocks.dsp.paper.noise import estimate_noise
from scattermap.blocks.dsp.sounding import pilots

seeds = st.integers(0, 2**32)


def path_lags(angle, antennas, power=100.0):
    rays = np.array([literal.steering(angle + offset, antennas) for offset in np.linspace(-1.5, 1.5, 13)])
    return power * (rays * rays[:, :1].conj()).mean(axis=0)


@given(seeds, st.integers(2, 20), st.integers(1, 6), st.integers(0, 12))
def test_cfar_matches_the_printed_thresholds(seed, angles, taps, guard):
    power = np.random.default_rng(seed).exponential(size=(2, angles, taps)).astype(np.float32) ** 3
    assert np.array_equal(two_stage_cfar(power, 0.05, guard), literal.cfar(power, 0.05, guard))


def test_cfar_keeps_its_design_rate_on_one_burst_of_noise():
    power = np.random.default_rng(0).exponential(size=(100, 100, 32))
    # A guard over all angles leaves the temporal stage alone.
    assert two_stage_cfar(power, 0.01, 100).mean() == pytest.approx(0.01, rel=0.06)


@pytest.mark.parametrize(("bursts", "length", "signals"), [(5, 32, 0), (5, 32, 4), (1, 32, 2), (1, 6, 0)])
def test_noise_estimate_is_unmoved_by_strong_signals(bursts, length, signals):
    rng = np.random.default_rng(1)
    samples = np.sqrt(3) * literal.gaussian(rng, 40, bursts, 8, length)
    samples += (
        100 * literal.gaussian(rng, 40, 1, 8, signals) @ literal.gaussian(rng, 40, bursts, signals, length)
    )
    assert estimate_noise(samples) == pytest.approx(3, rel=0.1)


def test_kasami_codes_meet_their_correlation_bounds():
    def worst(codes):
        spectra = np.fft.fft(codes)
        correlations = np.fft.ifft(spectra[:, None] * spectra.conj()).real
        correlations[np.arange(len(codes)), np.arange(len(codes)), 0] = 0
        return round(np.abs(correlations).max())

    assert worst(pilots.kasami(8, 63)) == 9
    assert worst(pilots.kasami(160, 63)) == 17
    assert worst(pilots.kasami(16, 255)) == 17


@pytest.mark.parametrize("family", pilots.FAMILIES)
@pytest.mark.parametrize(("users", "length"), [(1, 2), (512, 63), (20, 64), (3, 2559)])
def test_every_family_gives_distinct_unit_power_codes(family, users, length):
    codes = pilots.FAMILIES[family](users, length)
    assert len(np.unique(codes.round(6), axis=0)) == users
    np.testing.assert_allclose(np.abs(codes), np.ones((users, length)))


def test_the_papers_sizes_give_fifteen_equal_subsectors():
    assert np.array_equal(System().subsector_edges, np.arange(16) * 24)


@pytest.mark.parametrize(("antennas", "chains"), [(100, 8), (8, 2), (256, 8), (64, 64)])
def test_search_beams_cover_every_angle(antennas, chains):
    system = System(antennas=antennas, chains=chains)
    subsector = np.searchsorted(system.search.edges, np.arange(system.angles), "right") - 1
    for angle, weights in zip(system.angles_deg, system.search.weights[subsector], strict=True):
        assert np.linalg.norm(weights.conj().T @ literal.steering(angle, antennas)) ** 2 >= 0.989


@given(seeds, st.integers(1, 20), st.integers(1, 4), st.integers(1, 6))
def test_toeplitz_forms_match_dense_ones(seed, size, chains, count):
    rng = np.random.default_rng(seed)
    lags = np.array([path_lags(angle, size) for angle in rng.uniform(-60, 60, count)])
    lags[:, 0] += 0.1
    dense = np.array([scipy.linalg.toeplitz(each) for each in lags])
    weights = literal.gaussian(rng, size, chains)
    np.testing.assert_allclose(toeplitz.dense(lags), dense, atol=1e-12)
    np.testing.assert_allclose(toeplitz.project(lags, weights), weights.conj().T @ dense @ weights, atol=1e-9)
    np.testing.assert_allclose(
        toeplitz.solve(lags[0], weights.T).T, np.linalg.solve(dense[0], weights), atol=1e-8
    )
    basis = toeplitz.from_real_form(np.eye(size)).T / np.sqrt(2)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(size), atol=1e-12)
    np.testing.assert_allclose(toeplitz.RealForm(lags)[:], basis.conj().T @ dense @ basis, atol=1e-9)


@pytest.mark.parametrize(("antennas", "as_dense"), [(8, False), (100, False), (100, True), (320, False)])
def test_eigenbeams_solve_the_generalized_problem(antennas, as_dense):
    lags = np.array([path_lags(angle, antennas, power) for angle, power in [(0, 1e3), (2.5, 30), (-20, 1e5)]])
    dense = toeplitz.dense(lags)
    received = dense.sum(axis=0) + 2 * np.eye(antennas)
    values, vectors = eigenbeams(dense if as_dense else lags, 2.0, 2)
    for covariance, own_values, own_vectors in zip(dense, values, vectors, strict=True):
        expected = scipy.linalg.eigh(covariance, received, eigvals_only=True)[::-1][:2]
        np.testing.assert_allclose(own_values, expected, atol=1e-5)
        for value, vector in zip(own_values, own_vectors, strict=True):
            left, right = covariance @ vector, value * received @ vector
            assert np.linalg.norm(left - right) < 1e-3 * np.linalg.norm(left)


@pytest.mark.parametrize(("paths", "length"), [(3, 8), (8, 3)])
def test_mmse_filter_is_the_wiener_filter(paths, length):
    rng = np.random.default_rng(2)
    training, factors = literal.gaussian(rng, paths, length), literal.gaussian(rng, paths + 1, 3, 2)
    *covariances, interference = factors @ factors.conj().swapaxes(1, 2)
    interference = interference + np.eye(3)
    bursts = literal.gaussian(rng, 4, 3, length)
    mixing, prior = np.kron(training.T, np.eye(3)), scipy.linalg.block_diag(*covariances)
    received = mixing @ prior @ mixing.conj().T + np.kron(np.eye(length), interference)
    expected = [prior @ mixing.conj().T @ np.linalg.solve(received, burst.T.ravel()) for burst in bursts]
    estimates = filters.mmse(training, np.array(covariances), interference)(bursts.astype(np.complex64))
    np.testing.assert_allclose(estimates.reshape(4, -1), expected, atol=1e-5)


def test_a_weak_false_tap_does_not_join_two_groups():
    spectra = np.zeros((5, 30))
    spectra[0, 2:8] = spectra[3, 4:10] = spectra[1, 20:26] = spectra[4, 19:25] = 1
    spectra[0, 21:24] = 0.1
    assert grouping.group_users(spectra, 0.3).tolist() == [0, 1, -1, 0, 1]


def test_clusters_chain_through_overlaps_within_a_group():
    support = np.zeros((5, 20), bool)
    for path, start in enumerate([0, 2, 4, 12, 0]):
        support[path, start : start + 4] = True
    clusters = grouping.cluster_paths(np.array([0, 0, 0, 0, 1]), np.array([0, 1, 2, 3, 0]), support, 0.5)
    assert clusters.tolist() == [0, 0, 0, 1, 2]


@pytest.mark.parametrize(
    ("sizes", "chains", "expected"),
    [
        ([2, 2, 2, 2], 8, [2, 2, 2, 2]),
        ([6, 0, 2], 8, [6, 0, 2]),
        ([9, 1], 2, [1, 1]),
        ([1, 1, 1], 2, [0, 1, 1]),
    ],
)
def test_chains_follow_the_users(sizes, chains, expected):
    assert grouping.split_chains(np.array(sizes), np.arange(len(sizes)), chains).tolist() == expected
