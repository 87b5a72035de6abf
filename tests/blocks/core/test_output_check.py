"""A mistake in what a block returns is named at that block."""

from dataclasses import replace

import numpy as np
import pytest

from scattermap.blocks import Beams, Bursts, Frame, InputError, Profile, Source, SparsityMap, array
from scattermap.flowgraphs import Flowgraph, find_block, run


def spoiled(name, spoil, **attributes):
    """A small `paper` with data, in which the block `name` returns spoil(block, input, output)."""
    graph = Flowgraph.load("paper")
    graph.remove("paths")
    graph.system |= {"antennas": 32, "chains": 4, "users": 2, "angles": 40, "fast_bursts": 3, "payload": 32}
    graph.set("source.snr_db", 10)
    graph.add("equalizer", "equalizer")
    graph.connect("estimator.estimates", "equalizer.estimates")
    base = find_block(graph.blocks[name].type)

    def process(self, frame):
        return spoil(self, frame, base.process(self, frame))

    graph.set(f"{name}.type", type("Spoiled", (base,), {"process": process, **attributes}))
    return graph


def changing(**fields):
    return lambda block, _, made: replace(made, **{key: f(getattr(made, key)) for key, f in fields.items()})


def with_nan(values):
    values = values.copy()
    values.flat[-1] = np.nan
    return values


def unstamped(block, _, made):
    return replace(made, sweep=0, sample_index=0)


def every_beam(block, covariances, _):
    return Beams.of(covariances, block.system, np.eye(32))


def first_burst_only(block, fast, made):
    return replace(made, channel=made.channel[:1], bursts=replace(fast, samples=fast.samples[:1]))


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        *(
            (name, unstamped, r"\w+\.sweep is 0 in the answer to sweep 1")
            for name in ("scanner", "detector", "ccm", "beams", "estimator", "equalizer")
        ),
        ("ccm", changing(sweep=lambda sweep: [0, 1, 0][sweep]), r"Covariances\.sweep is 0 .* sweep 2"),
        ("ccm", changing(sweep=float), r"Covariances\.sweep and sample_index must be integers"),
        ("scanner", changing(power=with_nan), r"Profile\.power holds NaN or infinity, in sweep 0"),
        ("scanner", changing(noise_power=lambda _: np.inf), r"Profile\.noise_power holds NaN"),
        ("scanner", changing(power=lambda power: 1j * power), r"Profile\.power must be real"),
        ("detector", changing(mask=lambda mask: mask + 0.5), r"SparsityMap\.mask must be true or false"),
        ("ccm", changing(lags=with_nan), r"Covariances\.lags holds NaN"),
        ("beams", changing(weights=with_nan), r"Beams\.weights holds NaN"),
        ("beams", every_beam, r"Beams\.weights has 32 beams, but system\.chains is 4"),
        ("estimator", changing(channel=with_nan), r"ChannelEstimates\.channel holds NaN"),
        ("estimator", changing(channel=lambda h: h[:1]), r"ChannelEstimates\.channel has 1 bursts, .* 3"),
        (
            "estimator",
            changing(channel=lambda h: h[..., :1]),
            r"ChannelEstimates\.channel has 1 chains, .* 4",
        ),
        ("estimator", first_burst_only, r"ChannelEstimates\.channel has 1 bursts, .* 3"),
        (
            "equalizer",
            changing(symbols=lambda x: x[:2], sinr=lambda x: x[:2]),
            r"Symbols\.symbols has 2 bursts",
        ),
    ],
)
def test_the_block_and_the_field_are_named(name, spoil, message):
    with pytest.raises(InputError, match=f"^{name}: {message}"):
        run(spoiled(name, spoil), sweeps=3, in_process=True)


def test_a_digital_design_may_have_more_beams_than_chains():
    summary = run(spoiled("beams", every_beam, digital=True), sweeps=2, in_process=True)
    assert summary.latest(Beams).weights.shape == (32, 32)


def test_a_late_answer_a_huge_value_and_nan_in_a_field_of_ones_own_are_sound():
    class Annotated(SparsityMap):
        unknown: np.ndarray = array("float32", "note")

    def late(block, _, made):
        made = Annotated(**vars(made) | {"power": made.power + np.float32(1e25)}, unknown=[np.nan])
        made, block.last = getattr(block, "last", None), made
        return made

    graph = spoiled("detector", late)
    for name in ("ccm", "beams", "estimator", "equalizer"):
        graph.remove(name)
    summary = run(graph, sweeps=4, in_process=True)
    assert (summary.latest(Annotated).sweep, summary.warnings) == (2, [])


def test_a_profile_in_decibels_is_doubted_once():
    graph = spoiled("scanner", changing(power=lambda power: 10 * np.log10(power)))
    for name in set(graph.blocks) - {"source", "combiner", "scanner"}:
        graph.remove(name)
    summary = run(graph, sweeps=3, in_process=True)
    assert summary.warnings == ["scanner: Profile.power is negative; it should be linear, not in decibels"]


def test_a_frame_may_add_rules_of_its_own():
    class Normalized(Profile):
        def check(self, system):
            Frame.check(self, system)
            if self.power.max() > 1:
                raise InputError("Normalized.power is above 1")

    with pytest.raises(InputError, match=r"^scanner: Normalized\.power is above 1"):
        run(spoiled("scanner", lambda block, _, made: Normalized(**vars(made))), sweeps=1, in_process=True)


def test_a_source_that_does_not_number_its_sweeps_is_named():
    class Unnumbered(Source):
        outputs = {"bursts": Bursts}

        def produce(self):
            return Bursts(samples=np.ones((1, self.system.antennas, 1)))

    graph = Flowgraph()
    graph.add("source", Unnumbered)
    with pytest.raises(InputError, match=r"^source: Bursts\.sweep is 0 for a second sweep"):
        run(graph, sweeps=2, in_process=True)
