from itertools import pairwise

import numpy as np
import pytest
from scipy.io import savemat
from streams import chunked, drive, error_db

from scattermap.blocks import Bursts, InputError, Samples, System
from scattermap.blocks.core.packing import pack, unpack
from scattermap.blocks.dsp.array.skew import channel_delays
from scattermap.blocks.frontend.calibrator import Calibrator

SYSTEM = System(antennas=4, chains=2, spacing=0.4)
GAINS = np.array([1, 2j, -0.5, 1 - 1j])
DB, DEGREES = 20 * np.log10(np.abs(GAINS)), np.angle(GAINS, deg=True)


def table(heading, *columns, separator=","):
    rows = [separator.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([heading, *rows] if heading else rows)


def corrected(**params):
    return drive(Calibrator(SYSTEM, **params), [Samples(samples=[GAINS])])[0].samples[0]


def heard(rng, count, angles=(25.0,), level=10.0):
    responses = np.exp(0.8j * np.pi * np.outer(np.sin(np.deg2rad(angles)), np.arange(4)))
    signals = level * np.exp(2j * np.pi * rng.random((count, len(angles))))
    return (signals @ responses + rng.normal(size=(count, 4, 2)) @ [1, 1j]) * GAINS


@pytest.mark.parametrize(
    ("text", "params"),
    [
        (table("gain_db,phase_deg", DB, DEGREES), {}),
        (table("Phase (rad),Amplitude", np.angle(GAINS), np.abs(GAINS)), {}),
        (table("Element;Gain [dB];Phase [°]", range(1, 5), DB, DEGREES, separator=";").replace(".", ","), {}),
        (table("antenna,re,im", range(3, -1, -1), GAINS.real[::-1], GAINS.imag[::-1]), {}),
        (table("", GAINS), {}),
        (table("gain_db,phase_deg", DB, [f"{each}°" for each in DEGREES]), {}),
        (table("gain,phase", [f"{each} dB" for each in DB], [f"{each} deg" for each in DEGREES]), {}),
        (
            table(
                "", [f"{each} dB" for each in DB], [f"{each} rad" for each in np.angle(GAINS)], separator=" "
            ),
            {},
        ),
        (table("# gain_db phase_deg", DB, DEGREES, separator=" "), {}),
        (table("port name,gain,phase\n,dB,deg", "ABCD", DB, DEGREES), {}),
        (table("antenna,a,b", range(4), DB, DEGREES), {"columns": "gain_db,phase_deg"}),
        (",".join(map(str, GAINS)), {}),
        (table("", DB, DEGREES, separator=" "), {"columns": "gain_db, phase_deg"}),
        (table("", 1 / GAINS), {"corrections": True}),
    ],
)
def test_gain_tables_as_people_save_them(tmp_path, text, params):
    (tmp_path / "gains.csv").write_text(text, "utf-16", newline="\r\n")
    assert np.allclose(corrected(file=str(tmp_path / "gains.csv"), **params), 1)


def test_gains_from_array_files(tmp_path):
    np.save(tmp_path / "gains.npy", GAINS)
    savemat(tmp_path / "gains.mat", {"cal": GAINS[:, None]})
    for name in ("gains.npy", "gains.mat"):
        assert np.allclose(corrected(file=str(tmp_path / name)), 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("", DB, DEGREES), "add headings"),
        (table("gain_db,phase", DB, DEGREES), "no unit"),
        (table("gain,phase_deg", DB, DEGREES), "negative"),
        (table("gain_db,phase_deg", DB[:3], DEGREES[:3]), "3 rows of gains"),
        (table("real,imag", [1, 1, 0, 1], [0, 1, 0, 1]), "antenna 2"),
        (table("real,imag", [1, 1, "nan", 1], [0, 1, 0, 1]), "NaN"),
        (table("antenna,gain_db", [0, 1, 1, 3], DB), "each antenna once"),
        (table("gain_db,version", DB, [3] * 4), "version"),
        (table("gain_db,phase_deg", DB, ["n/a"] * 4), "line 2, column 2"),
        (table("gain_db,phase_deg", DB, ["1 rad"] * 4), "line 2.* is in rad"),
        (table("gain_db,phase_deg", DB, [""] * 4), "line 2"),
        (table("gain_db,delay_ns", DB, DB), "cannot be in ns"),
        (table("gain_db,phse", DB, DEGREES), "phse"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, cause):
    (tmp_path / "gains.csv").write_text(text)
    with pytest.raises(InputError, match=f"gains.csv: .*{cause}"):
        Calibrator(SYSTEM, file=str(tmp_path / "gains.csv"))


@pytest.mark.parametrize("level", [10.0, 1.0])
def test_a_source_at_a_known_angle_calibrates_a_stream(tmp_path, level):
    stream = np.concatenate([heard(np.random.default_rng(0), 20_000, level=level), [GAINS] * 50])
    saved = str(tmp_path / "gains.csv")
    out = drive(Calibrator(SYSTEM, angle_deg=25, samples=20_000, save=saved), chunked(stream, 777))
    scale = np.sqrt(np.mean(np.abs(GAINS) ** 2))
    assert [(each.sample_index, len(each.samples)) for each in out] == [(20_000, 50)]
    assert error_db(out[0].samples, np.full((50, 4), scale)) < -30
    assert np.allclose(corrected(file=saved), out[0].samples[0], atol=1e-4)


def test_bursts_use_up_whole_sweeps():
    source = heard(np.random.default_rng(0), 640).reshape(2, 10, 32, 4).swapaxes(2, 3)
    later = np.broadcast_to(GAINS[:, None], (10, 4, 32))
    frames = [Bursts(sweep=number, samples=each) for number, each in enumerate([*source, later, later])]
    frames.insert(2, Bursts(sweep=1, samples=later, role="fast"))
    out = drive(Calibrator(SYSTEM, angle_deg=25, samples=500), frames)
    assert [each.sweep for each in out] == [0, 1]
    assert np.allclose(out[1].samples, out[1].samples[0, 0, 0], rtol=0.05)


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (heard(np.random.default_rng(1), 5000, level=0), "no lone source"),
        (heard(np.random.default_rng(1), 5000, angles=(-20.0, 25.0)), "no lone source"),
        (np.zeros((5000, 4)), "no lone source"),
        (heard(np.random.default_rng(1), 100), "ended after 100 of 4096"),
    ],
)
def test_a_bad_measurement_is_refused(samples, cause):
    with pytest.raises(InputError, match=cause):
        drive(Calibrator(SYSTEM, angle_deg=25), chunked(samples, 1000))


def test_without_settings_frames_pass_as_they_are():
    assert np.array_equal(corrected(), GAINS)


def wideband(rng, count, delays, band=0.8):
    """Noise from 25 degrees that fills `band`, late by `delays`; and the same without delays or noise."""
    frequencies = np.fft.fftfreq(count)
    spectrum = np.fft.fft(10 * rng.normal(size=(count, 2)) @ [1, 1j]) * (np.abs(frequencies) < band / 2)
    response = np.exp(0.8j * np.pi * np.sin(np.deg2rad(25)) * np.arange(4))
    late = np.fft.ifft(spectrum[:, None] * np.exp(-2j * np.pi * np.outer(frequencies, delays)), axis=0)
    return late * response * GAINS, np.outer(np.fft.ifft(spectrum), response)


@pytest.mark.parametrize("delays", [[0, 0, 2, 2], [0, -700, 0, 0], [0, 0.3, 0, 1.5]])
def test_skew_is_measured_removed_and_saved(tmp_path, delays, caplog):
    rng, saved = np.random.default_rng(0), str(tmp_path / "gains.csv")
    stream, clean = wideband(rng, 8000, delays)
    stream[:4096] += rng.normal(size=(4096, 4, 2)) @ [1, 1j]
    scale = np.sqrt(np.mean(np.abs(GAINS) ** 2))
    for params in ({"angle_deg": 25, "save": saved}, {"file": saved}):
        out = drive(Calibrator(SYSTEM, **params), chunked(stream, 333))
        assert all(a.sample_index + len(a.samples) == b.sample_index for a, b in pairwise(out))
        samples = np.concatenate([each.samples for each in out])[5000 - out[0].sample_index :][:2000]
        assert error_db(samples, scale * clean[5000:7000]) < -35
    assert not caplog.text


@pytest.mark.parametrize("band", [1.0, 0.2, 0.02, 0.0005])
def test_no_skew_is_found_where_there_is_none(band):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        stream = wideband(rng, 2048, np.zeros(4), band)[0] / (10 * band**0.5)
        assert not channel_delays(stream + rng.normal(size=(2048, 4, 2)) @ [1, 1j]).any()


def test_skew_in_cut_bursts_is_named(caplog):
    bursts = wideband(np.random.default_rng(0), 1280, [0, 0, 0, 1])[0].reshape(2, 10, 64, 4).swapaxes(2, 3)
    drive(Calibrator(SYSTEM, angle_deg=25, samples=640), [Bursts(sweep=n, samples=bursts[n]) for n in (0, 1)])
    assert "antennas [3] (from 0) are out of step" in caplog.text


DC = 8 * np.exp(1j * np.arange(4) ** 2)


@pytest.mark.parametrize(("carrier", "dc"), [(0.3, DC), (0, DC), (0, 0 * DC)])
def test_dc_does_not_move_the_gains_even_of_a_carrier_at_the_centre(carrier, dc):
    rng = np.random.default_rng(0)
    stream = heard(rng, 9000, level=0) + dc
    stream[:4096] += 10 * np.outer(np.exp(1j * carrier * np.arange(4096)), 2 * SYSTEM.steering(25) * GAINS)
    out = drive(Calibrator(SYSTEM, angle_deg=25), chunked(stream, 1000))
    factors = np.concatenate([each.samples for each in out])[0] / stream[4096]
    assert error_db(factors * GAINS, np.full(4, np.sqrt(np.mean(np.abs(GAINS) ** 2)))) < -40


@pytest.mark.parametrize("count", [4096, 9000])
def test_dc_is_no_source(count):
    with pytest.raises(InputError, match=r"no lone source.*DC offset"):
        drive(
            Calibrator(SYSTEM, angle_deg=25),
            chunked(heard(np.random.default_rng(0), count, level=0) + DC, 999),
        )


def calibrated(**params):
    block = Calibrator(SYSTEM, angle_deg=25, samples=500, **params)
    block.start()
    block.process(Samples(samples=heard(np.random.default_rng(0), 500), carrier_hz=2e9))
    return block


@pytest.mark.parametrize(
    ("tuning", "stable", "warning"),
    [
        ({"carrier_hz": 2e9, "gap": True}, False, None),
        ({"carrier_hz": 2e9, "tuned_at": 600}, False, "predates a restart"),
        ({"carrier_hz": 2e9, "tuned_at": 600}, True, None),
        (
            {"carrier_hz": 2.1e9, "tuned_at": 600},
            True,
            "measured at 2000 MHz, but the radio is tuned to 2100",
        ),
    ],
)
def test_a_stale_calibration_is_one_warning(caplog, tuning, stable, warning):
    block = calibrated(stable=stable)
    for index in (600, 601):
        block.process(Samples(sample_index=index, samples=[GAINS], **tuning))
    assert [warning in each for each in caplog.messages] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("live", "carrier", "warning"), [(False, 2e9, None), (False, 3e9, "2000 MHz"), (True, 2e9, "earlier run")]
)
def test_a_saved_table_knows_its_tuning_and_its_run(tmp_path, caplog, live, carrier, warning):
    calibrated(save=str(tmp_path / "gains.csv"))
    block = Calibrator(SYSTEM, file=str(tmp_path / "gains.csv"))
    block.live_input = live
    drive(block, [Samples(samples=[GAINS], carrier_hz=carrier)])
    assert [warning in each for each in caplog.messages] == [True] * bool(warning)


def test_the_gains_outlive_the_process_and_a_change_of_where_to_save(tmp_path):
    first, frame = calibrated(), Samples(sample_index=500, samples=[GAINS], carrier_hz=2e9)
    first.retune(save=str(tmp_path / "gains.csv"))
    second = Calibrator(SYSTEM, angle_deg=25, samples=500)
    second.checkpoint = unpack(pack(first.checkpoint))
    assert np.array_equal(drive(second, [frame])[0].samples, first.process(frame)[0].samples)
    assert (tmp_path / "gains.csv").exists()


def test_a_restart_during_the_measurement_is_refused():
    first, second = Calibrator(SYSTEM, angle_deg=25), Calibrator(SYSTEM, angle_deg=25)
    first.start()
    first.process(Samples(samples=[GAINS]))
    second.checkpoint = first.checkpoint
    with pytest.raises(InputError, match="restarted while it measured"):
        second.start()


def test_a_circle_is_calibrated_from_any_direction():
    system = System(array="circle:4,radius=0.4")
    signal = np.exp(2j * np.pi * np.random.default_rng(0).random(600))
    stream = np.outer(signal, np.exp(2j * np.pi * system.aperture.positions @ [-0.75, 0.1875**0.5, 0.5]))
    out = drive(
        Calibrator(system, angle_deg=150, elevation_deg=30, samples=500), [Samples(samples=stream * GAINS)]
    )
    assert error_db(out[0].samples, stream[500:] * np.sqrt(np.mean(np.abs(GAINS) ** 2))) < -60
