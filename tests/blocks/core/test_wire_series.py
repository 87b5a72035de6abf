import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from scattermap.blocks import Frame, array
from scattermap.blocks.core import wire
from scattermap.blocks.core.wire_series import Decoder, Encoder


class Plain(Frame):
    level: float
    values: np.ndarray = array("complex64", "row", "column")
    spare: np.ndarray | None = array("uint8", "byte", default=None)


class Holder(Plain):
    inner: Plain


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 2), st.sampled_from([0.5, 2.0]), st.booleans())))
def test_a_series_arrives_as_each_of_its_frames_would_alone(series):
    rng, encoder, decoder = np.random.default_rng(0), Encoder(), Decoder(Frame)
    sent, received = [], []
    for number, (nested, rows, level, spare) in enumerate(each for each in series for _ in range(2)):
        fields = {
            "level": level,
            "values": rng.normal(size=(rows, 3)),
            "spare": [number % 256] if spare else None,
        }
        frame = Plain(sweep=number, sample_index=7 * number, **fields)
        sent.append(Holder(**vars(frame), inner=frame) if nested else frame)
        header, arrays = encoder.encode(sent[-1])
        memory = bytearray(b"".join(each.tobytes() for each in arrays))
        received.append(decoder.decode(header, memoryview(memory)))
        memory[:] = bytes(len(memory))  # The sender uses the place again.
    assert [list(map(bytes, wire.encode(each))) for each in received] == [
        list(map(bytes, wire.encode(each))) for each in sent
    ]
    assert all(each.values.flags.writeable and each.values.flags.aligned for each in received)
