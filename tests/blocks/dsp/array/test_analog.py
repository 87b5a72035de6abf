import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scattermap.blocks import System
from scattermap.blocks.dsp.array import analog, toeplitz
from scattermap.blocks.dsp.array.steering import steering


def assert_within_limits(weights, bits, subarrays):
    antennas, chains = weights.shape
    assert np.allclose(np.linalg.norm(weights, axis=0), 1)
    if subarrays:
        assert not weights[np.arange(antennas)[:, None] * chains // antennas != np.arange(chains)].any()
    for column in weights.T if bits else ():
        used = column[column != 0] if subarrays else column
        assert np.allclose((used * np.sqrt(len(used))) ** 2**bits, 1)


@given(st.integers(1, 20), st.integers(1, 6), st.integers(0, 6), st.booleans(), st.integers(0, 99))
def test_realized_weights_obey_the_limits_and_stay_put(antennas, chains, bits, subarrays, seed):
    rng = np.random.default_rng(seed)
    wanted = rng.normal(size=(antennas, min(chains, antennas), 2)) @ [1, 1j]
    lags = steering(20.0, antennas) if seed % 2 else None
    weights = analog.realize(wanted, bits, subarrays, lags)
    assert_within_limits(weights, bits, subarrays)
    assert np.allclose(analog.realize(weights, bits, subarrays), weights, atol=1e-12)


@pytest.mark.parametrize("bits", [0, 2])
def test_a_sub_array_that_the_wanted_beam_leaves_out_still_gets_weights(bits):
    assert_within_limits(analog.realize(np.eye(8, 2), bits, True), bits, True)


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_each_column_keeps_the_gain_that_rounding_theory_gives(bits):
    wanted = steering(np.array([-31.0, 7.0, 22.0]), 256).T
    gains = np.abs(np.sum(wanted.conj() * analog.realize(wanted, bits, False), axis=0))
    assert np.allclose(gains, np.sinc(2.0**-bits), atol=0.03)


def test_the_fit_keeps_a_null_that_rounding_loses():
    own, other = steering(np.array([10.0, 14.0]), 64)
    wanted = (own - other * np.vdot(other, own))[:, None]
    lags = 1000 * (own + other)
    rounded = np.exp(0.5j * np.pi * np.round(np.angle(wanted[:, 0]) / (np.pi / 2))) / 8
    fitted = analog.realize(wanted, 2, False, lags)[:, 0]
    assert np.allclose(toeplitz.dense(lags) / 8000, np.outer(own, own.conj()) + np.outer(other, other.conj()))
    assert abs(np.vdot(fitted, other)) < 0.4 * abs(np.vdot(rounded, other))
    assert abs(np.vdot(fitted, own)) > 0.85


@pytest.mark.parametrize(("bits", "subarrays", "least"), [(2, False, 0.8), (4, False, 0.98), (3, True, 0.65)])
def test_search_beams_cover_each_sub_sector(bits, subarrays, least):
    system = System(phase_bits=bits, subarrays=subarrays)
    looks = np.split(system.steering(system.angles_deg), system.subsector_edges[1:-1])
    for weights, responses in zip(system.search.weights, looks, strict=True):
        assert_within_limits(weights, bits, subarrays)
        assert np.sum(np.abs(responses @ np.linalg.qr(weights)[0].conj()) ** 2, axis=1).min() > least
