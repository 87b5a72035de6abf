"""What a trial depends on, what an experiment leaves out, and files of the first release."""

import json
import shutil
from pathlib import Path

import pytest
from studies import BLOCK, rows, write_study

from scattermap.tools.experiments.cases import make_cases
from scattermap.tools.experiments.definition import Experiment
from scattermap.tools.experiments.journal import Journal
from scattermap.tools.experiments.report import write_report
from scattermap.tools.experiments.trial import Trial, run_trial

STORED = Path(__file__).parents[2] / "stored/experiment"


def cases_of(path, *overrides):
    return make_cases(Experiment.load(path), overrides)


@pytest.mark.parametrize(
    ("statement", "helper"),
    [
        ("from plain.util import LEVEL", "own/plain/util.py"),
        ("from plain import util", "own/plain/util.py"),
        ("import plain.deep.util", "own/plain/deep/util.py"),
        ("import_module('plain.util')", "own/plain/util.py"),
        ("import plain.first", "own/plain/second.py"),
        ("import elsewhere", "library/elsewhere.py"),
    ],
)
def test_a_case_changes_with_a_helper_however_it_is_imported(tmp_path, monkeypatch, statement, helper):
    path = write_study(tmp_path)
    (tmp_path / "own/mine.py").write_text(f"{BLOCK}\n\ndef later():\n    {statement}\n")
    for name, text in {helper: "LEVEL = 1\n", "own/plain/first.py": "from . import second\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path / "library")
    before = cases_of(path)
    (tmp_path / helper).write_text("LEVEL = 22\n")
    changed = [old.key != new.key for old, new in zip(before, cases_of(path), strict=True)]
    assert changed == [False, False, True, True]


def test_the_table_of_paths_runs_only_where_it_is_scored(tmp_path):
    assert all("paths" not in case.graph.blocks for case in cases_of(write_study(tmp_path)))
    sums = {case.variant: run_trial(Trial(case, 0)).sums for case in cases_of("angles") if case.value == 30}
    error = {name: total / count for name, each in sums.items() for total, count in [each["angle_mse"]]}
    bound = error.pop("Cramér-Rao bound")
    # The mean of 12 squared normal values is outside these bounds once in 1,000 times.
    assert all(0.15 < each / bound < 3 for each in error.values())
    assert all(0 < sums[name]["separation_deg"][0] < 7 for name in error)


def test_the_first_releases_files_open_and_its_results_hold(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    experiment = Experiment.load(tmp_path / "study.toml")
    cases = make_cases(experiment)
    lines = [json.loads(each) for each in (STORED / "trials.jsonl").read_text().splitlines()]
    keys = {(line["variant"], line["value"]): line["case"] for line in lines}
    with Journal(tmp_path) as journal:
        assert journal.get(Trial(cases[0], 0)) is None
        old = [
            [journal.get(Trial(case._replace(key=keys[case.variant, case.value]), seed)) for seed in range(2)]
            for case in cases
        ]
    write_report(experiment, cases, old, tmp_path, False)
    assert rows(tmp_path / "study.csv") == rows(STORED / "study.csv")
    for metric in ("pd", "nmse_db"):
        assert run_trial(Trial(cases[3], 1)).sums[metric] == pytest.approx(old[3][1][metric], rel=1e-3)
