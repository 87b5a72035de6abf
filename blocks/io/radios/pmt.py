"""GNU Radio's serialised values (PMTs), and the tag header of its ZeroMQ stream blocks.

The header's own fields are little-endian. Everything inside a PMT is big-endian.
"""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from scattermap.blocks.core.errors import InputError

MAGIC = b"\xf0\x5f\x01"
MAX_DEPTH = 32
MAX_VALUES = 2**17

_HEADER = struct.Struct("<3sQQ")
_TRUE, _FALSE, _SYMBOL, _INT32, _DOUBLE, _COMPLEX, _NIL = range(7)
_PAIR, _VECTOR, _DICT, _UNIFORM, _UINT64, _TUPLE, _INT64 = range(7, 14)
_CONSTANTS = {_TRUE: True, _FALSE: False, _NIL: None}
_NUMBERS = {_INT32: ">i", _DOUBLE: ">d", _UINT64: ">Q", _INT64: ">q"}
_ELEMENTS = ("u1", "i1", ">u2", ">i2", ">u4", ">i4", ">u8", ">i8", ">f4", ">f8", ">c8", ">c16")


class Tag(NamedTuple):
    position: int
    """The index in the stream of the item that it marks."""
    key: Any
    value: Any


class Header(NamedTuple):
    position: int
    """The index in the stream of the message's first item."""
    tags: list[Tag]
    size: int
    """Bytes before the samples."""


def read_header(message: bytes | memoryview) -> Header:
    """Raises InputError, and nothing else, for a header that is cut short or malformed."""
    if len(message) < _HEADER.size or message[:3] != MAGIC:
        raise InputError("it has no tag header")
    _, position, count = _HEADER.unpack_from(message)
    if not count:
        return Header(position, [], _HEADER.size)
    reader, tags = _Reader(message, _HEADER.size), []
    for _ in range(count):
        (marked,) = reader.unpack("<Q")
        key, value, _source = reader.value(), reader.value(), reader.value()
        tags.append(Tag(marked, key, value))
    return Header(position, tags, reader.offset)


def read_dict(data: bytes | memoryview) -> dict[str, Any]:
    """The entries with text keys of the dict at the start of `data`."""
    cells = _Reader(data, 0).value()
    pairs = [cell for cell in cells if isinstance(cell, tuple)] if isinstance(cells, tuple) else []
    return {pair[0]: pair[1] for pair in pairs if len(pair) == 2 and isinstance(pair[0], str)}


def write_header(position: int, tags: Sequence[Tag]) -> bytes:
    """For tags with a text key and a count as their value."""
    parts = [_HEADER.pack(MAGIC, position, len(tags))]
    for tag in tags:
        key, code = tag.key.encode(), _INT32 if tag.value < 2**31 else _INT64
        parts += [struct.pack("<Q", tag.position), struct.pack(">BH", _SYMBOL, len(key)), key]
        parts += [bytes([code]), struct.pack(_NUMBERS[code], tag.value), bytes([_FALSE])]
    return b"".join(parts)


class _Reader:
    """Counts in the data size nothing: each value is paid for with bytes that are really there."""

    def __init__(self, data: bytes | memoryview, offset: int) -> None:
        self._data, self.offset, self._values = data, offset, 0

    def take(self, size: int) -> bytes | memoryview:
        start, self.offset = self.offset, self.offset + size
        if self.offset > len(self._data):
            raise InputError("its tags are cut short")
        return self._data[start : self.offset]

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def value(self, depth: int = 0) -> Any:
        """A vector is a list and a tuple a tuple. Pairs, lists and dicts are (first, ..., tail)."""
        self._values += 1
        if depth > MAX_DEPTH or self._values > MAX_VALUES:
            raise InputError(f"its tags pass the limit of {MAX_VALUES:,} values or {MAX_DEPTH} levels")
        code = self.take(1)[0]
        if code in _CONSTANTS:
            return _CONSTANTS[code]
        if code in _NUMBERS:
            return self.unpack(_NUMBERS[code])[0]
        if code == _COMPLEX:
            return complex(*self.unpack(">dd"))
        if code == _SYMBOL:
            return bytes(self.take(*self.unpack(">H"))).decode(errors="replace")
        if code in (_VECTOR, _TUPLE):
            values = [self.value(depth + 1) for _ in range(*self.unpack(">I"))]
            return values if code == _VECTOR else tuple(values)
        if code in (_PAIR, _DICT):
            return self._chain(depth)
        if code == _UNIFORM:
            return self._uniform_vector()
        raise InputError(f"a tag has the unknown type code {code}")

    def _chain(self, depth: int) -> tuple[Any, ...]:
        # A long dict is a long linked list, so its tail is followed in a loop.
        values = [self.value(depth + 1)]
        while self.offset < len(self._data) and self._data[self.offset] in (_PAIR, _DICT):
            self.offset += 1
            values.append(self.value(depth + 1))
        return (*values, self.value(depth + 1))

    def _uniform_vector(self) -> np.ndarray:
        subtype, count, padding = self.unpack(">BIB")
        if subtype >= len(_ELEMENTS):
            raise InputError(f"a tag has the unknown vector type {subtype}")
        self.take(padding)
        dtype = np.dtype(_ELEMENTS[subtype])
        return np.frombuffer(self.take(count * dtype.itemsize), dtype)
