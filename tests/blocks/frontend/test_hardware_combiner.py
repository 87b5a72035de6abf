import json
import time
from contextlib import closing

import numpy as np
import pytest
import zmq
from streams import SMALL, error_db, make_stream

from scattermap.blocks import Beams, FastBursts, InputError, Samples, Sweep, System
from scattermap.blocks.frontend.hardware_combiner import HardwareCombiner

SIZES = {"subsectors": 3, "fast_bursts": 4, "phase_bits": 4}
PERIOD, SETTLE, CHUNK = 50, 30, 170


def beams_of(system, number):
    weights = system.realize(system.steering(np.array([-20.0, -5, 10, 30]) + number).T)
    return Beams(
        sweep=number,
        weights=weights,
        groups=[0] * 3,
        beam_group=[0] * 4,
        path_index=np.empty((0, 2)),
        path_covariance=np.empty((0, 4, 4)),
        path_cluster=[],
        beam_cluster=[0] * 4,
        noise_power=1.0,
    )


def run_radio(tmp_path, stream, lost=(), period=PERIOD, **params):
    """Plays `stream` through the published weights. Returns the messages and the block's frames."""
    address = f"ipc://{tmp_path}/weights"
    block = HardwareCombiner(stream.system, address=address, period=period, settle=SETTLE, lead=200, **params)
    block.start()
    messages, frames, combined = [], [], np.zeros((len(stream.samples), 4), complex)
    with closing(block), zmq.Context() as context, context.socket(zmq.SUB) as controller:
        controller.subscribe(b"")
        controller.connect(address)
        deadline = time.monotonic() + 30
        while not controller.poll(10):
            assert time.monotonic() < deadline
            block.process(Samples(samples=combined[:0]))
            block.process(Samples(sample_index=0, samples=combined[:1]))
        for at in range(1, len(combined), CHUNK):
            while not messages or (messages[-1]["until"] < at + CHUNK and at // CHUNK - 1 not in lost):
                assert controller.poll(30_000)
                messages.append(message := json.loads(controller.recv()))
                first, factors = (
                    message["sample_index"],
                    np.array(message["real"]) + 1j * np.array(message["imag"]),
                )
                combined[first:] = stream.samples[first:] @ factors.T
                combined[first : first + SETTLE] = 1e4
            if at // CHUNK not in lost:
                for frame in block.process(Samples(sample_index=at, samples=combined[at : at + CHUNK])):
                    frames.append(frame)
                    if isinstance(frame, Sweep):
                        block.process(beams_of(stream.system, frame.sweep))
    return messages, frames, block


def assert_cut_from(stream, found, weights, first):
    """`found` (burst, chain, time) are consecutive bursts, from `first` or the next on, behind `weights`."""
    at = np.searchsorted(stream.positions, first)
    choices = [weights.conj().T @ stream.bursts[each : each + len(found)] for each in (at, at + 1)]
    assert min(error_db(found, each) for each in choices) < -28


@pytest.mark.parametrize(("oversampling", "offset", "late"), [(1, 0.0, 0), (2, 0.005, 0.4)])
def test_frames_hold_the_settled_bursts_behind_the_published_weights(tmp_path, oversampling, offset, late):
    stream = make_stream(13 + late + PERIOD * np.arange(130), 50, oversampling, offset, **SIZES)
    messages, frames, _ = run_radio(tmp_path, stream, oversampling=oversampling)
    assert {message["version"] for message in messages} == {1}
    assert [message["set"] for message in messages] == list(range(len(messages)))
    sweeps = [each for each in frames if isinstance(each, Sweep)]
    assert [each.sweep for each in sweeps] == list(range(len(sweeps))) and len(sweeps) > 2
    searches = [each["sample_index"] + SETTLE for each in messages if each["purpose"] == "search"]
    dwells = [
        dwell for sweep in sweeps for dwell in zip(sweep.samples, stream.system.search.weights, strict=True)
    ]
    for (found, weights), first in zip(dwells, searches, strict=False):
        assert_cut_from(stream, found, weights, first)
    fast = [each for each in frames if isinstance(each, FastBursts)]
    assert [(each.sweep, each.beams.sweep) for each in fast[:2]] == [(1, 0), (2, 1)]
    for each in fast:
        assert_cut_from(stream, each.samples, each.beams.weights, each.sample_index)


def test_a_sweep_with_a_gap_is_dropped_and_counted(tmp_path):
    stream = make_stream(13 + PERIOD * np.arange(130), 50, **SIZES)
    _, frames, block = run_radio(tmp_path, stream, lost=[4])
    assert frames[0].sweep == 0 and frames[0].sample_index > 5 * CHUNK
    assert (block.counters["gaps"], block.counters["dropped"]) == (1, 1)


def test_a_silent_cell_is_named(tmp_path, caplog):
    _, frames, _ = run_radio(tmp_path, make_stream(PERIOD * np.arange(60), -100, **SIZES))
    assert not frames and "no pilots in a sweep" in caplog.text


def test_a_wrong_period_is_named(tmp_path, caplog):
    _, frames, _ = run_radio(tmp_path, make_stream(PERIOD * np.arange(100), 30, **SIZES), period=67)
    assert not frames and "period" in caplog.text


def test_a_missing_controller_is_named(tmp_path, caplog):
    with closing(HardwareCombiner(System(**SMALL), address=f"ipc://{tmp_path}/weights")) as block:
        block.start()
        assert not block.process(Samples(samples=np.ones((300_000, 4))))
        assert "no controller has subscribed" in caplog.text
        with pytest.raises(InputError, match=r"16 channels, but system\.chains is 4"):
            block.process(Samples(samples=np.ones((10, 16))))


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"address": "tcp://*:5560"}, "SSH tunnel"),
        ({"period": 20}, "shorter than a burst"),
        ({"period": 51, "oversampling": 2.5}, "whole number"),
        ({"period": 10**7}, "limit"),
    ],
)
def test_settings_that_cannot_work_are_refused(params, cause):
    with pytest.raises(InputError, match=cause):
        HardwareCombiner(System(**SMALL), **params)
