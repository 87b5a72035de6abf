import json
import runpy
from pathlib import Path

import numpy as np
import pytest

from scattermap.blocks import Beams
from scattermap.flowgraphs import Flowgraph, run


def graph(name, *overrides):
    loaded = Flowgraph.load(name)
    loaded.remove("paths")
    loaded.override(overrides)
    return loaded


def test_mobile_carries_data_and_gives_the_same_scores_in_processes(cli):
    apart = json.loads(cli("run", "mobile", "--sweeps", 3, "--json").stdout)
    together = run(graph("mobile"), sweeps=3, in_process=True).scores
    assert apart["ber"] < 0.01
    assert apart["evm_db"] < -10
    assert {name: apart[name] for name in together} == pytest.approx(together, rel=1e-3)


def test_users_who_come_and_go_are_served_dropped_and_announced():
    groups = []
    summary = run(
        graph("mobile", "system.fast_bursts=1"),
        sweeps=30,
        in_process=True,
        on_frame=lambda _, frame: isinstance(frame, Beams) and groups.append(frame.groups),
    )
    served = np.array(groups) >= 0
    # In the street, user 3 joins at sweep 10 and user 5 leaves at sweep 20.
    assert not served[:10, 3].any()
    assert served[11:, 3].all()
    assert served[:20, 5].all()
    assert not served[24:, 5].any()
    assert [(event.what, event.user) for event in summary.events if event.sweep > 1] == [
        ("appeared", 3),
        ("lost", 5),
    ]
    assert np.count_nonzero(np.diff(groups[2:], axis=0), axis=0).max() == 1


def test_live_follows_a_drift_nearly_as_well_as_a_receiver_that_knows_the_statistics():
    drifting = graph("live", "source.drift_deg=0.1", "source.speed_mps=15", "source.snr_db=20")
    measure = runpy.run_path(Path(__file__).parents[2] / "examples" / "tracking.py")["measure"]
    figures = measure(drifting, 25)
    assert figures["pd"] >= 0.95
    assert 0.9 <= figures["share of the informed sum rate"] <= 1.01
    assert figures["most sweeps present but not served"] == figures["changes of group"] == 0


def test_estimated_channels_cost_less_than_one_and_a_half_decibels():
    sizes = "system.chains=16", "system.payload=64"
    still = graph("mobile", *sizes, "source.scenario=table1", "source.snr_db=17")
    estimated = run(still, sweeps=6, in_process=True).scores["ber"]
    still.override(["equalizer.type=informed_equalizer", "source.snr_db=15.5"])
    still.connect("source.truth", "equalizer.truth")
    assert 2e-4 < estimated < run(still, sweeps=6, in_process=True).scores["ber"] < 1e-2


def test_paper_has_no_payload_but_can_carry_one():
    paper = graph("paper", "system.chains=16")
    assert "ber" not in run(paper, sweeps=1, in_process=True).scores
    paper.set("system.payload", 32)
    paper.add("equalizer", "equalizer")
    paper.connect("estimator.estimates", "equalizer.estimates")
    paper.connect("equalizer.symbols", "scorer.symbols")
    assert run(paper, sweeps=2, in_process=True).scores["ber"] < 1e-3
