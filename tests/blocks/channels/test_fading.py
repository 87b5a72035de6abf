import literal
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from scattermap.blocks.channels import propagation, windows
from scattermap.blocks.channels.fading import Stream, Tones, complex_normal
from scattermap.blocks.dsp.array.steering import steering
from scattermap.blocks.dsp.sounding import modulation


def test_noise_is_white_circular_and_normal():
    noise = complex_normal(Stream.FAST_NOISE.generator(1), (400, 501), power=4).ravel()
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(4, rel=0.01)
    assert abs(np.mean(noise**2)) < 0.04
    assert abs(np.mean(noise[1:] * noise[:-1].conj())) < 0.04
    assert stats.kstest(noise.real / np.sqrt(2), "norm").pvalue > 0.01
    assert np.mean(np.abs(noise) ** 2 > 4 * np.log(1000)) == pytest.approx(1e-3, rel=0.25)


def test_noise_is_scaled_and_added_to_a_mean_of_any_layout():
    mean = literal.gaussian(np.random.default_rng(1), 3, 7, 5).astype(np.complex64).swapaxes(1, 2)
    unit = complex_normal(np.random.default_rng(0), (3, 35)).reshape(3, 5, 7)
    noisy = complex_normal(np.random.default_rng(0), mean.shape, 9.0, mean)
    np.testing.assert_allclose(noisy, mean + 3 * unit, atol=1e-6)


@given(st.integers(0, 9), st.integers(0, 9), st.integers(0, 5000))
def test_noise_drawn_in_pieces_is_the_same(first, second, width):
    whole = complex_normal(np.random.default_rng(0), (first + second, width))
    rng = np.random.default_rng(0)
    assert np.array_equal(whole, np.vstack([complex_normal(rng, (rows, width)) for rows in (first, second)]))


def test_doppler_fading_has_the_bessel_correlation_long_after_the_start():
    lags_s = np.linspace(0, 0.01, 9)
    gains = Tones.draw(np.random.default_rng(0), np.full(6000, 100.0), 16).at(1e5 + lags_s)
    assert np.allclose(gains @ gains[0].conj() / 6000, special.j0(2 * np.pi * 100 * lags_s), atol=0.04)


@pytest.mark.parametrize("antennas", [1, 2, 8, 100, 1024])
@pytest.mark.parametrize("spread_deg", [0, 0.2, 3.5, 40, 180])
def test_a_paths_rays_give_the_covariance_integral(antennas, spread_deg):
    spread_deg = min(spread_deg, 3.5) if antennas > 100 else spread_deg
    offsets, shares = propagation.spread_rays(propagation.ray_count(spread_deg, antennas, 0.5))
    nodes, weights = special.roots_legendre(600)
    exact = weights / 2 @ steering(5 + spread_deg * nodes / 2, antennas)
    assert np.abs(shares @ steering(5 + spread_deg * offsets, antennas) - exact).max() * antennas**0.5 < 1e-4


@pytest.mark.parametrize("shape", [(3, 20), (2, 3, 20)])
def test_received_samples_are_the_convolution(shape):
    rng = np.random.default_rng(0)
    index = np.array([[0, 0], [0, 4], [2, 1]])
    channel, sent = literal.gaussian(rng, 3, 2, 5), literal.gaussian(rng, *shape)
    expected = np.zeros((2, 5, 16), complex)
    for entry, burst, time in np.ndindex(3, 2, 16):
        user, tap = index[entry]
        chip = np.broadcast_to(sent, (2, 3, 20))[burst, user, 4 + time - tap]
        expected[burst, :, time] += channel[entry, burst] * chip
    assert np.allclose(propagation.receive(channel, index, sent, 5), expected, atol=1e-5)


@given(st.lists(st.tuples(st.floats(0, 60), st.floats(0.01, 1)), min_size=1, max_size=6))
def test_no_window_holds_much_more_power_than_the_best(rays):
    delays, power = np.array(rays).T

    def held(start):
        return np.sum(power[:, None] * np.sinc(start + np.arange(16) - delays[:, None]) ** 2)

    assert held(windows.best_window(delays, power, 16)) >= 0.98 * max(map(held, range(-16, 62)))


def test_a_window_moves_only_once_it_loses_power():
    power = np.ones(2)
    assert windows.best_window(np.array([10.0, 13.0]), power, 8, previous=7) == 7
    assert windows.best_window(np.array([10.0, 15.0]), power, 8, previous=7) == 10


@pytest.mark.parametrize(("name", "bits"), [("qpsk", 2), ("16qam", 4)])
def test_constellations_are_gray_coded_with_unit_power(name, bits):
    points = modulation.constellation(name)
    assert (len(points), modulation.bits_per_symbol(name)) == (2**bits, bits)
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    distance = np.abs(points[:, None] - points)
    neighbours = np.argwhere(np.isclose(distance, distance[distance > 0].min()))
    assert {int(a ^ b).bit_count() for a, b in neighbours} == {1}
    noisy = literal.gaussian(np.random.default_rng(0), 500)
    assert np.array_equal(modulation.decide(noisy, name), np.abs(noisy[:, None] - points).argmin(axis=1))
