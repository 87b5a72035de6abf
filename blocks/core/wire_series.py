"""The wire format for a series of frames, in which a header that repeats is made and checked only once.

The frames of a stream differ only in their stamps and in what their arrays hold. So the stamp travels
beside the header here, and takes the place of the header's own.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scattermap.blocks.core import wire
from scattermap.blocks.core.frames.base import Frame, Stamp

_IMMUTABLE = frozenset({bool, int, float, str, type(None)})


class Encoder:
    def __init__(self) -> None:
        self._pattern: list[Any] | None = None
        self._header = b""

    def encode(self, frame: Frame) -> tuple[bytes, list[np.ndarray]]:
        """The header, which also gives the arrays' `sizes` in bytes, and the arrays."""
        pattern, arrays = _pattern(frame)
        if pattern is None or pattern != self._pattern:
            description = wire.describe(frame, arrays := [])
            self._header = wire.pack_header(sizes=[each.nbytes for each in arrays], **description)
            self._pattern = pattern
        return self._header, arrays


class Decoder:
    def __init__(self, expected: type[Frame]) -> None:
        wire.prepare(expected)
        self._expected = expected
        self._header: bytes | None = None

    def decode(self, header: bytes, stamp: Stamp, buffers: Sequence[Any] | memoryview) -> Frame:
        """`buffers` has one for each array, or is memory that holds them in a row, to be copied from."""
        start = 0
        if header == self._header and isinstance(buffers, memoryview):
            frame = object.__new__(self._kind)
            values = vars(frame)
            values.update(self._values, **stamp)
            for name, shape, dtype, size in self._arrays:
                values[name] = np.ndarray(shape, dtype, bytearray(buffers[start : (start := start + size)]))
            return frame
        table: dict[str, Any] = {**wire.read_header(header), **stamp}
        if isinstance(buffers, memoryview):
            buffers = [bytearray(buffers[start : (start := start + size)]) for size in table["sizes"]]
        frame = wire.decode_body(table, buffers, self._expected)
        if _pattern(frame)[0] and type(frame).__post_init__ is Frame.__post_init__:
            self._remember(header, frame)
        return frame

    def _remember(self, header: bytes, frame: Frame) -> None:
        arrays = {name: each for name, each in vars(frame).items() if isinstance(each, np.ndarray)}
        self._header, self._kind, self._values = header, type(frame), vars(frame) | dict.fromkeys(arrays)
        self._arrays = [(name, each.shape, each.dtype, each.nbytes) for name, each in arrays.items()]


def _pattern(frame: Frame) -> tuple[list[Any] | None, list[np.ndarray]]:
    """All that decides the frame's header but the stamp, and its arrays. None unless the frame is plain."""
    lineage, values = wire.contents(frame)
    pattern: list[Any] = [type(frame), lineage]
    arrays = []
    for name, value in values.items():
        if type(value) in _IMMUTABLE:
            pattern += type(value), value
        elif name in frame.arrays:
            pattern.append(value.shape)
            arrays.append(value)
        else:
            return None, []
    return pattern if lineage[0] == type(frame).__name__ else None, arrays
