import csv
from dataclasses import replace

import numpy as np
import pytest
from recording_files import Cell
from scipy.io import loadmat

from scattermap.blocks import InputError
from scattermap.flowgraphs import Flowgraph, Result, acquire
from scattermap.flowgraphs.acquisition.path_table import leading_rows


@pytest.fixture(scope="module")
def result():
    found = acquire(Cell.bursts(10), Cell.pilots, fast=Cell.bursts(3), settings=Cell.settings)
    assert not len(found.warnings)
    return found


def test_the_table_has_a_row_for_each_path_and_is_printed(result):
    users, delays, angles = np.transpose(Cell.paths)
    np.testing.assert_array_equal(result.path_user, users)
    np.testing.assert_allclose(result.path_delay, delays, atol=0.05)
    np.testing.assert_allclose(result.path_azimuth_deg, angles, atol=0.2)
    assert repr(result).startswith("<Result: 2 of 2 users found, 2 paths") and len(repr(result)) < 110
    assert f"{result.path_azimuth_deg[1]:.2f} ± " in str(result).splitlines()[-1]


def test_a_flowgraph_without_the_block_still_gets_its_table(result):
    graph = Flowgraph.load("live")
    graph.remove("paths")
    found = acquire(Cell.bursts(10), Cell.pilots, flowgraph=graph, settings=Cell.settings)
    np.testing.assert_array_equal(found.path_azimuth_deg, result.path_azimuth_deg)


@pytest.mark.parametrize("name", ["r.npz", "r.MAT", "r"])
@pytest.mark.parametrize("warnings", [[], ["é, one"], ["one", "a longer one"]])
def test_every_key_comes_back_from_a_file(result, tmp_path, name, warnings):
    saved = replace(result, warnings=np.array(warnings, str))
    saved.save(tmp_path / name)
    for key, value in vars(Result.load(tmp_path / name)).items():
        np.testing.assert_array_equal(value, getattr(saved, key), key)
        assert np.shape(value) == np.shape(getattr(saved, key)), key


def test_a_mat_file_is_one(result, tmp_path):
    result.save(tmp_path / "r.mat")
    np.testing.assert_array_equal(loadmat(tmp_path / "r.mat")["beams"], result.beams)


def test_a_csv_file_has_the_table_and_its_doubts_as_text(result, tmp_path):
    replace(result, warnings=np.array(['=1+1, "quoted"'])).save(tmp_path / "r.csv")
    with (tmp_path / "r.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["azimuth_deg"]) for row in rows] == result.path_azimuth_deg.tolist()
    assert [row["user"] for row in rows] == ["0", "1"]
    assert {row["warnings"] for row in rows} == {'Warning: =1+1, "quoted"'}
    with pytest.raises(InputError, match="table of paths alone"):
        Result.load(tmp_path / "r.csv")


def test_a_result_of_a_later_release_is_refused(tmp_path):
    np.savez(tmp_path / "later.npz", format_version=3)
    with pytest.raises(InputError, match="format version 3"):
        Result.load(tmp_path / "later.npz")


def test_the_picture_has_a_dot_at_each_path_and_shows_warnings_as_text(result):
    figure = replace(result, warnings=np.array([r"$\nothing$"])).plot()
    dots = figure.axes[0].collections[-1].get_offsets()
    assert sorted(dots.tolist()) == sorted(
        np.column_stack([result.path_azimuth_deg, result.path_delay]).tolist()
    )
    assert figure._repr_png_().startswith(b"\x89PNG") and r"$\nothing$" in figure.get_supxlabel()


def test_a_short_table_keeps_every_users_strongest_row():
    user, power = np.array([0, 0, 0, 1, 2, 2]), np.array([9.0, 8, 7, 1, 3, 2])
    assert leading_rows(user, power, 2).tolist() == [0, 3, 4]
    assert leading_rows(user, power, 4).tolist() == [0, 1, 3, 4]
