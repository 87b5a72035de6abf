import struct
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scattermap.blocks import InputError
from scattermap.blocks.core.files.sample_types import SampleType
from scattermap.blocks.io.radios.gnuradio_stream import Reassembler
from scattermap.blocks.io.radios.pmt import write_header


def items(start, stop, channels=4):
    return (np.arange(start, stop)[:, None] + 1j * np.arange(channels)).astype(np.complex64)


def tagged(start, stop, channels=4):
    return write_header(start, []) + items(start, stop, channels).tobytes()


def feed(messages, channels=4, tags=None, datatype="cf32", rate=None):
    counters = Counter()
    stream = Reassembler("peer", SampleType.parse(datatype, ""), channels, tags, counters, rate)
    return [frame for message in messages for frame in stream.feed([memoryview(message)])], counters


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 5)), min_size=1, max_size=12))
def test_every_sample_keeps_its_index_whatever_is_lost(pieces):
    messages, position, kept = [tagged(0, 2), tagged(2, 3)], 3, [0, 1, 2]
    for length, lost in [*pieces, (1, 0)]:
        messages.append(tagged(position + lost, position + lost + length))
        kept += range(position + lost, position + lost + length)
        position += lost + length
    frames, counters = feed(messages)
    assert np.concatenate([frame.samples[:, 0].real for frame in frames]).tolist() == kept
    assert all(frame.samples[0, 0] == frame.sample_index for frame in frames)
    assert counters["lost_samples"] == position - len(kept)
    assert counters["gaps"] == np.sum(np.diff(kept) > 1) == sum(frame.gap for frame in frames)


def test_a_restarted_peer_is_a_gap_and_the_index_goes_on():
    frames, counters = feed([tagged(0, 8), tagged(8, 16), tagged(0, 8)])
    assert [(frame.sample_index, frame.gap) for frame in frames] == [(0, False), (8, False), (16, True)]
    assert [frame.tuned_at for frame in frames] == [0, 0, 16]
    assert counters["gaps"] == 1


def from_radio(start, seconds, hertz=2e9):
    """A message of 1000 items, with the tags of a radio that runs at 1 MHz."""
    values = {
        b"rx_time": struct.pack(">BIBQBd", 12, 2, 11, 1_700_000_000, 4, seconds),
        b"rx_rate": struct.pack(">Bd", 4, 1e6),
        b"rx_freq": struct.pack(">Bd", 4, hertz),
    }
    tags = [struct.pack("<Q", start) + b"\2\0\7" + key + value + b"\1" for key, value in values.items()]
    return struct.pack("<HBQQ", 0x5FF0, 1, start, 3) + b"".join(tags) + items(start, start + 1000).tobytes()


@pytest.mark.parametrize(
    ("decimation", "lost", "rate", "counted", "unknown"),
    [
        (1, 10, None, 10, 0),
        (10, 0, None, 0, 0),
        (10, 30, None, 0, 1),
        (1.25, 10, None, 0, 1),
        (10, 100, 1e5, 100, 0),
        (10, 0, 1e5, 0, 0),
    ],
)
def test_a_loss_behind_a_decimator_is_counted_truly_or_not_at_all(decimation, lost, rate, counted, unknown):
    _, counters = feed([from_radio(0, 0), from_radio(1000, (1000 + lost) * decimation / 1e6)], rate=rate)
    assert (counters["lost_samples"], counters["gaps_of_unknown_size"]) == (counted, unknown)
    assert counters["gaps"] == bool(lost)


def test_a_new_frequency_marks_the_stream():
    frames, _ = feed([from_radio(0, 0), from_radio(1000, 0.001), from_radio(2000, 0.002, 3e9)])
    assert [(each.tuned_at, each.carrier_hz) for each in frames] == [(0, 2e9), (0, 2e9), (2000, 3e9)]


def test_one_stray_message_is_counted_and_skipped():
    frames, counters = feed([tagged(0, 8), b"\xf0\x5f\x01" + struct.pack("<QQ", 8, 2**60), tagged(8, 16)])
    assert (len(frames), counters["malformed"]) == (2, 1)


def test_integer_samples_are_scaled():
    frames, _ = feed([np.array([16384, -8192], "<i2").tobytes()], channels=1, datatype="sc16")
    assert frames[0].samples.tolist() == [[0.5 - 0.25j]]


@pytest.mark.parametrize(
    ("messages", "options", "cause"),
    [
        ([items(0, 5).tobytes()], {"channels": 8}, "channel count or sample type"),
        ([items(0, n).tobytes() for n in (8, 5, 7, 9)], {"channels": 8}, "Vector Length"),
        ([tagged(n, n + 8) for n in range(0, 40, 8)], {"channels": 8}, "items are 32 bytes, not 64"),
        ([tagged(n, n + 8) for n in range(0, 40, 8)], {"channels": 2}, "items are 32 bytes, not 16"),
        ([np.arange(-64, 64, dtype="<i2").tobytes()], {}, "sample type"),
        ([np.arange(128, dtype="<i2").tobytes()], {}, "sample type"),
        ([tagged(0, 8)], {"tags": False}, "set tags = true"),
        ([items(0, 8).tobytes()], {"tags": True}, "Pass Tags"),
    ],
)
def test_a_disagreement_names_its_likely_cause(messages, options, cause):
    with pytest.raises(InputError, match=cause):
        feed(messages, **options)
