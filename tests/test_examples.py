"""Each example block does its stage's job, judged beside the shipped block that it replaces."""

from functools import cache
from pathlib import Path

import pytest

from scattermap.flowgraphs import Flowgraph, run

EXAMPLES = Path(__file__).parents[1] / "examples"


@cache
def scores(flowgraph, *settings):
    graph = Flowgraph.load(flowgraph)
    graph.override(["system.users=4", "system.fast_bursts=5", "source.snr_db=20", *settings])
    return run(graph, sweeps=2, in_process=True).scores


@pytest.mark.parametrize(
    ("block", "kind"),
    [
        ("scanner", "omp_scanner.py:OmpScanner"),
        ("detector", "cell_averaging_cfar.py:CellAveragingCfar"),
        ("ccm", "peak_covariances.py:PeakCovariances"),
        ("beams", "user_beams.py:UserBeams"),
        ("estimator", "ridge_estimator.py:RidgeEstimator"),
    ],
)
def test_an_example_takes_a_shipped_blocks_place(block, kind):
    own, shipped = scores("paper", f"{block}.type={EXAMPLES / kind}"), scores("paper")
    assert own != shipped
    assert own["users_found"] == 1 and own["sum_rate"] > 0.7 * shipped["sum_rate"] and own["nmse_db"] < -3


def test_the_metric_reads_the_truth():
    # The paths of the scenario are up to 3° wide, and the peak lies somewhere within each.
    assert 0 < scores(EXAMPLES / "angle_error.toml")["angle_error_deg"] < 1.5
