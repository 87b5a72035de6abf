from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from scattermap.blocks import Event, Frame, InputError, Profile, Samples, Score, array
from scattermap.blocks.core import wire


class Wrapper(Frame):
    inner: Profile
    spare: Profile | None = None
    table: np.ndarray | None = array("int32", "row", default=None)


class Loose(Frame):
    anything: np.ndarray


PROFILE = Profile(sweep=3, sample_index=9, power=np.arange(6).reshape(1, 2, 3), noise_power=np.float32(0.5))
NESTED = Wrapper(sweep=4, inner=PROFILE, table=[7])

LEAVES = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary()
JUNK = st.recursive(
    LEAVES, lambda each: st.lists(each, max_size=4) | st.dictionaries(st.text(), each), max_leaves=6
)


def sent(frame):
    return [bytes(part) for part in wire.encode(frame, 5)]


def places(tree):
    for key in list(tree) if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places(tree[key])


def test_a_frame_is_laid_out_as_documented():
    header, buffer = sent(PROFILE)
    assert msgpack.unpackb(header) == {
        "version": 1,
        "sequence": 5,
        "kind": "Profile",
        "bases": ["Frame"],
        "sweep": 3,
        "sample_index": 9,
        "fields": {"noise_power": 0.5},
        "arrays": [{"name": "power", "dtype": "<f4", "shape": [1, 2, 3], "axes": ["user", "angle", "tap"]}],
        "frames": [],
    }
    assert buffer == np.arange(6, dtype="<f4").tobytes()


def test_arrays_are_not_copied():
    assert np.shares_memory(wire.decode(wire.encode(PROFILE)).power, PROFILE.power)


def test_nested_frames_and_scalars_come_back():
    back = wire.decode(sent(NESTED))
    assert (back.sweep, back.inner.sweep, back.spare, back.table.tolist()) == (4, 3, None, [7])
    assert back.inner.power.flags.writeable
    assert wire.decode(sent(Score(metrics={"pd": (1.0, 2.0)}))).metrics == {"pd": (1.0, 2.0)}
    assert wire.decode(sent(Event(what="lost", user=np.int64(2)))).user == 2


@given(
    arrays.arrays(
        st.sampled_from(["?", "u1", ">i4", "f4", ">f8", "c8", "c16"]),
        arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
    )
)
def test_any_numeric_array_comes_back(value):
    np.testing.assert_array_equal(wire.decode(sent(Loose(anything=value.T))).anything, value.T)


def test_an_unknown_subclass_is_its_base_here_and_is_passed_on_whole():
    header, buffer = sent(PROFILE)
    foreign = msgpack.unpackb(header) | {"kind": "os.Richer", "bases": ["Profile", "Frame"]}
    foreign["fields"]["quality"] = 7
    foreign["arrays"].append({"name": "more", "dtype": "|u1", "shape": [2], "axes": []})
    frame = wire.decode([msgpack.packb(foreign), buffer, b"ab"])
    assert type(frame) is Profile
    header, *buffers = sent(frame)
    assert (msgpack.unpackb(header), buffers) == (foreign, [buffer, b"ab"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2 is unknown"),
        ({"sweep": "3"}, "must be integers"),
        ({"fields": {}}, "noise_power"),
        ({"fields": {"noise_power": "loud"}}, "valid number"),
        ({"arrays": [{"name": "power", "dtype": "|O", "shape": [1, 1, 3]}]}, "unknown dtype"),
        ({"arrays": [{"name": "power", "dtype": "<f8", "shape": [1, 1, 3]}]}, "must be <f4"),
        ({"arrays": [{"name": "power", "dtype": "<f4", "shape": [2**40, 2**40, 3]}]}, "has 24 bytes"),
        ({"arrays": [{"name": "power", "dtype": "<f4", "shape": [6]}]}, "has shape"),
    ],
)
def test_a_malformed_frame_is_named(change, message):
    header, buffer = sent(PROFILE)
    with pytest.raises(InputError, match=message):
        wire.decode([msgpack.packb(msgpack.unpackb(header) | change), buffer])


def test_the_wrong_kind_or_number_of_buffers_is_refused():
    parts = sent(PROFILE)
    for bad, expected in ((parts, Samples), (parts[:1], Frame), ([*parts, b""], Frame), ([], Frame)):
        with pytest.raises(InputError, match="malformed frame"):
            wire.decode(bad, expected)


def test_objects_are_never_sent():
    with pytest.raises(InputError, match="cannot be sent"):
        wire.encode(Loose(anything=np.array([print])))


def assert_refused_or_sound(parts):
    frame = None
    with suppress(InputError):
        frame = wire.decode(parts)
    if frame:
        assert type(frame.sweep) is int
        assert all(
            getattr(frame, name) is None or getattr(frame, name).dtype == spec.dtype
            for name, spec in frame.arrays.items()
        )
        assert not isinstance(frame, Wrapper) or isinstance(frame.inner, Profile)


@settings(max_examples=300)
@given(st.data())
def test_a_changed_header_is_refused_or_gives_a_sound_frame(data):
    first, *buffers = sent(NESTED)
    header = msgpack.unpackb(first)
    spots = list(places(header))
    table, key = spots[data.draw(st.integers(0, len(spots) - 1))]
    if data.draw(st.booleans()):
        table[key] = data.draw(JUNK)
    else:
        del table[key]
    assert_refused_or_sound([msgpack.packb(header), *buffers])


@settings(max_examples=300)
@given(st.integers(0, 400), st.integers(0, 3), st.binary(max_size=4))
def test_changed_bytes_are_refused_or_give_a_sound_frame(start, length, patch):
    header, *buffers = sent(NESTED)
    assert_refused_or_sound([header[:start] + patch + header[start + length :], *buffers])
