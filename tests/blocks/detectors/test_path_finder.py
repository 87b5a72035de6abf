"""The table of paths, on bursts made apart from the emulator and then in flowgraphs."""

import numpy as np
import pytest
from known_paths import bench, gaussian, received, room, table_of

from scattermap.blocks import Paths, System
from scattermap.flowgraphs import Flowgraph, run

SMALL = ["system.antennas=8", "system.users=2"]


def assert_lists(table, paths, within_deg=1.0):
    """The table holds `paths` and nothing else."""
    wanted = np.array(sorted(paths, key=lambda path: (path[0], path[2])))
    assert table.user.tolist() == wanted[:, 0].tolist()
    order = np.lexsort((table.delay, table.user))
    assert np.abs((table.azimuth_deg[order] - wanted[:, 1] + 180) % 360 - 180).max() < within_deg
    np.testing.assert_allclose(table.delay[order], wanted[:, 2], atol=0.15)
    np.testing.assert_allclose(10 * np.log10(table.power[order]), wanted[:, 3], atol=0.5)


@pytest.mark.parametrize(
    ("changes", "span_deg", "stronger_db"),
    [({}, 50, 0), ({}, 3, 0), ({}, 45, 25), ({"array": "circle:5"}, 180, 0)],
    ids=["past the sector", "like angles", "near and far", "circle"],
)
def test_each_path_of_a_still_room_is_one_row(changes, span_deg, stronger_db):
    system = bench(**changes)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        paths = [(*path[:3], path[3] + stronger_db * (path[0] == 0)) for path in room(rng, 3, span_deg)]
        table = table_of(system, received(rng, system, paths, 10)[0], range(3))
        assert_lists(table, paths)
        assert table.explained > 0.99 and not table.warnings


@pytest.mark.parametrize(("level_db", "fading"), [(10, False), (10, True), (30, True)])
def test_the_error_meets_the_bound_and_the_stated_error(level_db, fading):
    rng, system, scores = np.random.default_rng(0), bench(users=1, taps=8, burst_length=32), []
    for _ in range(30):
        angle, delay = rng.uniform(-44, 44), rng.uniform(1, 5)
        samples, (energy,) = received(rng, system, [(0, angle, delay, level_db)], 10, fading)
        table = table_of(system, samples, [0])
        bound = np.rad2deg(np.sqrt(6 / (energy * 63)) / (np.pi * np.cos(np.deg2rad(angle))))
        (error,), (late,) = table.azimuth_deg - angle, table.delay - delay
        scores.append([error / bound, error / table.azimuth_error_deg[0], late / table.delay_error[0]])
    # The RMS of 30 standard normal values is outside these bounds once in 5,000 times.
    assert np.all(np.abs(np.sqrt(np.mean(np.square(scores), axis=0)) - 1.02) < 0.48)


def test_an_arrays_errors_add_no_rows_and_widen_the_stated_error():
    system, scores = bench(antennas=32, users=1, taps=4, burst_length=32), []
    for seed, level_db in enumerate([10, 20, 30, 40, 50, 60] * 2):
        rng = np.random.default_rng(seed)
        samples = received(rng, system, [(0, 0, 1, level_db), (0, 12, 1.01, level_db)], 5)[0]
        table = table_of(system, samples * (1 + 0.15 * gaussian(rng, 32, 1)), [0])
        assert len(table.user) == 2 and not table.warnings
        order = np.argsort(table.azimuth_deg)
        scores += list((table.azimuth_deg[order] - [0, 12]) / table.azimuth_error_deg[order])
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 2


@pytest.mark.parametrize("width_deg", [3, 12])
def test_a_cluster_is_one_row_with_its_spread_but_two_rays_are_two(width_deg):
    rng, system = np.random.default_rng(0), bench(antennas=16, users=1, taps=4, burst_length=32)
    cluster = [(0, 10 + width_deg * each, 1.4, 15) for each in np.arange(-14.5, 15) / 30]
    table = table_of(system, received(rng, system, cluster, 50, fading=True)[0], [0])
    assert table.azimuth_deg == pytest.approx([10], abs=width_deg / 10)
    assert table.spread_deg == pytest.approx([width_deg / 12**0.5], rel=0.3)
    pair = received(rng, system, [(0, 10, 1.4, 27), (0, 14, 1.4, 27)], 50, fading=True)[0]
    table = table_of(system, pair, [0])
    assert np.sort(table.azimuth_deg) == pytest.approx([10, 14], abs=0.1) and not table.spread_deg.any()


def test_a_panel_gives_elevation_and_an_alias_is_listed_in_the_sector():
    rng, panel = np.random.default_rng(0), bench(array="panel:4x4x2", users=1, taps=4, burst_length=32)
    table = table_of(panel, received(rng, panel, [(0, -33, 1.5, 25, 17)], 5)[0], [0])
    assert [*table.azimuth_deg, *table.elevation_deg] == pytest.approx([-33, 17], abs=0.3)
    sparse = bench(spacing=1.0, first_angle_deg=-25, sector_deg=50)
    paths = [(0, -24, 2, 25), (0, 22, 5, 20), (0, 26, 8, 20)]
    assert_lists(table_of(sparse, received(rng, sparse, paths, 5)[0], [0]), paths)


def test_subcarriers_give_the_true_delay():
    rng, system = np.random.default_rng(0), System(antennas=8, users=1, subcarriers=64, delay_window=[-4, 20])
    paths = [(0, -15, -1.3, 20), (0, 30, 7.5, 14)]
    estimates = gaussian(rng, 5, 1, 8, 64)
    for _, angle, delay, level_db in paths:
        turns = np.add.outer(np.arange(8) / 2 * np.sin(np.deg2rad(angle)), -delay * np.arange(64) / 64)
        estimates += 10 ** (level_db / 20) / 8**0.5 * np.exp(2j * np.pi * turns)
    assert_lists(table_of(system, system.ofdm.from_estimates(estimates), [0]), paths, 0.2)


def test_only_found_users_are_listed_and_noise_or_silence_gives_no_row():
    rng, system = np.random.default_rng(0), bench()
    paths = room(rng)
    assert_lists(table_of(system, received(rng, system, paths, 5)[0], [1, 3]), paths[2:4])
    for samples in (gaussian(rng, 10, 8, 63), np.zeros((5, 8, 63))):
        table = table_of(system, samples, range(4))
        assert not len(table.user) and not table.explained and not table.warnings


def test_an_interferer_is_no_users_path():
    rng, system = np.random.default_rng(0), bench()
    paths = [(0, -20, 2.3, 25), (0, 35, 6.1, 19), (1, 14, 3.6, 25)]
    table = table_of(system, received(rng, system, paths, 10)[0] + 10 * gaussian(rng, 10, 1, 63), range(2))
    assert_lists(table, paths)
    assert table.explained == pytest.approx(712 / 1512, abs=0.08)


def tables_of(graph, sweeps):
    frames = []
    run(graph, sweeps, in_process=True, on_frame=lambda _, frame: frames.append(frame))
    return [each for each in frames if isinstance(each, Paths)]


def test_tables_come_first_now_and_then_and_last_and_a_doubt_is_logged_once(caplog):
    graph = Flowgraph.load("live")
    graph.override(SMALL)
    assert [each.sweep for each in tables_of(graph, 18)] == [16, 17]
    graph.set("paths.every", 3)
    assert [each.sweep for each in tables_of(graph, 8)] == [0, 3, 6, 7] and not caplog.messages
    graph.set("system.pilots", np.tile(System().chips[0], (2, 1)))
    tables = tables_of(graph, 4)
    assert [each.sweep for each in tables] == [0, 3] and all(each.warnings for each in tables)
    assert sum("pilots cannot separate" in each for each in caplog.messages) == 1


def test_the_papers_clusters_are_one_row_each_behind_the_search_beams():
    graph = Flowgraph.load("paper")
    graph.override(["system.users=2", "source.scenario=two-users", "paths.every=0"])
    (table,) = tables_of(graph, 5)
    order = np.lexsort((table.delay, table.user))
    assert table.azimuth_deg[order] == pytest.approx([2.8, -7.1, 6.3, 9.2], abs=0.4)
    assert table.delay[order] == pytest.approx([2, 10, 5, 8], abs=0.05) and not table.warnings


def test_a_flowgraph_that_replaces_the_detector_under_another_name_still_runs(tmp_path):
    (tmp_path / "old.toml").write_text(
        'extends = "paper"\nremove = ["detector"]\nblocks.mine.type = "cfar"\n'
        'edges = ["scanner.profile -> mine.profile", "mine.map -> ccm.map", "mine.map -> scorer.map"]'
    )
    graph = Flowgraph.load(tmp_path / "old.toml")
    graph.override(["system.users=2"])
    summary = run(graph, 2, in_process=True)
    assert summary.sweeps == 2 and summary.scores["pd"] > 0.5 and not summary.warnings
