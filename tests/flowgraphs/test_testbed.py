"""The shipped graphs for testbeds, whole."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from scattermap.blocks import ChannelEstimates, SparsityMap, System
from scattermap.blocks.sources.emulator import Emulator
from scattermap.flowgraphs import Flowgraph, run, shipped_flowgraphs

EXAMPLES = Path(__file__).parents[2] / "examples"


def scores(name, *settings):
    graph = Flowgraph.load(name)
    graph.override(["source.snr_db=20", *settings])
    return run(graph, sweeps=3, in_process=True).scores


@pytest.mark.parametrize("receiver", ["paper", "live"])
def test_all_impairments_together_cost_little(tmp_path, receiver):
    text = shipped_flowgraphs()["testbed"].read_text().replace('extends = "live"', f'extends = "{receiver}"')
    (tmp_path / "graph.toml").write_text(text)
    clean, impaired = scores(receiver), scores(tmp_path / "graph.toml")
    assert impaired["pd"] >= clean["pd"] - 0.05
    assert impaired["nmse_db"] <= clean["nmse_db"] + 3


def test_the_score_shows_a_wrong_calibration():
    assert scores("testbed", "calibrator.angle_deg=15")["pd"] < 0.5


@pytest.mark.parametrize(("limit", "nmse_db"), [("system.phase_bits=3", -19), ("system.subarrays=true", -10)])
def test_the_receiver_works_within_the_hardwares_limits(limit, nmse_db):
    limited = scores("paper", limit)
    assert limited["pd"] > 0.95 and limited["nmse_db"] < nmse_db


def test_the_loop_closes_through_a_radio_in_another_process(tmp_path):
    samples, weights = f"ipc://{tmp_path}/samples", f"ipc://{tmp_path}/weights"
    graph = Flowgraph.load("hardware")
    graph.override([f"source.address={samples}", f"combiner.address={weights}", "combiner.lead=3000"])
    command = [sys.executable, EXAMPLES / "standin_radio.py", "--samples", samples, "--weights", weights]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as radio:
        try:
            summary = run(graph, sweeps=6, in_process=True)
        finally:
            radio.kill()
        assert radio.stderr.read() == ""

    system = System()
    truth = Emulator(system).sweep(0).truth()
    users, taps = truth.path_index.T
    looks = np.abs(system.angles_deg - truth.path_angle_deg[:, None]).argmin(axis=1)
    assert summary.latest(SparsityMap).mask[users, looks, taps - taps.min()].mean() > 0.9

    estimates = summary.latest(ChannelEstimates)
    power = np.sum(np.abs(estimates.channel) ** 2, axis=(0, 3))
    assert power[users, taps - taps.min()].sum() > 0.95 * power.sum()
    # Beams that the radio had not applied would gather a tenth of this.
    assert np.mean(np.sum(np.abs(estimates.bursts.samples) ** 2, axis=1)) > 0.3 * 100 * system.users
