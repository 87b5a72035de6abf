"""Signals, and the commands ctl, keys and soak, through real processes."""

import json
import os
import signal
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from chains import PATIENCE_S, assert_accounted, background, flows, is_gone, line, runtime, saved, until  # noqa: F401
from standins import Faulty, Unread

from scattermap.flowgraphs import connect
from scattermap.flowgraphs.engine.net.keys import read_keys

pytestmark = pytest.mark.usefixtures("runtime")

OWN_BLOCK = """
from standins import Gain
class Mine(Gain):
    pass
"""


def test_ctrl_c_to_the_whole_group_drains_the_chain(tmp_path):
    with background("run", saved(line(pause_s=0.01), tmp_path), "--json") as run:
        until(psutil.Process(run.pid).children)
        flows(connect(run.pid))
        os.killpg(run.pid, signal.SIGINT)
        output, errors = run.communicate(timeout=PATIENCE_S)
    status = json.loads(output)
    assert (run.returncode, errors, status["dropped"], status["restarts"]) == (0, "", 0, 0)
    assert status["sweeps"] == status["blocks"]["source"]["sweeps"] >= 3


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_start_up_ends_cleanly(tmp_path, how, runtime):  # noqa: F811
    with background("run", saved(line(), tmp_path), "--json") as run:
        workers = until(psutil.Process(run.pid).children)
        os.killpg(run.pid, how)
        output, errors = run.communicate(timeout=PATIENCE_S)
    assert (run.returncode, errors, json.loads(output)["restarts"]) == (0, "", 0)
    assert all(is_gone(worker.pid) for worker in workers)
    assert not list(Path(runtime).iterdir())


def await_stuck(run):
    assert any("stuck" in text for text in run.stderr)


def test_a_stop_gives_up_on_a_block_that_never_answers(tmp_path):
    graph = line(Unread)
    graph.override(["run.hang_s=0", "run.drain_s=0.5"])
    with background("run", saved(graph, tmp_path), "--json") as run:
        await_stuck(run)
        workers = psutil.Process(run.pid).children()
        connect(run.pid).stop()
        status = json.loads(run.communicate(timeout=PATIENCE_S)[0])
    assert run.returncode == 0 and all(is_gone(worker.pid) for worker in workers)
    assert "'middle' held up the stop" in status["warnings"][0]
    assert status["lost"] > 0
    assert_accounted(status)


@pytest.mark.parametrize(
    ("graph", "flags", "code"),
    [(line(Unread), [], 130), (line(Faulty, fault="spin"), ["--in-process"], -signal.SIGKILL)],
    ids=["waiting", "holding-the-interpreter"],
)
def test_a_second_ctrl_c_ends_the_run_at_once(tmp_path, graph, flags, code):
    with background("run", saved(graph, tmp_path), "--set", "run.drain_s=1000", *flags) as run:
        await_stuck(run)
        children = psutil.Process(run.pid).children()
        for _ in range(8):  # More than two, as a busy machine may deliver several as one.
            time.sleep(0.3)
            run.send_signal(signal.SIGINT)
        assert run.wait(10) == code
        until(lambda: all(is_gone(child.pid) for child in children))


@pytest.mark.parametrize("flags", [[], ["--in-process"]], ids=["processes", "in-process"])
def test_the_traceback_of_a_failed_block_is_shown_on_request(tmp_path, flags):
    with background("run", saved(line(Faulty, fault="raise"), tmp_path), "--traceback", *flags) as run:
        errors = run.communicate(timeout=PATIENCE_S)[1]
    assert run.returncode == 1
    assert 'raise ZeroDivisionError("the gain is zero")' in errors and "in process" in errors
    assert errors.splitlines()[-1].startswith("scattermap: block 'middle' failed: ZeroDivisionError")


def test_workers_end_with_a_killed_supervisor_even_if_they_are_stuck(tmp_path):
    graph = line(Faulty, fault="spin")
    graph.set("run.hang_s", 0)
    with background("run", saved(graph, tmp_path)) as run:
        until(psutil.Process(run.pid).children)
        chain = connect(run.pid)
        until(lambda: chain.status()["sweeps"] == 3)
        workers = psutil.Process(run.pid).children()
        run.kill()
        until(lambda: all(is_gone(worker.pid) for worker in workers))
    assert len(workers) == 2


@pytest.mark.parametrize("flags", [[], ["--in-process"]], ids=["processes", "in-process"])
def test_prints_and_warnings_go_to_standard_error(tmp_path, flags):
    path = saved(line(Faulty, fault="chatter"), tmp_path)
    with background("run", path, "--sweeps", 5, "--json", *flags) as run:
        output, errors = run.communicate(timeout=PATIENCE_S)
    assert json.loads(output)["sweeps"] == 5
    assert all(text in errors for text in ("from Python", "from C", "warning: the gain drifts"))


def test_ctl_shows_and_changes_a_run(cli, tmp_path):
    assert "no chain" in cli("ctl", "status", code=2).stderr
    (tmp_path / "mine.py").write_text(OWN_BLOCK)
    with background("run", saved(line(pause_s=0.01), tmp_path), "--json") as run:
        until(psutil.Process(run.pid).children)
        assert "holds from sweep" in cli("ctl", "set", "middle.gain=2").stdout
        assert "middle.gain" in cli("ctl", "set", "middle.gain=-2", code=2).stderr
        change = json.loads(
            cli("ctl", "replace", "middle", "mine.py:Mine", "--set", "gain=4", "--json").stdout
        )
        assert "middle.gain=4.0" in cli("ctl", "params").stdout
        cli("ctl", "tap", "middle.scaled", "--count", 2, "--out", "tap.npz")
        assert "middle.scaled -> meter.ticks" in cli("ctl", "status").stdout
        cli("ctl", "stop")
        status = json.loads(run.communicate(timeout=PATIENCE_S)[0])
    assert status["blocks"]["middle"]["type"] == f"{tmp_path}/mine.py:Mine"
    assert status["sweeps"] > change["sweep"]
    with np.load(tmp_path / "tap.npz") as tapped:
        assert tapped["1.sweep"] == tapped["0.sweep"] + 1
        assert tapped["1.data"].shape == (8,)


def test_keys_are_private_and_never_overwritten(cli, tmp_path):
    cli("keys", "lab.toml")
    keys = read_keys(tmp_path / "lab.toml")
    assert (tmp_path / "lab.toml").stat().st_mode & 0o777 == 0o600
    assert "already exists" in cli("keys", "lab.toml", code=2).stderr
    assert read_keys(tmp_path / "lab.toml") == keys


def test_a_short_soak_accounts_for_its_frames(tmp_path):
    path = saved(line(pause_s=0.01), tmp_path)
    with background("soak", path, "--minutes", 0.03, "--every", 0, "--json") as soak:
        report = json.loads(soak.communicate(timeout=PATIENCE_S)[0])
    assert sum(report["blows"].values()) >= 1
    assert all(passed for name, passed in report["checks"].items() if "memory" not in name)
