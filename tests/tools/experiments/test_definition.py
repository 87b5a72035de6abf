"""Experiment files, their cases, and the statistics of their trials."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from studies import EXPERIMENT, rows, write_study

from scattermap.blocks import InputError
from scattermap.flowgraphs import run
from scattermap.tools.experiments.cases import make_cases
from scattermap.tools.experiments.definition import SHIPPED_FOLDER, Experiment
from scattermap.tools.experiments.journal import Journal
from scattermap.tools.experiments.report import write_report
from scattermap.tools.experiments.statistics import points
from scattermap.tools.experiments.trial import Trial, run_trial

EXAMPLES = Path(__file__).parents[3] / "examples"


def cases_of(path, *overrides):
    return make_cases(Experiment.load(path), overrides)


@pytest.mark.parametrize(
    "name", [*sorted(SHIPPED_FOLDER.glob("*.toml")), EXAMPLES / "detectors.toml"], ids=lambda path: path.stem
)
def test_shipped_experiments_check(name):
    cases = cases_of(name)
    assert len({case.key for case in cases}) == len(cases)


def test_a_trial_is_a_run_of_the_real_blocks_less_its_warmup(tmp_path):
    case = cases_of(write_study(tmp_path, "warmup = 2\nsweeps = 2\n" + EXPERIMENT))[1]
    graph = case.graph.copy()
    graph.set("system.seed", 7)
    history = run(graph, 4, in_process=True).history
    expected = np.sum([score.metrics["nmse_db"] for score in history[2:]], axis=0)
    assert run_trial(Trial(case, 7)).sums["nmse_db"] == tuple(expected)


def test_extending_keeps_the_bases_paths_and_overrides_outrank_it(tmp_path):
    write_study(tmp_path / "base")
    child = tmp_path / "child.toml"
    child.write_bytes('extends = "base/study.toml"\r\nset."system.chains" =\xa04\r\n'.encode("utf-16"))
    graph = cases_of(child, "system.antennas=16")[3].graph
    assert [graph.system[key] for key in ("antennas", "chains", "users")] == [16, 4, 2]
    assert graph.blocks["source"].params == {"scenario": str(tmp_path / "base/cell.toml"), "snr_db": 20}


def test_a_case_changes_with_any_file_that_it_reads(tmp_path):
    path = write_study(tmp_path)
    keys = [[case.key for case in cases_of(path)]]
    for name in ("own/margins.py", "cell.toml"):
        with (tmp_path / name).open("a") as file:
            file.write("# changed\n")
        keys.append([case.key for case in cases_of(path)])
    assert np.not_equal(keys[1:], keys[:-1]).tolist() == [[False, False, True, True], [True] * 4]


def test_the_closed_form_is_wired_when_it_is_asked_for(tmp_path):
    case = cases_of(write_study(tmp_path, EXPERIMENT.replace('"pd"', '"closed_nmse_db"')))[1]
    error, energy = run_trial(Trial(case, 0)).sums["closed_nmse_db"]
    assert 0 < error < energy / 30 and not case.informed


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trials =", "trails =", "did you mean 'trials'"),
        ("trials = 3", "trials = 1000000", "trials: should be less"),
        ("trials = 3", "version = 2", "format version 2"),
        ("trials = 3", 'version = "1"', "without quotes"),
        pytest.param(EXPERIMENT, "\n", "is empty", id="empty"),
        ("trials = 3", 'extends = "study.toml"', "circle"),
        ("trials = 3", 'files = ["absent.npy"]', "absent.npy: No such file"),
        ("source.snr_db", "source.snr", "variant 'plain': source.snr: unknown key; did you mean 'snr_db'"),
        ("[5, 20]", "[5, 5]", "twice"),
        ("[5, 20]", "[5, 2000]", "snr_db: should be less"),
        ("[5, 20]", "[0, 5]\nlog = true", "positive"),
        ("plain = {}", "plain = { source.snr_db = 3 }", "the swept one"),
        ("plain = {}", "plain = { system.seed = 3 }", "each trial has its own"),
        ("plain = {}", 'plain = { remove = ["scaner"] }', "did you mean 'scanner'"),
        ("plain = {}", "plain = { flowgraph = 3 }", "variants.plain.flowgraph"),
        ("plain = {}", "plain = 3", "variants"),
        ("mine.py:Mine", "mine.py:Min", "did you mean 'Mine'"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message) as caught:
        cases_of(write_study(tmp_path, EXPERIMENT.replace(old, new)))
    assert "study.toml" in str(caught.value)


def test_equal_counts_give_students_intervals_and_a_paired_difference(tmp_path):
    first, second = np.random.default_rng(0).normal(9, 1, (2, 12))
    results = [[{"x": (value, 1)} for value in each] for each in (first, second)]
    base, other = points(cases_of(write_study(tmp_path))[::2], results, ["x", "unscored"])
    assert base.estimate[1:] == pytest.approx(stats.ttest_1samp(first, 0).confidence_interval())
    assert other.difference[1:] == pytest.approx(stats.ttest_rel(second, first).confidence_interval())
    assert base.difference is None


def test_the_interval_of_a_ratio_in_decibels_covers_as_it_says(tmp_path):
    rng, cases, covered = np.random.default_rng(1), cases_of(write_study(tmp_path))[:1], []
    for _ in range(1000):
        trials = [{"x_db": (count * rng.gamma(4, 0.025), count)} for count in rng.uniform(1, 3, 30)]
        _, low, high = next(points(cases, [trials], ["x_db"])).estimate
        covered.append(low < -10 < high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.02)


def test_the_journal_survives_a_cut_line_and_has_one_writer(tmp_path):
    case = cases_of(write_study(tmp_path))[0]
    with Journal(tmp_path) as journal:
        for seed in range(2):
            journal.add(Trial(case, seed), {"pd": (0.1 + seed, 3.0)})
        with pytest.raises(InputError, match="another experiment"), Journal(tmp_path):
            pass
    journal.path.write_bytes(journal.path.read_bytes()[:-9])
    with Journal(tmp_path) as journal:
        journal.add(Trial(case, 2), {})
    with Journal(tmp_path) as journal:
        assert [journal.get(Trial(case, seed)) for seed in range(3)] == [{"pd": (0.1, 3.0)}, None, {}]


@pytest.mark.parametrize(
    "swept", ["", 'swept = { key = "scanner.method", values = ["amf", "mf"] }'], ids=["alone", "text"]
)
def test_names_stay_text_and_any_axis_is_drawn(tmp_path, swept):
    name = r"=1+1, $\nosuch$"
    experiment = Experiment.load(
        write_study(tmp_path, f"flowgraph = 'paper'\n{swept}\nvariants.'{name}' = {{}}")
    )
    cases = make_cases(experiment)
    report = write_report(
        experiment, cases, [[{"ber": (0, 9), "../x": (1, 2)}]] * len(cases), tmp_path, False
    )
    assert [path.name for path in report.paths] == ["study.csv", "study-ber.png", "study-___x.png"]
    assert all(path.stat().st_size for path in report.paths)
    assert {(row["variant"], row["ci_low"]) for row in rows(report.paths[0])} == {(f"'{name}", "")}
