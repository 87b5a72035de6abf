from dataclasses import replace

import literal
import numpy as np
import pytest
from emulated import emulator, informed_estimates, scenario, taps
from hypothesis import given
from hypothesis import strategies as st

from scattermap.blocks import Beams, ChannelEstimates, FastBursts, Frame, Score, SparsityMap
from scattermap.blocks.core import join
from scattermap.blocks.sinks.scorer import Scorer

SMALL = {"antennas": 12, "chains": 3, "users": 3, "taps": 4, "fast_bursts": 2, "subsectors": 1}


def scorer(system, *ports, **params):
    block = Scorer(system, **params)
    block.connected = {"truth", *ports}
    return block


def scores(sweep, frame, **params):
    block = scorer(sweep.system, "map" if isinstance(frame, SparsityMap) else "estimates", **params)
    assert block.process(sweep.truth()) == []
    return Score.pool(block.process(frame))


def marked(system, *cells, sweep=0):
    mask = np.zeros((system.users, system.angles, system.taps), bool)
    for user, angle_deg, tap in cells:
        mask[user, round((angle_deg + 45) * 4), tap] = True
    return SparsityMap(sweep=sweep, power=mask, mask=mask, noise_power=1.0)


def estimates(sweep, weights, channel, **grouping):
    beams = Beams.of(sweep.statistics().covariances, sweep.system, weights, **grouping)
    samples = np.zeros((len(channel), weights.shape[1], 32))
    return ChannelEstimates(channel=channel, bursts=FastBursts(samples=samples, beams=beams))


def literal_rate(channel, weights):
    basis = np.linalg.qr(weights)[0]
    responses = np.fft.fft(channel, axis=2).transpose(0, 2, 3, 1).reshape(-1, len(weights), channel.shape[1])
    grams = [h.conj().T @ basis @ basis.conj().T @ h for h in responses.astype(complex)]
    return np.mean([np.log2(np.linalg.det(np.eye(len(gram)) + gram).real) for gram in grams])


def test_detection_scores_are_the_papers():
    sweep = emulator({"scenario": "two-users"}, users=2).sweep(0)
    # Hits; inside a path but off its mean angle; just past a path's edge; twice on a tap with no path.
    cells = [(0, 2.75, 2), (1, 6.25, 5), (1, 9.25, 8), (0, -6.25, 10), (0, 4, 2), (1, 0, 2), (1, 1, 2)]
    found = marked(sweep.system, *cells)
    assert scores(sweep, found) == {"pd": 0.75, "pfa": 3 / (2 * 360 * 32), "false_taps": 1, "users_found": 1}
    assert scores(sweep, found, group=0) == {
        "pd": 0.5,
        "pfa": 1 / (360 * 32),
        "false_taps": 0,
        "users_found": 1,
    }


def test_leakage_is_no_false_alarm_and_a_path_outside_the_sector_is_no_miss(tmp_path):
    name = scenario(tmp_path, [{"delay": 2.4, "angle_deg": 10}, {"delay": 1, "angle_deg": 70}])
    sweep = emulator({"scenario": name}, users=1).sweep(0)
    result = scores(sweep, marked(sweep.system, (0, 10, 2), (0, 10, 3), (0, 10, 30)))
    assert (result["pd"], result["false_taps"], result["pfa"]) == (1, 1, 1 / (360 * 32))


def test_with_nobody_present_every_mark_is_false():
    sweep = emulator({"active_users": 0}, **SMALL).sweep(0)
    result = scores(sweep, marked(sweep.system, (2, 0, 1)))
    assert result == {"pd": None, "users_found": None, "pfa": 1 / (3 * 360 * 4), "false_taps": 1}
    assert scores(sweep, informed_estimates(sweep)) == {"nmse_db": None, "sum_rate": 0}


def test_nmse_counts_a_groups_own_columns_and_all_of_an_unserved_user():
    sweep = emulator(**SMALL).sweep(0)
    weights = np.linalg.qr(literal.gaussian(np.random.default_rng(0), 12, 3))[0]
    actual = taps(sweep) @ weights.conj()
    guess = 1.1 * actual
    guess[:, 0, :, 2] = 1e3
    frame = estimates(sweep, weights, guess, groups=np.array([0, 1, -1]), beam_group=np.array([0, 0, 2]))
    own, unserved = np.sum(np.abs(actual[:, 0, :, :2]) ** 2), np.sum(np.abs(actual[:, 1:]) ** 2)
    expected = 10 * np.log10((0.01 * own + unserved) / (own + unserved))
    assert scores(sweep, frame)["nmse_db"] == pytest.approx(expected, abs=1e-4)
    assert scores(sweep, frame, group=0)["nmse_db"] == pytest.approx(-20, abs=1e-3)


@pytest.mark.parametrize("columns", [1, 3, 12])
def test_sum_rate_is_the_log_determinant_behind_any_beams(columns):
    sweep = emulator(**SMALL).sweep(0)
    weights, channel = literal.gaussian(np.random.default_rng(0), 12, columns), taps(sweep)
    repeated = np.hstack([weights, weights[:, :1]])
    frame = estimates(sweep, repeated, np.zeros((2, 3, 4, columns + 1)))
    whole = literal_rate(channel, weights)
    assert scores(sweep, frame)["sum_rate"] == pytest.approx(whole, rel=1e-4)
    added = whole - literal_rate(channel[:, 1:], weights)
    assert scores(sweep, frame, group=0)["sum_rate"] == pytest.approx(added, abs=1e-3)


@pytest.fixture(scope="module")
def inputs():
    source = emulator(**SMALL)
    sweeps = [source.sweep(number) for number in range(12)]
    return source.system, [
        [sweep.truth() for sweep in sweeps],
        [marked(source.system, (0, sweep.number, 1), sweep=sweep.number) for sweep in sweeps],
        [informed_estimates(sweep) for sweep in sweeps],
    ]


def emitted(system, frames):
    block = scorer(system, "map", "estimates")
    out = [score for frame in frames for score in block.process(frame)] + block.finish()
    return [(score.sweep, score.metrics) for score in out]


@given(order=st.permutations([0, 1, 2] * 12), lost=st.sets(st.integers(0, 11), max_size=3))
def test_scores_do_not_depend_on_how_the_inputs_interleave(inputs, order, lost):
    system, ports = inputs

    def arriving(order):
        queues = [iter(frames) for frames in ports]
        frames = [(port, next(queues[port])) for port in order]
        return [frame for port, frame in frames if port != 2 or frame.sweep not in lost]

    result = emitted(system, arriving(order))
    assert result == emitted(system, arriving([0, 1, 2] * 12))
    assert [(sweep, "nmse_db" in metrics) for sweep, metrics in result] == [
        (n, n not in lost) for n in range(12)
    ]


def test_a_lost_truth_costs_one_sweep_and_holds_nothing_up(inputs):
    system, (truths, maps, _) = inputs
    block = scorer(system, "map")
    out = [score.sweep for frame in (*maps, *truths[:2], *truths[3:]) for score in block.process(frame)]
    assert out == [0, 1, *range(3, 12)]
    assert block.counters["incomplete"] == 1


def test_a_silent_input_does_not_let_frames_pile_up(inputs, monkeypatch):
    truth = inputs[1][0][0]
    monkeypatch.setattr(join, "MAX_BYTES", 20 * truth.channel.nbytes)
    for frame, most in [(truth, 20), (Frame(), join.MAX_SWEEPS)]:
        held = join.SweepJoin(["truth", "map"])
        for sweep in range(most + 30):
            held.add("truth", replace(frame, sweep=sweep))
        assert join.MIN_SWEEPS <= len(list(held.drain())) <= most
