import numpy as np
import pytest
from ofdm import noise, srs_config, srs_resource

from scattermap.blocks import InputError, System

DELAYS = np.array([-0.5, 0.0, 2.3, 7.75, 40.1])
SYSTEMS = {
    "even": {"users": 2, "subcarriers": 64, "delay_window": [-3, 12]},
    "odd": {"users": 2, "subcarriers": 21},
    "one subcarrier": {"users": 2, "subcarriers": 1},
    "nulls": {"users": 2, "subcarriers": 64, "null_subcarriers": [[0, 1, 32, 63], [*range(30)]]},
    "list": {"users": 1, "frequencies_hz": [0, 1e5, 2.1e5, 3e5, 5e5, 6e5, 7.3e5]},
}
CONFIGS = {
    "four ports": srs_config(
        srs_resource(ports=4, shift=5, symbol=10, symbols=4, groupOrSequenceHopping="groupHopping")
    ),
    "short": srs_config(srs_resource(ports=2, comb=8, c_srs=4)),
    "overlapping": srs_config(srs_resource(), srs_resource(c_srs=2, sequenceId=9, symbol=12, symbols=2)),
    "periods": srs_config(
        srs_resource(period=(2, 1)), srs_resource(shift=4, period=(4, 3)), srs_resource(period=(4, 0))
    ),
}


@pytest.mark.parametrize("keys", SYSTEMS.values(), ids=SYSTEMS)
def test_estimates_of_a_ray_become_its_waveform(keys):
    system = System(**keys)
    ofdm, user = system.ofdm, system.users - 1
    frequencies = np.array(keys.get("frequencies_hz", np.arange(ofdm.subcarriers)), float)
    frequencies *= ofdm.delay_unit_s or 1 / ofdm.subcarriers
    channel = np.zeros((len(DELAYS), system.users, 1, ofdm.subcarriers), complex)
    channel[:, user, 0] = np.exp(
        -2j * np.pi * np.outer(DELAYS + ofdm.first_delay, frequencies - ofdm.centre(user))
    )
    assert np.allclose(
        ofdm.from_estimates(channel)[:, 0], ofdm.waveforms(user, DELAYS, ofdm.length), atol=1e-4
    )
    band = slice(*ofdm.bands[user])
    assert np.allclose(ofdm.response(user, DELAYS)[:, band], channel[:, user, 0, band], atol=1e-5)


@pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
def test_a_grid_of_rays_becomes_their_waveforms(config):
    ofdm, rng = System(srs=config).ofdm, np.random.default_rng(0)
    delays = rng.uniform(0, ofdm.taps - 1, (ofdm.users, 1))
    channel = np.array([ofdm.response(user, each) for user, each in enumerate(delays)])
    grids = {
        slot: np.sum(channel * ofdm.config.grid(slot), axis=0)[None] for slot in range(8, 8 + ofdm.cycle)
    }
    waveforms = [ofdm.waveforms(user, each, ofdm.length) for user, each in enumerate(delays)]
    assert np.allclose(ofdm.from_grids(grids, 8), sum(waveforms), atol=1e-4)
    assert np.allclose(np.sum(np.abs(waveforms) ** 2, axis=(1, 2)), ofdm.energy(ofdm.length), rtol=0.03)


@pytest.mark.parametrize("keys", [*SYSTEMS.values(), *({"srs": each} for each in CONFIGS.values())])
def test_noise_stays_white(keys):
    for window in System(**keys).ofdm.windows:
        columns = window.compress(np.eye(len(window.frequencies), dtype=complex))
        assert np.allclose(columns.conj().T @ columns, np.eye(window.length), atol=1e-4)
        samples = noise(np.random.default_rng(0), window.length)
        assert np.allclose(window.compress(window.expand(samples)), samples, atol=1e-4)


def test_chips_at_whole_delays_are_the_training_and_a_real_pulse_is_not_cut():
    system = System(users=2, taps=4, pilots="qpsk")
    assert np.array_equal(system.sounding.waveforms(1, np.arange(4), 32), system.training(32)[1])
    apart = np.arange(32)[:, None] + 3 - np.arange(35) - 0.3
    literal = (np.sinc(apart) * np.cos(0.35 * np.pi * apart) / (1 - (0.7 * apart) ** 2)) @ system.chips[1]
    assert np.allclose(system.sounding.waveforms(1, np.array([0.3]), 32, 0.35)[0], literal, atol=2e-3)


def test_the_widest_carrier_fits_the_limits_and_its_sizes_follow():
    resources = [srs_resource(comb=4, offset=k % 4, symbol=12 + k // 4, c_srs=63) for k in range(8)]
    system = System(array="panel:8x8", users=3, taps=32, srs=srs_config(*resources, prbs=273))
    assert (system.users, system.subcarriers) == (8, 3276)
    assert system.burst_length == system.fast_length == 8 * (system.taps + 2 * system.delay_margin)
    assert system.sounding.delay_unit_s == pytest.approx(1 / (272 * 12 * 30e3))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"subcarrier_hz": 15e3}, "is for OFDM"),
        ({"subcarriers": 16, "delay_window": [0, 16]}, "tell only 16 apart"),
        ({"subcarriers": 16, "null_subcarriers": [16]}, "from 0 to 15"),
        ({"subcarriers": 16, "payload": 64}, "chips only"),
        ({"frequencies_hz": [2.0, 1.0]}, "ascending"),
        ({"srs": srs_config(srs_resource(), srs_resource())}, "the same signal at the same time"),
    ],
)
def test_settings_that_do_not_fit_are_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        System.parse(keys, "system")
