import numpy as np
import pytest
from recording_files import Cell

from scattermap.flowgraphs import Result, acquire

SETTINGS = [word for setting in Cell.settings for word in ("--set", setting)]


@pytest.fixture(autouse=True)
def files(tmp_path):
    bursts = Cell.bursts(11)
    np.save(tmp_path / "x.npy", bursts)
    np.savetxt(tmp_path / "pilots.csv", Cell.pilots, delimiter=",")
    bursts[-1, 0, 0] = np.nan
    np.savez(tmp_path / "nan.npz", bursts)


def test_writes_what_the_python_call_returns(cli, tmp_path, monkeypatch):
    options = ["--out", "new/r.npz", "--fast", "x.npy", "--picture", "map.png", "--noise-power", "2"]
    done = cli("acquire", "x.npy", "--pilots", "pilots.csv", *options, *SETTINGS)
    assert "2 of 2 users found" in done.stdout
    assert "note: x.npy: the last 1 of 11 bursts are left out" in done.stderr
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    monkeypatch.chdir(tmp_path)
    wanted = acquire("x.npy", Cell.pilots, fast=Cell.bursts(11), settings=Cell.settings, noise_power=2)
    for name, value in vars(Result.load("new/r.npz")).items():
        np.testing.assert_array_equal(value, getattr(wanted, name), name)
    assert not len(wanted.warnings)


@pytest.mark.parametrize(
    ("recording", "out", "cause"),
    [
        ("nan.npz", "r.npz", "nan.npz: burst 10"),
        ("absent.npy", "r.npz", "absent.npy: no such file"),
        ("nan.npz", "x.npy/r.npz", "x.npy: is a file"),
        ("nan.npz", "nan.npz", "would be overwritten"),
    ],
)
def test_bad_input_leaves_every_file_as_it_was(cli, tmp_path, recording, out, cause):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = cli("acquire", recording, "--pilots", "pilots.csv", "--out", out, *SETTINGS, code=2)
    assert cause in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
