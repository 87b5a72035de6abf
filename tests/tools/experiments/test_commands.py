"""`experiment` and `reproduce`, with real processes and a real Dask cluster."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest
from chains import is_gone, until
from studies import EXPERIMENT, journaled, launched, rows, slowed, write_study

from scattermap.tools.experiments.definition import PAPER_FOLDER, Experiment

# The command itself, on another folder of the paper's experiments.
REPRODUCE = """
from pathlib import Path
from scattermap.tools import cli
from scattermap.tools.experiments import definition

definition.PAPER_FOLDER = Path("ends").absolute()
cli.main()
"""


def light(nap_s):
    """For tests of the processes: small trials that take their time, and no plots."""
    return "plots = []" + slowed(nap_s).replace("users = 2,", "users = 2, taps = 8, angles = 90,")


def test_variants_share_their_channels_and_only_missing_trials_are_run(cli, tmp_path):
    write_study(tmp_path / "lab", EXPERIMENT + "twin = { scanner.threads = 1 }\n")
    shown = cli("experiment", "lab/study.toml").stdout
    out = tmp_path / "out/study"
    table = rows(out / "study.csv")
    assert len(table) == 12 and journaled(out) == 18 and "nmse_db by source.snr_db" in shown
    assert all(float(row["ci_low"]) <= float(row["mean"]) <= float(row["ci_high"]) for row in table)
    assert {row["difference_ci_high"] for row in table if row["variant"] == "twin"} == {"0"}
    assert any(float(row["difference"]) for row in table if row["variant"] == "mine")
    assert (out / "study-pd.png").read_bytes()[1:4] == b"PNG" and (out / "study-nmse_db.pdf").exists()

    (tmp_path / "lab/own/margins.py").write_text("MARGIN = 1e9\n")
    assert "12 of 24 trials" in cli("experiment", "lab/study.toml", "--trials", 4).stderr
    assert {row["mean"] for row in rows(out / "study.csv") if row["variant"] == "mine"} == {"0"}


def test_an_interrupt_or_a_kill_loses_no_finished_trial(cli, tmp_path):
    path, out = write_study(tmp_path, light(0.2)), tmp_path / "cut"
    command = ["experiment", path, "--trials", 8, "--workers", 2, "--out", out]
    for number, code in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        before = journaled(out)
        with launched(
            "scattermap.tools", *command, stderr=subprocess.PIPE, start_new_session=True
        ) as process:
            until(lambda: journaled(out) >= before + 4)  # noqa: B023
            children = psutil.Process(process.pid).children()
            (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
            errors = process.communicate(timeout=30)[1]
        assert process.returncode == code and "Traceback" not in errors
        until(lambda: all(is_gone(child.pid) for child in children))  # noqa: B023
    assert journaled(out) < 32 and not (out / "study.csv").exists()
    cli(*command)
    cli(*command[:-1], "whole", "--workers", 1)
    assert journaled(out) == 32
    assert (out / "study.csv").read_bytes() == (tmp_path / "whole/study.csv").read_bytes()


@pytest.mark.parametrize(
    ("file", "old", "new", "code", "message"),
    [
        ("study.toml", '"nmse_db"', '"nmse"', 2, "no variant gives 'nmse'; did you mean 'nmse_db'?"),
        ("own/mine.py", "time.sleep(self.params.nap_s)", "1 / 0", 1, "variant 'mine' at 20, seed 0: block"),
        ("own/mine.py", "time.sleep(self.params.nap_s)", "__import__('os')._exit(3)", 1, "process died"),
    ],
)
def test_a_failure_is_named_and_writes_no_results(cli, tmp_path, file, old, new, code, message):
    write_study(tmp_path)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    errors = cli("experiment", "study.toml", "--out", "cut", "--workers", 1, code=code).stderr
    assert message in errors and "Traceback" not in errors
    assert [path.name for path in (tmp_path / "cut").iterdir()] == ["trials.jsonl"]


def test_a_cluster_that_loses_a_worker_gives_the_same_results(cli, tmp_path):
    from distributed import Client

    lab, far, out = tmp_path / "lab", tmp_path / "far", tmp_path / "cluster"
    path, card = write_study(lab, light(0.15)), tmp_path / "scheduler.json"
    far.mkdir()
    cli("experiment", path, "--trials", 10, "--out", "local", "--workers", 1)
    quiet = {"cwd": far, "stderr": subprocess.DEVNULL, "env": os.environ | {"TMPDIR": str(far)}}
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    shared += ["--scheduler-file", card]
    with ExitStack() as stack:
        scheduler = stack.enter_context(
            launched("distributed.cli.dask_scheduler", *shared, "--port", 0, **quiet)
        )
        worker = ["distributed.cli.dask_worker", *shared, "--nthreads", 1, "--no-nanny"]
        workers = [stack.enter_context(launched(*worker, **quiet)) for _ in range(2)]
        with Client(scheduler_file=str(card), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        address = json.loads(card.read_text())["address"]
        command = ["experiment", path, "--trials", 10, "--out", out, "--scheduler", address]
        running = stack.enter_context(launched("scattermap.tools", *command, stdout=subprocess.DEVNULL))
        until(lambda: journaled(out) >= 8)
        # The workers must do without the files, as they would on another machine.
        lab.rename(tmp_path / "away")
        workers[0].kill()
        assert journaled(out) < 40
        assert running.wait(90) == 0
        assert (out / "study.csv").read_bytes() == (tmp_path / "local/study.csv").read_bytes()

        (tmp_path / "away").rename(lab)
        (lab / "own/margins.py").write_text("MARGIN = 1e9\n")
        cli("experiment", path, "--out", out, "--scheduler", address)
        assert {row["mean"] for row in rows(out / "study.csv") if row["variant"] == "mine"} == {"0"}

        before = journaled(out)
        running = stack.enter_context(launched("scattermap.tools", *command, stderr=subprocess.PIPE))
        until(lambda: journaled(out) > before)
        scheduler.kill()
        errors = running.communicate(timeout=60)[1]
        assert running.returncode == 1 and "the cluster failed" in errors and "Traceback" not in errors


def test_reproduce_makes_the_eleven_plots_with_their_tables(tmp_path):
    # Each curve is run at its two ends. The values between them differ in one number alone.
    (tmp_path / "ends").mkdir()
    for path in PAPER_FOLDER.glob("*.toml"):
        Experiment.load(path)
        ends = re.sub(r"(?m)^values = \[([^,]+),.*,([^,]+)\]$", r"values = [\1,\2]", path.read_text())
        (tmp_path / "ends" / path.name).write_text(ends)
    command = [sys.executable, "-c", REPRODUCE, "reproduce", "--out", "paper", "--trials", "1"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=150)
    pictures = list((tmp_path / "paper").glob("*.png"))
    tables = {path.stem: rows(path.with_suffix(".csv")) for path in pictures}
    assert len(pictures) == 11 and all(tables.values())
    assert [row["marked"] for row in tables["all-users"]].count("true") >= 35
    at_30_db = {
        row["variant"]: float(row["mean"])
        for row in tables["nmse-8-users"]
        if (row["metric"], row["value"]) == ("nmse_db", "30")
    }
    for variant, expected in (("True CCM, RR-MMSE", -34.7), ("AMF, BA-LS", -33.8), ("AMF, LS", -3.2)):
        assert at_30_db[variant] == pytest.approx(expected, abs=1.5)
