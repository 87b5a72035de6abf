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
    [({"delay": 0.5}, "fractional delay"), ({"idle": 3, "jitter": 4}, "jitter"), ({"idle": 10**8}, "limit")],
)
def test_impossible_streams_are_refused(params, cause):
    with pytest.raises(InputError, match=cause):
        StreamEmulator(SYSTEM, **params)
