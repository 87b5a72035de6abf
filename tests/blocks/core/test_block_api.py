import numpy as np
import pytest

from scattermap.blocks import InputError, Profile, Score, SparsityMap, System
from scattermap.blocks.beams.eigenbeams import Eigenbeams
from scattermap.blocks.core.files.atomic import replacing
from scattermap.blocks.core.files.text import read_toml
from scattermap.blocks.detectors.cfar import Cfar


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"antenas": 8}, "system.antenas: unknown key; did you mean 'antennas'"),
        ({"antennas": 10**6}, "system.antennas: should be less than or equal to 4096"),
        ({"antennas": True}, "system.antennas: should be a number"),
        ({"spacing": float("nan")}, "system.spacing: should be a finite number"),
        ({"antennas": 4}, r"system: chains \(8\) cannot exceed antennas \(4\)"),
        ({"users": 512, "angles": 16000}, "past the limit"),
    ],
)
def test_bad_settings_name_the_key_and_cause(values, message):
    with pytest.raises(InputError, match=message):
        System.parse(values, "system")


@pytest.mark.parametrize(
    ("pilots", "message"),
    [
        (np.ones((8, 62)), "too short: 62 chips.*need 63"),
        (np.ones((7, 63)), "pilots for 7 users"),
        (np.full((8, 63), np.nan), "NaN"),
        (np.zeros((8, 63)), "all zeros"),
        ("kasani", "did you mean 'kasami'"),
    ],
)
def test_bad_pilots_are_refused(pilots, message):
    with pytest.raises(InputError, match=message):
        System(pilots=pilots).training(32)


def test_frames_check_their_axes():
    with pytest.raises(InputError, match=r"mask has shape \(1, 2, 4\), not \(user=1, angle=2, tap=3\)"):
        SparsityMap(power=np.zeros((1, 2, 3)), mask=np.zeros((1, 2, 4)), noise_power=1)
    with pytest.raises(InputError, match=r"has 1 users, but system\.users is 8"):
        Profile(power=np.zeros((1, 360, 32)), noise_power=1).check(System())


def test_an_unaligned_buffer_is_copied():
    unaligned = np.frombuffer(bytes(25), np.float32, offset=1).reshape(1, 2, 3)
    assert Profile(power=unaligned, noise_power=1).power.flags.aligned


def test_a_refused_change_leaves_the_block_as_it_was():
    cfar, beams = Cfar(guard_deg=2), Eigenbeams()
    cfar.retune(false_alarm=0.1)
    for block, change in [(cfar, {"false_alarm": 2}), (beams, {"groups": [0]})]:
        with pytest.raises(InputError):
            block.retune(**change)
    assert (cfar.params.guard_deg, cfar.params.false_alarm, beams.params.groups) == (2, 0.1, None)


def test_scores_pool_before_they_become_decibels():
    scores = [Score(metrics={"nmse_db": (1, 50), "pd": (0, 0)}), Score(metrics={"nmse_db": (0, 50)})]
    assert Score.pool(scores) == {"nmse_db": -20, "pd": None}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_toml_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes('version = 1\r\nname = "45°"\r\n'.encode(encoding))
    assert read_toml(tmp_path / "a.toml", 1) == {"name": "45°"}


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "a.toml").write_text("version = 2")
    with pytest.raises(InputError, match="format version 2"):
        read_toml(tmp_path / "a.toml", 1)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result.npz"
    path.write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(path) as scratch:
        scratch.write_text("half")
        raise ZeroDivisionError
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("result.npz", "old")]
