"""The SoapySDR source, through the real binding and a fake driver."""

import shutil
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from gnuradio_rig import take

from scattermap.blocks import InputError, RunError, System
from scattermap.blocks.io.radios.soapy_radio import binding
from scattermap.blocks.sources.soapy import Soapy


@pytest.fixture(scope="module", autouse=True)
def driver(tmp_path_factory):
    try:
        binding()
    except InputError as error:
        pytest.skip(str(error))
    folder, source = (
        tmp_path_factory.mktemp("soapy"),
        Path(__file__).parents[2] / "support" / "soapy_fake.cpp",
    )
    command = ["g++", "-shared", "-fPIC", source, "-lSoapySDR", "-o", folder / "libfake.so"]
    if not shutil.which("g++") or subprocess.run(command, timeout=150).returncode:
        pytest.skip(
            "the fake driver needs a C++ compiler and SoapySDR's headers (Debian: g++ libsoapysdr-dev)"
        )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SOAPY_SDR_PLUGIN_PATH", str(folder))
        patch.setenv("SOAPY_SDR_ROOT", str(folder))  # Keeps real drivers from loading.
        yield


@contextmanager
def radio(script, antennas=8, **params):
    with closing(
        Soapy(System(antennas=antennas, chains=2), device=f"driver=fake,script={script}", **params)
    ) as source:
        source.start()
        yield source


def places(frames):
    """(index given, index received) of every sample."""
    given = [frame.sample_index + np.arange(len(frame.samples)) for frame in frames]
    return np.concatenate(given).tolist(), np.concatenate(
        [frame.samples[:, 0].real for frame in frames]
    ).tolist()


def test_short_reads_and_timeouts_lose_nothing():
    with radio("rrtrttr", antennas=3, channels=[5, 0, 2]) as source:
        frames = take(source, 400)
    samples = np.concatenate([frame.samples for frame in frames])
    np.testing.assert_array_equal(samples, np.arange(400)[:, None] + 1j * np.array([5, 0, 2]))
    assert source.counters["timeouts"] >= 3
    assert not source.counters["gaps"]


@pytest.mark.parametrize(
    ("script", "lost"), [("rrorr", 500), ("rrsr", 500), ("rarr", 500), ("rrotorr", 1000)]
)
def test_a_loss_is_one_gap_whose_size_comes_from_the_clock(script, lost):
    with radio(script) as source:
        frames = take(source, 400)
    given, received = places(frames)
    assert given == received == [*range(200), *range(200 + lost, 400 + lost)]
    assert [frame.sample_index for frame in frames if frame.gap] == [200 + lost]
    assert (source.counters["gaps"], source.counters["lost_samples"]) == (1, lost)


def test_without_a_clock_an_overflow_is_a_gap_of_unknown_size():
    with radio("ror,clock=no") as source:
        frames = take(source, 200)
    assert [(frame.samples[0, 0].real, frame.gap) for frame in frames] == [(0, False), (600, True)]


@pytest.mark.parametrize(
    ("script", "params", "error", "cause"),
    [
        ("r", {"antennas": 16}, InputError, "8 receive channels.*system.antennas"),
        ("r", {"gain_db": 90}, InputError, "gain out of range"),
        ("t", {"timeout_s": 0.01}, RunError, "no samples came.*unplugged"),
        ("r", {"clock_source": "extrenal"}, InputError, "did you mean 'external'"),
        ("e", {}, RunError, "STREAM_ERROR"),
    ],
)
def test_faults_name_their_cause(script, params, error, cause):
    with pytest.raises(error, match=cause), radio(script, **params) as source:
        take(source, 1000)


@pytest.mark.parametrize("script", ["rrgrr", "rrbrr", "rrrrr,clock=frozen"])
def test_a_wrong_timestamp_is_no_loss(script):
    with radio(script) as source:
        given, received = places(take(source, 500))
    assert given == received == list(range(500))
    assert not source.counters["gaps"]


def test_a_clock_that_is_set_is_a_gap_of_unknown_size():
    with radio("rrjrr") as source:
        frames = take(source, 500)
    assert [frame.sample_index for frame in frames if frame.gap] == [200]
    assert (source.counters["gaps_of_unknown_size"], source.counters["lost_samples"]) == (1, 0)


def test_steady_overflow_is_named():
    with (
        radio("o" * 100_000, timeout_s=0.01) as source,
        pytest.raises(RunError, match="every read overflows"),
    ):
        take(source, 1)


def test_settings_reach_the_driver_once_and_a_retune_marks_the_stream(tmp_path, caplog):
    log = tmp_path / "log"
    settings = {"frequency": 2e9, "gain_db": 9, "dc_correction": True, "stream_args": "WIRE=sc8"}
    with radio(f"rtrtr,log={log}", clock_source="external", time_source="external", **settings) as source:
        at_start = log.read_text().splitlines()
        frames = take(source, 100)
        source.retune(timeout_s=20, gain_db=9)
        frames += take(source, 100)
        source.retune(frequency=3e9)
        frames += take(source, 100)
    assert at_start == [
        *("clock=external", "time=external", "zero_on=UNKNOWN_PPS", "frequency=2e+09", "agc=0", "gain=9"),
        *("dc=1", "stream=WIRE=sc8, alignPhase=true"),
    ]
    assert log.read_text().splitlines() == [*at_start, "frequency=3e+09"]
    assert [(each.tuned_at, each.carrier_hz) for each in frames] == [(0, 2e9), (0, 2e9), (200, 3e9)]
    assert not caplog.text


def test_a_rate_or_a_carrier_that_the_driver_changes_is_a_warning(caplog):
    with radio("r", sample_rate=1.1e6, frequency=7e9):
        assert "runs at 1000000 samples a second" in caplog.text
        assert "tuned to 6e+09 Hz" in caplog.text


def test_channel_order_and_swapped_iq():
    with radio("r", antennas=3, channels=[5, 0, 2], channel_order=[2, 0, 1], swap_iq=True) as source:
        assert take(source, 100)[0].samples[7].tolist() == [2 + 7j, 5 + 7j, 7j]


def test_a_driver_must_be_named_and_exist():
    with pytest.raises(InputError, match="must name a driver"):
        Soapy(device="")
    with pytest.raises(InputError, match="is it attached"):
        Soapy(device="driver=absent").start()


def test_the_systems_other_packages_stay_out_of_the_environment():
    before = list(sys.path)
    binding()
    assert sys.path == before
