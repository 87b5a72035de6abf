from typing import Literal

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scattermap.blocks import Frame, InputError, array
from scattermap.blocks.core import wire
from scattermap.blocks.core.wire_series import Decoder, Encoder


class Plain(Frame):
    level: float
    values: np.ndarray = array("complex64", "row", "column")
    spare: np.ndarray | None = array("uint8", "byte", default=None)


class Holder(Plain):
    inner: Plain
    role: Literal["fast", "search"] = "fast"


class Listing(Plain):
    words: tuple[str, ...]


def passed(encoder, decoder, frame, shared=True):
    message, arrays = encoder.encode(frame)
    buffers = [bytearray(each.tobytes()) for each in arrays]
    return decoder.decode(message, (lambda sizes: buffers) if shared else buffers)


def on_the_wire(frame):
    return list(map(bytes, wire.encode(frame)))


LEVELS = st.sampled_from([0.5, 2.0, 3, np.float32(4), np.float64(5)])
PATTERNS = st.tuples(st.sampled_from([Plain, Holder, Listing]), LEVELS, st.booleans(), st.booleans())


@given(st.lists(PATTERNS))
def test_a_series_arrives_as_each_of_its_frames_would_alone(series):
    rng, encoder, decoder = np.random.default_rng(0), Encoder(), Decoder(Frame)
    for number, (kind, level, spare, shared) in enumerate(each for each in series for _ in range(3)):
        fields = [
            {
                "sweep": number + depth,
                "sample_index": np.int64(7 * number),
                "level": level * (number + depth),
                "values": rng.normal(size=(rng.integers(3), 3)),
                "spare": [number % 256] if spare else None,
            }
            for depth in range(2)
        ]
        own = {Plain: {}, Holder: {"inner": Plain(**fields[1])}, Listing: {"words": ("a",) * number}}[kind]
        frame = kind(**fields[0], **own)
        received = passed(encoder, decoder, frame, shared)
        assert type(received) is kind and type(received.level) is float
        assert on_the_wire(received) == on_the_wire(wire.decode(wire.encode(frame)))


def test_only_the_first_frame_of_a_pattern_is_checked_and_text_belongs_to_the_pattern(monkeypatch):
    encoder, decoder, checked, decode_body = Encoder(), Decoder(Frame), [], wire.decode_body
    monkeypatch.setattr(wire, "decode_body", lambda *given: checked.append(1) or decode_body(*given))
    for rows, role in enumerate(["fast", "search"] * 3):
        inner = Plain(level=rows / 2, values=np.ones((rows, 2)))
        received = passed(encoder, decoder, Holder(**vars(inner), inner=inner, role=role))
        assert (received.role, received.inner.values.shape) == (role, (rows, 2))
    assert len(checked) == 2
    with pytest.raises(InputError, match="'fast' or 'search'"):
        passed(encoder, decoder, Holder(**vars(inner), inner=inner, role="slow"))


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    "numbers", [7, [[0, 0], [[1, 1]], []], [[0, 0, 1.0, None], [[9, 9]], []], [[0, 0, 1.0, None], [], []]]
)
def test_numbers_that_do_not_fit_the_header_are_refused(numbers, shared):
    encoder, decoder, frame = Encoder(), Decoder(Frame), Plain(level=1.0, values=[[1]])
    passed(encoder, decoder, frame)
    header, _, sizes = msgpack.unpackb(encoder.encode(frame)[0])
    buffers = [bytearray(8)]
    with pytest.raises(InputError, match="malformed frame"):
        decoder.decode(msgpack.packb([header, numbers, sizes]), (lambda _: buffers) if shared else buffers)
