"""OFDM from end to end: `acquire`, the recording source, and the emulated loop."""

import json

import numpy as np
import pytest
from ofdm import estimates, noise, received_grids, srs_config, srs_resource

from scattermap.blocks import InputError, Paths
from scattermap.flowgraphs import Flowgraph, Result, acquire, run

PATHS = [(0, -20.3, 1.3, 10), (0, 12, 5.6, 3), (1, 30.5, 0.4, 10)]
SMALL = {"system.angles": 60, "system.chains": 4}


def channel(subcarriers, snapshots=9):
    rng = np.random.default_rng(0)
    clean = estimates(rng, PATHS, snapshots, 8, subcarriers)
    return clean, clean + 0.3 * noise(rng, *clean.shape)


def error_db(result, truth):
    behind = np.einsum("ad,tkaf->tkdf", result.beams.conj(), truth)
    return 10 * np.log10(np.sum(np.abs(result.response - behind) ** 2) / np.sum(np.abs(behind) ** 2))


def assert_paths(result, bandwidth_hz):
    users, angles, delays, powers = np.array(PATHS).T
    assert np.array_equal(result.path_user, users)
    assert np.allclose(result.path_azimuth_deg, angles, atol=0.5)
    assert np.allclose(result.path_delay_s * bandwidth_hz, delays, atol=0.05)
    assert np.allclose(result.path_power, powers, rtol=0.1)
    assert result.noise_power == pytest.approx(0.09, rel=0.15)
    assert not len(result.warnings)


def test_estimates_give_their_paths_and_the_response():
    clean, noisy = channel(64)
    result = acquire(noisy[:7], csi=True, fast=noisy[7:], settings=SMALL | {"system.subcarrier_hz": 1e5})
    assert_paths(result, 6.4e6)
    # Three gains among 64 subcarriers leave 3 x 0.09 / 64 of the power 23: -37 dB.
    assert error_db(result, clean[7:]) < -30


def test_the_response_has_the_order_and_the_timing_of_the_file():
    late = np.random.default_rng(1).uniform(-3, 3, (9, 2, 1, 1))
    clean, noisy = (
        np.fft.ifftshift(each * np.exp(-2j * np.pi * late * np.arange(64) / 64), -1) for each in channel(64)
    )
    result = acquire(noisy[:7], csi=True, fast=noisy[7:], settings=SMALL | {"source.dc_first": True})
    assert len(result.path_user) == 3
    assert error_db(result, clean[7:]) < -25


def test_one_narrowband_snapshot_of_a_line():
    rng = np.random.default_rng(0)
    snapshot = estimates(rng, [(0, 0, 0, 40), (0, 7, 0, 40)], 1, 40, 1).ravel() + 0.1 * noise(rng, 40)
    assert np.allclose(np.sort(acquire(snapshot, csi=True).path_azimuth_deg), [0, 7], atol=0.3)


def test_an_srs_grid_through_the_command(cli, tmp_path):
    config, clean = srs_config(srs_resource(ports=2)), channel(288, 7)[0]
    grids = received_grids(config, clean)
    grids += 0.3 * noise(np.random.default_rng(1), *grids.shape)
    np.savez(tmp_path / "x.npz", grid=grids[:5], fast=grids[5:])
    (tmp_path / "srs.json").write_text(json.dumps(config))
    done = cli(
        "acquire",
        "x.npz",
        "--srs",
        "srs.json",
        "--fast",
        "x.npz",
        "--out",
        "r.npz",
        "--set",
        "system.chains=4",
    )
    assert "warning" not in done.stderr
    result = Result.load(tmp_path / "r.npz")
    assert_paths(result, 288 * 30e3)
    assert error_db(result, clean[5:]) < -30


def test_exactly_one_sounding_is_given():
    for keys in ({}, {"csi": True, "pilots": "kasami"}):
        with pytest.raises(InputError, match="one of --pilots"):
            acquire(np.ones((1, 1, 4, 8), complex), **keys)


def test_estimates_as_a_source(tmp_path):
    np.save(tmp_path / "h.npy", channel(64, 10)[1])
    graph = Flowgraph.load("recording")
    graph.override(
        [
            "source.type=ofdm_recording",
            f"source.path={tmp_path / 'h.npy'}",
            "system.users=2",
            "system.chains=4",
        ]
    )
    assert np.allclose(run(graph, in_process=True).latest(Paths).delay, [1.3, 5.6, 0.4], atol=0.05)


def scores(*settings):
    graph = Flowgraph.load("nr")
    graph.remove("paths")
    graph.system["srs"] = srs_config(srs_resource(ports=2, c_srs=12), prbs=48, khz=120)
    graph.override(["system.array=panel:4x4", "system.search_bursts=3", *settings])
    return run(graph, sweeps=3, in_process=True).scores


def test_the_loop_closes_and_beats_smoothing():
    ours = scores()
    assert ours["users_found"] == 1
    assert ours["pd"] > 0.7
    assert (
        ours["nmse_db"]
        < scores("estimator.type=smoothing_estimator", "system.delay_margin=288")["nmse_db"] - 6
        < -15
    )


def test_estimates_as_the_emulators_channel(tmp_path):
    np.save(tmp_path / "h.npy", estimates(np.random.default_rng(0), PATHS, 12, 16, 96))
    played = scores("system.array=line:16", f"source.channel={tmp_path / 'h.npy'}", "source.csi=true")
    assert played["users_found"] == 1
    assert played["nmse_db"] < -22


def test_the_shipped_flowgraph_is_a_panel_with_eight_users():
    system = Flowgraph.load("nr").check().system
    assert (system.antennas, system.users, system.subcarriers) == (64, 8, 66 * 12)


def test_a_short_srs_that_is_not_in_the_recording_gets_a_warning():
    grids = noise(np.random.default_rng(0), 5, 8, 14, 288)
    result = acquire(grids, srs=srs_config(srs_resource(c_srs=0)))
    assert not len(result.path_user) and "no user's SRS was found" in result.warnings[0]
