"""Every shipped block does its own job in both receivers, or says why it cannot."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from ofdm import srs_config, srs_resource

from scattermap.blocks import Bursts, FastBursts, Frame, InputError, System
from scattermap.blocks.core.frames.truth import Truth
from scattermap.blocks.dsp.link.rate import orthonormalizer, sum_rate
from scattermap.blocks.sources.emulator import Emulator
from scattermap.flowgraphs import Flowgraph, available_blocks, find_block, run

# The first of each stage is `paper`'s, and the second `live`'s.
STAGES = {
    "scanner": ("scanner", "ray_scanner"),
    "detector": ("cfar", "tracker"),
    "ccm": ("ccm", "ray_ccm", "true_ccm"),
    "beams": ("eigenbeams", "rate_beams", "principal_beams", "dft_beams", "digital_beams"),
    "estimator": ("estimator", "joint_estimator", "smoothing_estimator"),
}
SIZES = {"antennas": 48, "chains": 4, "users": 4, "angles": 180, "fast_bursts": 4}
# With four chains, a baseline may leave two of the four users without a beam.
LEAST_RATE = 0.5
SWAPS = [(stage, kind) for stage, kinds in STAGES.items() for kind in kinds]
OTHER_SYSTEMS = {
    "panel": {"array": "panel:4x4"},
    "OFDM": {"antennas": 16, "srs": srs_config(srs_resource(ports=2))},
}


def swapped(receiver, sizes, stage=None, kind=None):
    graph = Flowgraph.load(receiver)
    graph.remove("paths")
    graph.system = dict(sizes)
    graph.override(["source.snr_db=20", *([f"{stage}.type={kind}"] if stage else [])])
    return graph


@cache
def scores(receiver, stage=None, kind=None):
    return run(swapped(receiver, SIZES, stage, kind), 1, in_process=True).scores


def test_no_shipped_block_is_left_out():
    folders = ("scanners", "detectors", "covariances", "beams", "estimators")
    shipped = {name for name, kind in available_blocks().items() if kind.__module__.split(".")[2] in folders}
    assert shipped - {"equalizer", "informed_equalizer", "path_finder"} == {kind for _, kind in SWAPS}


@pytest.mark.parametrize(("stage", "kind"), SWAPS)
@pytest.mark.parametrize("receiver", ["paper", "live"])
def test_a_swapped_block_changes_the_result_and_still_receives(receiver, stage, kind):
    if kind == "smoothing_estimator":
        with pytest.raises(InputError, match="smooths over subcarriers"):
            scores(receiver, stage, kind)
        return
    own, found = scores(receiver), scores(receiver, stage, kind)
    is_own = STAGES[stage].index(kind) == (receiver == "live")
    # Behind the paper's scanner, the tracker can only judge cells as the CFAR does, and it warns of that.
    same = is_own or (receiver, kind) == ("paper", "tracker")
    assert (found == own) == same
    assert found["users_found"] == 1 and found["nmse_db"] < -6
    assert found["sum_rate"] > LEAST_RATE * own["sum_rate"]


def test_the_tracker_says_what_it_cannot_do_behind_the_papers_scanner():
    (warning,) = run(swapped("paper", SIZES, "detector", "tracker"), 1, in_process=True).warnings
    assert "cfar" in warning


def test_every_chain_of_blocks_gives_a_working_link():
    system = System(**SIZES)

    def through(kind, frame):
        block = find_block(kind)(system)
        block.start()
        made = block.process(frame)
        block.close()
        return made if isinstance(made, Frame) else list(made)[-1]

    source = Emulator(system, snr_db=20)
    source.start()
    frames = list(source.produce())
    (truth,) = (each for each in frames if isinstance(each, Truth))
    *search, fast = (each for each in frames if isinstance(each, Bursts))
    combiner = find_block("combiner")(system)
    combiner.start()
    made = {(): [combiner.process(each) for each in search][-1]}
    for kinds in (STAGES["scanner"], STAGES["detector"], STAGES["ccm"][:2], STAGES["beams"][:4]):
        made = {(*chain, kind): through(kind, made[chain]) for chain, kind in product(made, kinds)}
    for (chain, beams), kind in product(made.items(), STAGES["estimator"][:2]):
        weights = beams.weights
        estimates = through(kind, FastBursts(samples=weights.conj().T @ fast.samples, beams=beams)).channel
        own = (beams.groups[:, None] == beams.beam_group)[:, None]
        actual = truth.behind(weights, system.taps) * own
        assert np.linalg.norm(estimates * own - actual) < 0.5 * np.linalg.norm(actual), (*chain, kind)
        rate = sum_rate(truth.behind(weights @ orthonormalizer(weights), system.taps), truth.noise_power)
        assert rate > LEAST_RATE * scores("live")["sum_rate"], chain


@pytest.mark.parametrize(("stage", "kind"), SWAPS)
@pytest.mark.parametrize("other", OTHER_SYSTEMS)
def test_on_another_array_or_sounding_a_block_works_or_refuses_by_name(other, stage, kind):
    refusals = {
        "panel": dict.fromkeys(("scanner", "cfar", "ccm"), "uniform line") | {"smoothing_estimator": "chips"},
        "OFDM": dict.fromkeys(("scanner", "estimator"), "OFDM"),
    }[other]
    graph = swapped("live", {"chains": 4, "users": 2, "fast_bursts": 2} | OTHER_SYSTEMS[other], stage, kind)
    graph.set("source.scenario", "two-users")
    if kind in refusals:
        with pytest.raises(InputError, match=refusals[kind]):
            graph.check()
    else:
        assert run(graph, 1, in_process=True).scores["nmse_db"] < -6


@pytest.mark.parametrize(("other", "cause"), [("panel", "uniform line"), ("OFDM", "OFDM")])
def test_paper_refuses_any_other_array_or_sounding(other, cause):
    with pytest.raises(InputError, match=cause):
        swapped("paper", OTHER_SYSTEMS[other]).check()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("system.antennas=8", "12 wavelengths long"),
        ("system.antennas=32", "nulls paths"),
        ("system.antennas=32 source.snr_db=10", None),
        ("system.users=16 beams.type=rate_beams", "null the other groups"),
        ("system.users=16", None),
    ],
)
def test_paper_warns_where_it_is_past_its_limits(settings, cause):
    graph = Flowgraph.load("paper")
    graph.remove("paths")
    graph.override(["system.users=4", "system.fast_bursts=1", *settings.split()])
    warnings = run(graph, 1, in_process=True).warnings
    assert any(cause in each for each in warnings) if cause else not warnings
