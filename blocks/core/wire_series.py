"""The wire format for a series of frames: a header is made and checked only once for each pattern.

The frames of a link differ only in their numbers and in the sizes and contents of their arrays. So those
`Numbers` travel beside the header here, and take the place of the header's own.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import msgpack
import numpy as np

from scattermap.blocks.core import wire
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.frames.base import Frame

Numbers: TypeAlias = tuple[Sequence[Any], Sequence[Sequence[int]], Sequence["Numbers"]]
"""A frame's stamp and scalar fields, its arrays' shapes, and the same for each frame in it."""

# A link has a few patterns, such as search and fast bursts in turn. A text that changes makes many.
MOST_PATTERNS = 8

_NUMBER_TYPES = frozenset({bool, int, float, type(None), np.bool_, np.int64, np.float32, np.float64})


class Encoder:
    def __init__(self) -> None:
        self._headers: dict[tuple[Any, ...], bytes] = {}
        self._pack = _packer()

    def encode(self, frame: Frame) -> tuple[bytes, list[np.ndarray]]:
        """The message [header, numbers, the arrays' sizes in bytes], and the arrays."""
        pattern, arrays = list[Any](), list[np.ndarray]()
        numbers = _numbers(frame, pattern, arrays)
        if numbers is None or not (header := self._headers.get(tuple(pattern))):
            header = wire.pack_header(**wire.describe(frame, arrays := []))
            if numbers:
                _remember(self._headers, tuple(pattern), header)
        try:
            return self._pack([header, numbers, [each.nbytes for each in arrays]]), arrays
        except OverflowError as error:
            raise InputError(f"{type(frame).__name__} cannot be sent: {error}") from None


class Decoder:
    def __init__(self, expected: type[Frame]) -> None:
        wire.prepare(expected)
        self._expected = expected
        self._moulds: dict[bytes, _Mould] = {}
        self._pack = _packer()

    def decode(self, message: bytes, buffers: Sequence[Any] | Callable[[list[int]], list[Any]]) -> Frame:
        """`buffers` has one for each array, or fetches them from shared memory, given their sizes.

        Only this machine's workers can write in that memory, so their numbers are not checked again.
        """
        try:
            header, numbers, sizes = msgpack.unpackb(message)
            if callable(buffers):
                buffers = buffers(sizes)
                if mould := self._moulds.get(header):
                    return mould.cast(numbers, iter(buffers))
            table = wire.read_header(header)
            if numbers:
                _renumber(table, numbers)
        except InputError:
            raise
        except (TypeError, ValueError, LookupError, StopIteration, RecursionError, msgpack.UnpackException):
            raise InputError("malformed frame: its numbers do not fit its header") from None
        frame = wire.decode_body(table, buffers, self._expected)
        # A field that the checks have converted, as from 1 to 1.0, needs them each time.
        is_new = numbers and header not in self._moulds
        if (
            is_new
            and self._pack(_numbers(frame, [], [])) == self._pack(numbers)
            and (mould := _Mould.of(frame))
        ):
            _remember(self._moulds, header, mould)
        return frame


class _Mould(NamedTuple):
    """Makes frames of one pattern, without the checks that the first of them has passed."""

    kind: type[Frame]
    names: list[str]
    scalars: list[str]
    arrays: list[tuple[str, np.dtype]]
    frames: list[tuple[str, Any]]

    @classmethod
    def of(cls, frame: Frame) -> Self | None:
        """None if a frame does work of its own when it is made."""
        values = wire.contents(frame)[1]
        arrays = [(name, each.dtype) for name, each in values.items() if isinstance(each, np.ndarray)]
        frames = [(name, cls.of(each)) for name, each in values.items() if isinstance(each, Frame)]
        if type(frame).__post_init__ is not Frame.__post_init__ or not all(each for _, each in frames):
            return None
        scalars = [name for name, each in values.items() if not isinstance(each, np.ndarray | Frame)]
        return cls(type(frame), list(vars(frame)), [*frame.stamp, *scalars], arrays, frames)

    def cast(self, numbers: Numbers, buffers: Iterator[Any]) -> Frame:
        scalars, shapes, nested = numbers
        values = dict.fromkeys(self.names)
        values.update(zip(self.scalars, scalars, strict=True))
        for (name, dtype), shape in zip(self.arrays, shapes, strict=True):
            values[name] = np.ndarray(shape, dtype, next(buffers))
        for (name, mould), own in zip(self.frames, nested, strict=True):
            values[name] = mould.cast(own, buffers)
        frame = object.__new__(self.kind)
        vars(frame).update(values)
        return frame


def _remember(known: dict[Any, Any], key: Any, value: Any) -> None:
    if len(known) >= MOST_PATTERNS:
        known.clear()
    known[key] = value


def _packer() -> Any:
    return msgpack.Packer(default=np.generic.item).pack


def _numbers(frame: Frame, pattern: list[Any], arrays: list[np.ndarray]) -> Numbers | None:
    """Adds the rest of what decides the header to `pattern`. None if a field is of a less plain kind."""
    lineage, values = wire.contents(frame)
    if lineage[0] != type(frame).__name__:
        return None
    scalars: list[Any] = [frame.sweep, frame.sample_index]
    shapes, frames, declared = [], [], frame.arrays
    pattern += type(frame), *map(type, values.values())
    for name, value in values.items():
        if type(value) in _NUMBER_TYPES:
            scalars.append(value)
        elif name in declared:
            shapes.append(value.shape)
            arrays.append(value)
        elif type(value) is str:
            scalars.append(value)
            pattern.append(value)
        elif isinstance(value, Frame):
            frames.append(value)
        else:
            return None
    nested: Any = frames and [_numbers(each, pattern, arrays) for each in frames]
    return None if None in nested else (scalars, shapes, nested)


def _renumber(table: dict[str, Any], numbers: Numbers) -> None:
    (table["sweep"], table["sample_index"], *scalars), shapes, nested = numbers
    table["fields"] = dict(zip(table["fields"], scalars, strict=True))
    for entry, shape in zip(table["arrays"], shapes, strict=True):
        entry["shape"] = shape
    for entry, own in zip(table["frames"], nested, strict=True):
        _renumber(entry, own)
