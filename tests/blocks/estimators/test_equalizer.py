from dataclasses import replace

import literal
import numpy as np
import pytest
from emulated import emulator, informed_estimates, scenario
from scipy.stats import norm

from scattermap.blocks import InputError, Score, System
from scattermap.blocks.dsp.link.equalization import equalize
from scattermap.blocks.dsp.sounding.modulation import constellation
from scattermap.blocks.estimators.equalizer import Equalizer
from scattermap.blocks.estimators.informed_equalizer import InformedEqualizer
from scattermap.blocks.sinks.scorer import Scorer


def informed(sweep, estimates):
    block = InformedEqualizer(sweep.system)
    block.start()
    assert block.process(sweep.truth()) == []
    return block.process(estimates)[0]


def scores(sweep, symbols):
    block = Scorer(sweep.system)
    block.connected = {"truth", "symbols"}
    return Score.pool([*block.process(sweep.truth()), *block.process(symbols)])


def one_path(folder, snr_db, modulation="qpsk", bursts=50, payload=1000, **keys):
    """A sweep, and its estimates behind two skew beams that span the path."""
    name = scenario(folder, [{"delay": 3, "angle_deg": 12, **keys}])
    sizes = {"antennas": 4, "chains": 2, "users": 1, "taps": 4, "fast_bursts": bursts, "subsectors": 1}
    sweep = emulator(
        {"scenario": name, "snr_db": snr_db}, payload=payload, modulation=modulation, **sizes
    ).sweep(0)
    weights = np.column_stack([literal.steering(12, 4), literal.steering(22, 4)])
    return sweep, informed_estimates(sweep, weights)


@pytest.mark.parametrize(("users", "chains"), [(2, 3), (3, 2)])
def test_the_equalizer_is_the_time_domain_mmse_filter(users, chains):
    rng = np.random.default_rng(0)
    channel, payload = literal.gaussian(rng, 1, users, 3, chains), literal.gaussian(rng, 1, chains, 7)
    matrix = sum(np.kron(channel[0, :, tap].T, np.roll(np.eye(7), tap, axis=0)) for tap in range(3))
    filters = np.linalg.solve(matrix.conj().T @ matrix + np.eye(7 * users), matrix.conj().T)
    gain = np.diag(filters @ matrix).real
    symbols, sinr = equalize(payload, channel)
    assert np.allclose(symbols.ravel(), filters @ payload.ravel() / gain, atol=1e-5)
    assert np.allclose(sinr[0], (gain / (1 - gain))[::7], rtol=1e-5)


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 6), ("16qam", 13)])
def test_a_steady_path_gives_the_closed_form(tmp_path, modulation, snr_db):
    sweep, estimates = one_path(tmp_path, snr_db, modulation, k_factor_db=100)
    snr = 10 ** (snr_db / 10)
    step = np.sqrt(snr / 5)
    expected = (
        norm.sf(np.sqrt(snr))
        if modulation == "qpsk"
        else norm.sf([step, 3 * step, 5 * step]) @ [3, 2, -1] / 4
    )
    symbols = informed(sweep, estimates)
    assert np.allclose(symbols.sinr, snr, rtol=1e-3)
    assert scores(sweep, symbols) == {
        "ber": pytest.approx(expected, rel=0.05),
        "evm_db": pytest.approx(-snr_db, abs=0.1),
    }
    estimated = scores(sweep, Equalizer(sweep.system).process(estimates))["ber"]
    assert 1 < estimated / scores(sweep, symbols)["ber"] < 1.3


def test_a_rayleigh_path_gives_the_closed_form(tmp_path):
    sweep, estimates = one_path(tmp_path, 6, bursts=6000, payload=16)
    per_bit = 10**0.6 / 2
    expected = (1 - np.sqrt(per_bit / (1 + per_bit))) / 2
    assert scores(sweep, informed(sweep, estimates))["ber"] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("missed", [0, 1])
def test_the_stated_sinr_is_the_measured_one_even_beside_a_missed_user(missed):
    sweep = emulator({"snr_db": 20}, chains=16, payload=128).sweep(0)
    estimates = informed_estimates(sweep)
    estimates = replace(estimates, channel=estimates.channel * (np.arange(8) >= missed)[:, None, None])
    out = Equalizer(sweep.system).process(estimates)
    error = np.mean(np.abs(out.symbols - constellation("qpsk")[sweep.labels]) ** 2, axis=2)
    assert abs(10 * np.log10(np.mean((error * out.sinr)[:, missed:]))) < 0.5
    assert not out.sinr[:, :missed].any()
    assert scores(sweep, out)["ber"] == pytest.approx(missed / 16, abs=0.005)


@pytest.mark.parametrize("params", [{"snr_db": 150}, {"noise_power": 1e-15}, {"noise_power": 1e12}])
def test_a_clean_payload_comes_through_at_any_scale(params):
    sweep = emulator(
        {"snr_db": 50, **params}, chains=16, payload=32, modulation="16qam", fast_bursts=2
    ).sweep(0)
    out = Equalizer(sweep.system).process(informed_estimates(sweep))
    assert scores(sweep, out)["ber"] == 0
    assert np.isfinite(out.sinr).all()


@pytest.mark.parametrize("bursts", [0, 2])
def test_silence_gives_zeros(bursts):
    estimates = informed_estimates(emulator({"active_users": 0}, payload=32, fast_bursts=2).sweep(0))
    beams = replace(estimates.bursts.beams, noise_power=0.0)
    fast = replace(estimates.bursts, samples=0 * estimates.bursts.samples[:bursts], beams=beams)
    out = Equalizer(System(payload=32)).process(
        replace(estimates, channel=estimates.channel[:bursts], bursts=fast)
    )
    assert out.symbols.shape == (bursts, 8, 32)
    assert not out.symbols.any()
    assert not out.sinr.any()


def test_an_equalizer_needs_a_payload():
    with pytest.raises(InputError, match=r"set system\.payload"):
        Equalizer(System())
