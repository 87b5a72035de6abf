import os
import re
from contextlib import contextmanager

import numpy as np
import pytest
from chains import drained, line, until, values
from hypothesis import given
from hypothesis import strategies as st
from standins import Clock, Meter, Tick

from scattermap.blocks import Score
from scattermap.flowgraphs import Flowgraph, run, start
from scattermap.flowgraphs.engine.net.shared_memory import (
    HELD_UNITS,
    REGION_BYTES,
    SETTLED,
    UNIT_BYTES,
    Reader,
    Writer,
    make_memory,
)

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


class Hoarder(Meter):
    """Keeps a part of every third frame, and counts the bytes of them all that have changed."""

    kept = ()

    def process(self, frame):
        if frame.sweep % 3 == 0:
            self.kept += ((frame.sweep, frame.data[-100:]),)
        return Score(**frame.stamp, metrics={"value": (sum(np.sum(data != n) for n, data in self.kept), 1)})


class Numbered(Clock):
    def produce(self):
        sweep = super().produce().sweep
        return Tick(sweep=sweep, value=sweep, data=np.full(2**20, sweep, np.uint8))


class Background(Meter):
    background = True


@contextmanager
def link(sent=0):
    memory = make_memory(2)
    try:
        yield Writer(memory, 1, sent), Reader(memory, 1), memory
    finally:
        os.close(memory)


def test_reserving_makes_the_pages_and_keeps_what_an_earlier_process_sent():
    with link() as (writer, reader, memory):
        place = writer.write(0, [np.full(100, 7, np.uint8)])
        Writer(memory, 1, sent=1).reserve(2**21)
        assert bytes(*reader.read(place, [100])) == b"\7" * 100
        if tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (5, 14):
            assert 512 * os.fstat(memory).st_blocks >= 2**21


def pass_on(writer, reader, sequence, size=UNIT_BYTES):
    """A frame's place, and its array at the receiver, which has settled it."""
    place = writer.write(sequence, [np.full(size, sequence % 256, np.uint8)])
    array = np.ndarray(size, np.uint8, *reader.read(place, [size]))
    reader.positions[SETTLED] = sequence + 1
    return place, array


@given(st.lists(st.tuples(st.integers(0, 4 * UNIT_BYTES), st.integers(0, 4), st.integers(0, 6)), max_size=30))
def test_no_frame_is_written_over_while_it_waits_or_is_held(steps):
    with link() as (writer, reader, _):
        unread, held = [], []
        for sequence, (size, lag, kept) in enumerate(steps):
            arrays = [np.full(3, sequence, np.uint8), np.full(size, sequence, np.complex128)]
            unread.append((sequence, writer.write(sequence, arrays), [3, 16 * size]))
            while len(unread) > lag:
                number, place, sizes = unread.pop(0)
                held.append((number, np.frombuffer(reader.read(place, sizes)[1], np.complex128)[::2]))
                reader.positions[SETTLED] = number + 1
            assert all(np.all(array == number) and array.flags.aligned for number, array in held)
            del held[kept:]


def test_a_place_is_used_again_once_its_last_view_has_gone():
    with link() as (writer, reader, _):
        place, array = pass_on(writer, reader, 0)
        view = memoryview(array[5:].reshape(1, -1))
        del array
        assert (place, pass_on(writer, reader, 1)[0], pass_on(writer, reader, 2)[0]) == (0, 1, 1)
        del view
        assert pass_on(writer, reader, 3)[0] == 0


def test_a_receiver_that_keeps_every_frame_leaves_room():
    with link() as (writer, reader, _):
        places, arrays = zip(*(pass_on(writer, reader, n) for n in range(3 * HELD_UNITS)), strict=True)
        assert max(places) == HELD_UNITS
        assert all(np.all(array == n % 256) for n, array in enumerate(arrays))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_keeps_the_frame_that_its_parent_lets_go():
    with link() as (writer, reader, _):
        _, array = pass_on(writer, reader, 0)
        if not (child := os.fork()):
            os._exit(0)
        os.waitpid(child, 0)
        del array
        assert pass_on(writer, reader, 1)[0] == 1


def test_a_restart_frees_what_the_receiver_held_but_not_what_the_sender_left():
    with link(sent=5) as (writer, reader, memory):
        reader.positions[SETTLED] = 4
        assert writer.write(5, [np.ones(1, np.uint8)]) == -1
        reader.positions[SETTLED] = 6
        place, _kept = pass_on(writer, reader, 6)
        assert (place, pass_on(Writer(memory, 1, 7), reader, 7)[0]) == (0, 1)
        assert pass_on(writer, Reader(memory, 1), 8)[0] == 0


def test_the_frames_that_a_block_keeps_stay_as_they_came():
    graph = line()
    graph.add("source", f"{__file__}:Numbered")
    graph.add("meter", f"{__file__}:Hoarder")
    assert values(run(graph, sweeps=120).history) == [0] * 120


def test_frames_that_are_gathered_for_a_background_block_do_not_wait_for_ever():
    graph = Flowgraph()
    graph.add("source", Clock)
    graph.add("meter", f"{__file__}:Background")
    graph.connect("source.ticks", "meter.ticks", frames=256)
    graph.set("run.pace", 0.01)
    assert graph.check().layout.links[0].gathered > 1
    with start(graph) as chain:
        until(chain.history)
        chain.set("run.pace", 0)
        until(lambda: len(chain.history()) > 300)
        assert drained(chain).as_dict()["dropped"] == 0


def test_frames_of_any_size_pass_between_processes_unchanged():
    graph = line()
    graph.add("source", f"{__file__}:Varied")
    graph.add("meter", f"{__file__}:Checksum")
    assert values(run(graph, sweeps=40).history) == [0] * 40


def test_a_quick_link_delivers_every_frame_in_order():
    graph = line()
    graph.place.clear()
    assert values(run(graph, sweeps=600).history) == list(range(600))
