import json
import os
import pty
import re
import select
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import psutil
import pytest
from chains import line
from matplotlib.image import imread

from scattermap.flowgraphs import Flowgraph, Result, run
from scattermap.tools.terminal import progress_text

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "scattermap.tools", "run", "paper"]
SCORES = ("sweeps", "pd", "pfa", "nmse_db", "sum_rate")


def test_the_papers_chain_meets_its_figures_under_both_runners(cli, tmp_path):
    apart = json.loads(cli("run", "paper", "--sweeps", 30, "--json", "--out", "out").stdout)
    together = json.loads(cli("run", "paper", "--sweeps", 30, "--json", "--in-process").stdout)
    assert apart["pd"] >= 0.98 and apart["nmse_db"] <= -31
    assert (apart["sweeps"], apart["dropped"], apart["restarts"]) == (30, 0, 0)
    assert len({block["pid"] for block in apart["blocks"].values()}) == len(apart["blocks"]) >= 8
    assert set(apart["path_user"]) == set(range(8)) and apart["warnings"] == []
    assert [apart[key] for key in SCORES] == [together[key] for key in SCORES]

    assert json.loads((tmp_path / "out/summary.json").read_text()) == apart
    result = Result.load(tmp_path / "out/result.npz")
    assert result.path_azimuth_deg.tolist() == apart["path_azimuth_deg"]
    assert result.groups.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert result.ccm.shape == (result.mask.any(axis=1).sum(), 100, 100)
    assert result.channel.shape == (20, 8, 32, 8)
    picture = imread(tmp_path / "out/map.png")[..., :3]
    assert np.mean(np.ptp(picture, axis=2) > 0.3) > 0.005


@pytest.mark.parametrize("flowgraph", ["paper", "live"])
@pytest.mark.parametrize(
    ("settings", "least_pd"),
    [
        (["system.antennas=8", "system.chains=2", "system.users=2"], 0),
        (["system.antennas=256"], 0.8),
        (["system.users=1"], 0.98),
        (["system.chains=3"], 0.5),
        (["system.fast_length=8", "system.pilots=zadoff-chu", "system.users=4"], 0.9),
    ],
)
def test_other_sizes_work(flowgraph, settings, least_pd):
    graph = Flowgraph.load(flowgraph)
    graph.remove("paths")
    graph.override(settings)
    scores = run(graph, sweeps=2, in_process=True).scores
    assert scores["pd"] >= least_pd
    assert -60 < scores["nmse_db"] <= 0


def test_nobody_present_still_gives_a_summary_and_a_picture(cli, tmp_path):
    shown = cli("run", "paper", "--sweeps", 2, "--set", "source.active_users=0", "--in-process", "--out", ".")
    assert "2 sweeps" in shown.stdout and shown.stdout.endswith("map.png\n")
    assert Result.load(tmp_path / "result.npz").groups.tolist() == [-1] * 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["papre"], "did you mean 'paper'"),
        (["paper", "--set", "source.snr=3"], "did you mean 'snr_db'"),
        (["paper", "--set", "system.antennas=1000000"], "system.antennas"),
        (["paper", "--in-process", "--out", "/dev/null/out"], "/dev/null/out"),
    ],
)
def test_bad_input_is_named(cli, arguments, message):
    refused = cli("run", *arguments, "--sweeps", 1, "--json", code=2)
    assert message in refused.stderr and not refused.stdout


def read_until(descriptor, pattern):
    text, deadline = "", time.monotonic() + 120
    while not re.search(pattern, text):
        assert select.select([descriptor], [], [], max(deadline - time.monotonic(), 0))[0], text
        chunk = os.read(descriptor, 65536)
        assert chunk, text
        text += chunk.decode(errors="replace")
    return text


def test_a_signal_drains_prints_the_summary_and_leaves_no_process():
    with subprocess.Popen(COMMAND, stdout=subprocess.PIPE, start_new_session=True) as process:
        try:
            assert "\x1b" not in read_until(process.stdout.fileno(), r"\d+ sweeps at .*P_D")
            workers = psutil.Process(process.pid).children(recursive=True)
            os.killpg(process.pid, signal.SIGTERM)
            rest = process.communicate(timeout=60)[0].decode()
        finally:
            process.kill()
    assert process.returncode == 0
    assert "ms/sweep" in rest and "0 dropped" in rest
    assert len(workers) >= 8 and not psutil.wait_procs(workers, timeout=10)[1]


def test_a_terminal_gets_the_live_view():
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "30"}
    with subprocess.Popen([*COMMAND, "--in-process"], stdout=theirs, env=environment) as process:
        try:
            screen = read_until(ours, r"(?s)8 of 8 users found.*scorer")
        finally:
            process.kill()
    os.close(ours)
    os.close(theirs)
    assert re.search(r"\d+@-?\d+\.\d°", screen) and "sweeps/s" in screen


def test_check_prints_a_flowgraph_that_loads_again(cli, tmp_path):
    (tmp_path / "whole.toml").write_text(cli("check", "live", "--set", "system.users=4").stdout)
    plan = Flowgraph.load(tmp_path / "whole.toml").check()
    assert plan.system.users == 4 and set(plan.edges) == set(Flowgraph.load("live").check().edges)


def test_blocks_lists_parameters_with_default_unit_and_range(cli):
    assert re.search(r"guard_deg = 4.0 deg +Width of the guard.*\[>= 0, <= 180\]", cli("blocks").stdout)
    scanner = json.loads(cli("blocks", "scanner", "--json").stdout)["scanner"]
    assert scanner["parameters"]["method"]["range"] == "amf | mf"


def test_the_version_is_the_packages(cli):
    stated = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert cli("--version").stdout == f"scattermap {stated}\n"


def test_the_headline_names_the_slowest_block():
    status = run(line(pause_s=0.05), sweeps=3, in_process=True).as_dict()
    assert status["slowest"]["block"] == "middle" and status["slowest"]["sweeps_per_s"] <= 20
    assert re.search(r"\(slowest block: middle, [\d.]+/s\), 0 dropped", progress_text(status))
    assert "dropped" not in progress_text(status | {"losses": "unknown"})
