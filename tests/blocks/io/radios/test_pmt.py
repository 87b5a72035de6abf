import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scattermap.blocks import InputError
from scattermap.blocks.io.radios.pmt import MAX_DEPTH, MAX_VALUES, Tag, read_header, write_header


def symbol(text):
    return b"\x02" + struct.pack(">H", len(text.encode())) + text.encode(), text


def sequence(code, kind, items):
    return bytes([code]) + struct.pack(">I", len(items)) + b"".join(d for d, _ in items), kind(
        v for _, v in items
    )


def number(code, layout, values):
    return values.map(lambda value: (bytes([code]) + struct.pack(layout, value), value))


# Pairs of a serialised PMT and its value.
pmts = st.recursive(
    st.sampled_from([(b"\x00", True), (b"\x01", False), (b"\x06", None)])
    | st.text(max_size=8).map(symbol)
    | number(3, ">i", st.integers(-(2**31), 2**31 - 1))
    | number(4, ">d", st.floats(allow_nan=False))
    | number(11, ">Q", st.integers(0, 2**64 - 1))
    | number(13, ">q", st.integers(-(2**63), 2**63 - 1)),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: sequence(8, list, items))
        | st.lists(inner, max_size=3).map(lambda items: sequence(12, tuple, items))
    ),
    max_leaves=8,
)
tag_lists = st.lists(st.tuples(st.integers(0, 2**64 - 1), st.text(max_size=8), pmts), max_size=4)


def header(tags, position=7, count=None):
    body = b"".join(struct.pack("<Q", at) + symbol(key)[0] + data + b"\x01" for at, key, (data, _) in tags)
    return b"\xf0\x5f\x01" + struct.pack("<QQ", position, len(tags) if count is None else count) + body


def value_of(data):
    return read_header(header([(0, "k", (data, None))])).tags[0].value


@given(tag_lists, st.binary(max_size=32))
def test_finds_every_tag_and_the_start_of_the_samples(tags, samples):
    found = read_header(header(tags) + samples)
    assert found == (7, [(at, key, value) for at, key, (_, value) in tags], len(header(tags)))


@given(tag_lists)
def test_refuses_a_header_cut_anywhere(tags):
    whole = header(tags)
    for size in range(len(whole)):
        with pytest.raises(InputError):
            read_header(memoryview(whole)[:size])


@given(tag_lists, st.integers(1, 2**63))
def test_refuses_more_tags_than_there_are(tags, extra):
    with pytest.raises(InputError, match="cut short"):
        read_header(header(tags, count=len(tags) + extra))


@given(
    st.sampled_from([b"\x08", b"\x0c", *(bytes([10, kind]) for kind in range(12))]),
    st.integers(64, 2**32 - 1),
)
def test_refuses_oversized_counts(start, count):
    with pytest.raises(InputError, match="cut short"):
        value_of(start + struct.pack(">I", count) + b"\x01" * 40)


@given(tag_lists, st.data())
def test_damage_raises_nothing_but_input_error(tags, data):
    damaged = bytearray(header(tags) + bytes(16))
    for _ in range(3):
        damaged[data.draw(st.integers(0, len(damaged) - 1))] = data.draw(st.integers(0, 255))
    with suppress(InputError):
        assert read_header(bytes(damaged)).size <= len(damaged)


@pytest.mark.parametrize(
    "data",
    [
        b"\x08\0\0\0\x01" * 100 * MAX_DEPTH + b"\x06",
        b"\x07" * 10_000,
        sequence(8, list, [(b"\0", 1)] * MAX_VALUES)[0],
    ],
    ids=["deep vectors", "deep pairs", "many values"],
)
def test_bounds_depth_and_work(data):
    with pytest.raises(InputError, match="limit"):
        value_of(data)


def test_follows_a_long_dict_without_recursion():
    cell = b"\x09\x07" + symbol("beam")[0] + b"\x03\0\0\0\x03"
    assert value_of(cell * 5000 + b"\x06") == (*[("beam", 3)] * 5000, None)


def test_reads_big_endian_vectors_and_complex_numbers():
    assert value_of(b"\x0a\x0a\0\0\0\x02\x01\0" + np.array([1 + 2j, 3 - 4j], ">c8").tobytes()).tolist() == [
        1 + 2j,
        3 - 4j,
    ]
    assert value_of(b"\x05" + struct.pack(">dd", 1, -2)) == 1 - 2j


def test_reads_what_it_writes():
    tags = [Tag(9, "packet_len", 32), Tag(10, "gap", 2**40)]
    assert read_header(write_header(9, tags)).tags == tags
