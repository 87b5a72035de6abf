import os

import numpy as np
import pytest
from chains import line, values
from hypothesis import given
from hypothesis import strategies as st
from standins import Clock, Meter, Tick

from scattermap.blocks import Score
from scattermap.flowgraphs import run
from scattermap.flowgraphs.engine.net.shared_memory import REGION_BYTES, Region, make_memory

pytestmark = pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="the system has no such memory")


class Varied(Clock):
    """Small frames, large ones, and one that is too large for shared memory."""

    def produce(self):
        sweep = super().produce().sweep
        size = REGION_BYTES + 1 if sweep == 20 else [0, 10, 3 * 2**20, 999][sweep % 4]
        return Tick(sweep=sweep, value=size * sweep, data=np.full(size, sweep, np.uint8))


class Checksum(Meter):
    def process(self, frame):
        return Score(**frame.stamp, metrics={"value": (float(frame.data.sum()) - frame.value, 1)})


@given(st.lists(st.tuples(st.integers(1, 99), st.integers(0, 5)), max_size=30))
def test_no_frame_is_written_over_until_it_is_settled(steps):
    memory = make_memory(2)
    sender, receiver, unsettled = Region(memory, 1, 0), Region(memory, 1, 0), []
    os.close(memory)
    for sequence, (size, lag) in enumerate(steps):
        unsettled.append((sequence, sender.write(sequence, [np.full(size, sequence, np.uint8)], size), size))
        assert all(receiver.view[at : at + size] == bytes([each]) * size for each, at, size in unsettled)
        sender.free(sequence + 1 - lag)
        unsettled = [each for each in unsettled if each[0] > sequence - lag]


def test_a_restarted_sender_leaves_its_predecessors_frames_alone():
    memory = make_memory(1)
    sender, byte = Region(memory, 0, 5), [np.ones(1, np.uint8)]
    os.close(memory)
    sender.free(4)
    assert sender.write(5, byte, 1) == -1
    sender.free(5)
    assert sender.write(6, byte, 1) == 0


def test_frames_of_any_size_pass_between_processes_unchanged():
    graph = line()
    graph.add("source", f"{__file__}:Varied")
    graph.add("meter", f"{__file__}:Checksum")
    assert values(run(graph, sweeps=40).history) == [0] * 40


def test_a_quick_link_delivers_every_frame_in_order():
    graph = line()
    graph.place.clear()
    assert values(run(graph, sweeps=600).history) == list(range(600))
