import json

import numpy as np
import pytest
import sigmf
from ofdm import srs_config, srs_resource, stream_of
from streams import chunked, drive, error_db

from scattermap.blocks import System
from scattermap.blocks.core.files.srs_files import parse_srs
from scattermap.blocks.frontend.framer import Framer


def read(folder, user):
    recording = sigmf.fromfile(str(folder / f"user-{user}.sigmf-meta"))
    recording.validate()
    return recording


def test_bare_chips_are_the_pilots_of_the_file(cli, tmp_path):
    pilots = np.exp(2j * np.pi * np.random.default_rng(0).random((3, 63)))
    np.save(tmp_path / "pilots.npy", pilots)
    cli("waveforms", "--out", "tx", "--pilots", "pilots.npy", "--period", 70, "--sample-rate", 1e6)
    assert len(list((tmp_path / "tx").iterdir())) == 6
    recording = read(tmp_path / "tx", 2)
    assert recording.get_global_field("core:sample_rate") == 1e6
    assert np.allclose(recording.read_samples(), np.pad(0.7 * pilots[2], (0, 7)), atol=1e-6)


def test_shaped_waveforms_come_back_through_the_framer(cli, tmp_path):
    cli("waveforms", "--out", "tx", "--set", "system.users=2", "--oversampling", 2.5, "--bursts", 15)
    system = System(users=2, antennas=8)
    sent = np.stack([read(tmp_path / "tx", user).read_samples() for user in range(2)], axis=1)
    responses = system.steering(np.array([-20.0, 30.0]))
    frames = drive(Framer(system, oversampling=2.5), chunked(sent @ responses, 1000))
    bursts, expected = np.concatenate([each.samples for each in frames]), responses.T @ system.chips[:, 31:]
    assert len(bursts) == 15
    assert error_db(bursts / np.abs(bursts).max(), np.array([expected / np.abs(expected).max()] * 15)) < -35


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["--period", 40], "shorter than a burst"), (["--oversampling", 0], "oversampling")],
)
def test_bad_options_write_nothing(cli, tmp_path, arguments, cause):
    assert cause in cli("waveforms", "--out", "tx", *arguments, code=2).stderr
    assert not (tmp_path / "tx").exists()


def test_srs_waveforms_hold_the_standards_slots(cli, tmp_path):
    config = srs_config(srs_resource(ports=2, period=(4, 1)), f0_hz=3450375000)
    (tmp_path / "srs.json").write_text(json.dumps(config))
    cli("waveforms", "--srs", "srs.json", "--out", "tx", "--bursts", "2")
    literal = stream_of(
        np.array([parse_srs(config, "srs").grid(slot) for slot in range(8)]), 30, 512, 3450375000
    )
    for user in range(2):
        facts = json.loads((tmp_path / f"tx/user-{user}.sigmf-meta").read_text())["global"]
        samples = np.fromfile(tmp_path / f"tx/user-{user}.sigmf-data", np.complex64)
        assert np.allclose(samples, facts["scattermap:scale"] * literal[:, user], atol=1e-5)
        assert facts["core:sample_rate"] == 15.36e6
