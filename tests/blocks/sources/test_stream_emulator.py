import numpy as np
import pytest
from streams import drive, error_db

from scattermap.blocks import InputError, Samples, System, Truth
from scattermap.blocks.frontend.calibrator import Calibrator
from scattermap.blocks.frontend.framer import Framer
from scattermap.blocks.sources.stream_emulator import StreamEmulator

SYSTEM = System(antennas=24, chains=4, users=4, fast_bursts=6, seed=3)


def emitted(sweeps=1, system=SYSTEM, **params):
    source = StreamEmulator(system, shared=True, **params)
    frames = [frame for _ in range(sweeps) for frame in source.produce()]
    return [[each for each in frames if isinstance(each, kind)] for kind in (Samples, Truth)]


def joined(**params):
    return np.concatenate([each.samples for each in emitted(**params)[0]])


@pytest.mark.parametrize("idle", [0, 65])
def test_the_truth_describes_the_framed_bursts(idle):
    chunks, truths = emitted(
        3,
        snr_db=60,
        idle=idle,
        jitter=idle // 2,
        oversampling=2,
        delay=90.4,
        carrier_offset=0.006,
        clock_ppm=30,
        gain_error_db=1,
        phase_error_deg=180,
        adc_bits=12,
        beacon_samples=3000,
        beacon_angle_deg=-12,
        beacon_snr_db=25,
    )
    assert [each.sample_index for each in chunks] == [0, *np.cumsum([len(c.samples) for c in chunks[:-1]])]
    calibrated = drive(Calibrator(SYSTEM, angle_deg=-12, samples=3000), chunks)
    frames = drive(Framer(SYSTEM, oversampling=2, fast=True), calibrated)
    for truth, fast in zip(truths, frames[1::2], strict=True):
        sent = SYSTEM.training(32)[*truth.channel_index.T]
        assert error_db(fast.samples, np.einsum("bea,et->bat", truth.channel, sent)) < -35


def fast_error_db(system, sweeps, **params):
    """Of the last sweep's fast bursts behind the framer, against the truth."""
    chunks, truths = emitted(sweeps, system, snr_db=50, oversampling=2, delay=30.2, **params)
    fast = drive(Framer(system, oversampling=2, fast=True), chunks)[2 * sweeps - 3]
    sent = system.training(32)[*truths[-2].channel_index.T]
    return error_db(fast.samples, np.einsum("bea,et->bat", truths[-2].channel, sent))


def test_the_truth_describes_free_running_users_behind_the_framer():
    own = {
        "starts": [0, 20.4, 45],
        "offsets": [0.01, -0.015, 0, 0.004],
        "ppm": [15, -20],
        "levels_db": [0, 8],
    }
    assert fast_error_db(SYSTEM, 3, **own, dc_db=20, tone_db=10) < -33


def test_the_truth_describes_paths_between_taps(tmp_path):
    paths = "{ delay = 1.4, angle_deg = 10.0 }, { delay = 12.75, angle_deg = -20.0 }"
    (tmp_path / "room.toml").write_text(f"[[users]]\npaths = [{paths}]\n")
    system = System(antennas=8, chains=4, users=1, fast_bursts=6)
    assert fast_error_db(system, 3, scenario=str(tmp_path / "room.toml")) < -35


def added(**params):
    """What these settings add to a stream of noise alone, where a user would have 100 at each antenna."""
    silent = {"active_users": 0, "snr_db": 20 + 10 * np.log10(24), "oversampling": 2}
    return joined(**silent), joined(**silent, **params)


def test_interference_has_its_stated_levels():
    plain, dc = added(dc_db=6)
    assert np.allclose(np.abs(dc - plain), 10**0.3, atol=1e-4)
    tone = added(tone_db=-10, tone_frequency=0.2, tone_angle_deg=30)[1] - plain
    assert np.allclose(tone[1:, 1], tone[:-1, 0] * 1j * np.exp(0.2j * np.pi), atol=1e-3)
    assert np.allclose(np.abs(tone) ** 2, 10, rtol=1e-3)
    power = np.mean(np.abs(added(packets_db=20, packet_chips=50, packet_share=0.25)[1]) ** 2, axis=1)
    assert np.mean(power > 10) == pytest.approx(0.25, abs=0.02)
    assert power[power > 10].mean() == pytest.approx(1e4, rel=0.15)


def test_the_radios_faults_have_their_stated_sizes():
    plain, mirrored = added(image_db=-30)
    assert np.allclose(np.abs((mirrored - plain) / plain), 10**-1.5, rtol=0.01)
    clipped = added(clip_db=6)[1].real
    assert np.mean(np.abs(clipped) == clipped.max()) == pytest.approx(0.046, abs=0.004)
    tone = added(tone_db=60, tone_frequency=0, phase_noise_deg=2)[1][::2, 0]
    assert np.std(np.angle(tone[1:] / tone[:-1], deg=True)) == pytest.approx(2, rel=0.08)


def test_data_follow_the_pilots():
    power = np.mean(
        np.abs(joined(data=30, delay=12)[12 : 12 + 11 * 128].reshape(11, 128, -1)) ** 2, axis=(0, 2)
    )
    assert power[70:90].mean() == pytest.approx(power[35:60].mean(), rel=0.2) and power[-3:].max() < 1.5


@pytest.mark.parametrize("oversampling", [1, 3])
def test_noise_in_a_chips_bandwidth_is_the_stated_power(oversampling):
    samples = joined(active_users=0, noise_power=2.0, oversampling=oversampling)
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(2 * oversampling, rel=0.03)


def test_the_converter_has_its_levels_and_a_uniform_error():
    exact, coarse = joined(active_users=0), joined(active_users=0, adc_bits=4)
    assert len(np.unique(coarse.real)) == 16
    assert error_db(coarse, exact) == pytest.approx(10 * np.log10(0.5**2 / 12), abs=1)


def test_a_replacement_goes_on_with_the_next_sweep():
    chunks, truths = emitted(2, delay=10)
    source = StreamEmulator(SYSTEM, shared=True, delay=10)
    source.resume(chunks[0])
    assert np.array_equal(list(source.produce())[1].samples, chunks[1].samples)
    assert truths[1].sample_index == chunks[1].sample_index


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"delay": 0.5}, "fractional delay"),
        ({"ppm": [0] * 5}, "more users"),
        ({"idle": 3, "jitter": 4}, "jitter"),
        ({"idle": 10**8}, "limit"),
    ],
)
def test_impossible_streams_are_refused(params, cause):
    with pytest.raises(InputError, match=cause):
        StreamEmulator(SYSTEM, **params)
