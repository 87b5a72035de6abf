import numpy as np
import pytest
from scipy.io import savemat
from streams import chunked, drive, error_db

from scattermap.blocks import Bursts, InputError, Samples, System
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
