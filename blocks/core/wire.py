"""Frames as bytes: a msgpack header, then one raw buffer for each array. See docs/wire-format.md."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from functools import cache, lru_cache
from math import prod
from typing import Any, get_args, get_type_hints
from weakref import WeakKeyDictionary

import msgpack
import numpy as np
from pydantic import ConfigDict, TypeAdapter

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.frames.base import Frame

VERSION = 1
MAX_HEADER_BYTES = 2**20
MAX_DEPTH = 8

_DTYPES = {
    order + name: np.dtype(f"<{name}")
    for order in "<|"
    for name in ("b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8", "c8", "c16")
}
_DTYPE_NAMES = {dtype: dtype.str for dtype in _DTYPES.values()}
_STAMP = ("sweep", "sample_index")

# The kinds and fields of a subclass that this process does not know, so that passing it on loses nothing.
_FOREIGN: WeakKeyDictionary[Frame, tuple[list[str], dict[str, Any]]] = WeakKeyDictionary()


def encode(frame: Frame, sequence: int = 0, **envelope: Any) -> list[Any]:
    """[header, *buffers]. The buffers are views of the frame's arrays. `envelope` joins the header."""
    arrays: list[np.ndarray] = []
    header = describe(frame, arrays)
    return [pack_header(sequence=sequence, **envelope, **header), *map(as_bytes, arrays)]


def describe(frame: Frame, arrays: list[np.ndarray]) -> dict[str, Any]:
    """The frame's part of the header. Its arrays, contiguous and little-endian, are added to `arrays`."""
    lineage, values = contents(frame)
    declared, scalars, entries, nested = frame.arrays, {}, [], {}
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            if value.dtype not in _DTYPE_NAMES or not value.flags.c_contiguous:
                value = np.asarray(value, value.dtype.newbyteorder("<"), order="C")
            if (dtype := _DTYPE_NAMES.get(value.dtype)) is None:
                raise InputError(f"{lineage[0]} cannot be sent: {name} has the type {value.dtype}")
            axes = declared[name].axes if name in declared else ()
            entries.append({"name": name, "dtype": dtype, "shape": value.shape, "axes": axes})
            arrays.append(value)
        elif isinstance(value, Frame):
            nested[name] = value
        else:
            scalars[name] = value
    return {
        "kind": lineage[0],
        "bases": lineage[1:],
        "sweep": frame.sweep,
        "sample_index": frame.sample_index,
        "fields": scalars,
        "arrays": entries,
        "frames": [{"name": name, **describe(each, arrays)} for name, each in nested.items()],
    }


def as_bytes(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def decode(parts: Sequence[Any], expected: type[Frame] = Frame) -> Frame:
    """The frame in [header, *buffers], as the nearest known subclass of `expected`."""
    if not parts:
        raise InputError("malformed frame: no header")
    return decode_body(read_header(parts[0]), parts[1:], expected)


def pack_header(**keys: Any) -> bytes:
    try:
        header: bytes = msgpack.packb({"version": VERSION, **keys}, default=_plain)
        if len(header) > MAX_HEADER_BYTES:
            raise ValueError(f"the header is past the limit of {MAX_HEADER_BYTES:,} bytes; use array fields")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{keys.get('kind')} cannot be sent: {error}") from None
    return header


def read_header(data: Any) -> dict[str, Any]:
    if len(data) > MAX_HEADER_BYTES:
        raise InputError(f"malformed frame: the header is past the limit of {MAX_HEADER_BYTES:,} bytes")
    try:
        header = msgpack.unpackb(data, strict_map_key=False)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise InputError("malformed frame: the header is not msgpack") from None
    if not isinstance(header, dict):
        raise InputError("malformed frame: the header is not a map")
    if header.get("version") != VERSION:
        raise InputError(
            f"frame format version {header.get('version')!r:.20} is unknown; this release reads {VERSION}"
        )
    return header


def decode_body(header: dict[str, Any], buffers: Sequence[Any], expected: type[Frame] = Frame) -> Frame:
    """`decode`, for a header that `read_header` has already read."""
    unread = iter(buffers)
    try:
        frame = _build(header, unread, expected, 0)
    except KeyError as error:
        raise InputError(f"malformed frame: the header lacks {error}") from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"malformed frame: {' '.join(str(error).split()):.200}") from None
    if next(unread, None) is not None:
        raise InputError("malformed frame: more buffers than arrays")
    return frame


def prepare(kind: Any) -> None:
    """Build the checks that decoding needs, so that the first frame is no slower than the rest."""
    for name, annotation in _annotations(kind).items():
        if name in _outline(kind)[1] and name not in kind.arrays:
            _validator(kind, name)
            if (nested := _frame_within(annotation)) and not issubclass(kind, nested):
                prepare(nested)


def size_of(frame: Frame) -> int:
    """Bytes in the frame's arrays, nested frames included."""
    size = 0
    for value in (contents(frame)[1] if _FOREIGN else vars(frame)).values():
        if isinstance(value, np.ndarray):
            size += value.nbytes
        elif isinstance(value, Frame):
            size += size_of(value)
    return size


def contents(frame: Frame) -> tuple[list[str], dict[str, Any]]:
    """The frame's kind and bases, and its fields but the stamp, with those of an unknown subclass."""
    kind: type = type(frame)
    lineage, names = _outline(kind)
    values = {name: getattr(frame, name) for name in names}
    if _FOREIGN and frame in _FOREIGN:
        lineage, extra = _FOREIGN[frame]
        values |= extra
    return lineage, values


def known_kinds(base: type[Frame] = Frame) -> dict[str, type[Frame]]:
    """`base` and its subclasses that are already imported, by name."""
    kinds = [base]
    for kind in kinds:
        kinds += reversed(kind.__subclasses__())
    return {kind.__name__: kind for kind in reversed(kinds)}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a field holds a {type(value).__name__}")


@cache
def _outline(kind: Any) -> tuple[list[str], list[str]]:
    lineage = [each.__name__ for each in kind.__mro__ if issubclass(each, Frame)]
    return lineage, [each.name for each in fields(kind) if each.name not in _STAMP]


def _build(header: dict[str, Any], buffers: Iterator[Any], expected: type[Frame], depth: int) -> Frame:
    if depth > MAX_DEPTH:
        raise ValueError(f"frames are nested more than {MAX_DEPTH} deep")
    lineage = [header["kind"], *header.get("bases", ())]
    known = {expected.__name__: expected} if lineage[0] == expected.__name__ else known_kinds(expected)
    kind: Any = next((known[name] for name in lineage if name in known), None)
    if kind is None:
        raise ValueError(f"expected {expected.__name__}, not {lineage[0]!r}")
    values = {name: _validator(kind, name)(value) for name, value in header.get("fields", {}).items()}
    for entry in header.get("arrays", ()):
        values[entry["name"]] = _array(entry, next(buffers, None), kind)
    for entry in header.get("frames", ()):
        nested = _build(entry, buffers, _nested_kind(kind, entry["name"]), depth + 1)
        values[entry["name"]] = _validator(kind, entry["name"])(nested)
    stamp = {name: header[name] for name in _STAMP}
    if not all(type(value) is int and -(2**62) < value < 2**62 for value in stamp.values()):
        raise ValueError("sweep and sample_index must be integers")
    frame: Frame = kind(**stamp, **{name: values.pop(name) for name in _outline(kind)[1] if name in values})
    if kind.__name__ != lineage[0]:
        _FOREIGN[frame] = lineage, values
    return frame


def _array(entry: dict[str, Any], buffer: Any, kind: Any) -> np.ndarray:
    name, shape = entry["name"], entry["shape"]
    if buffer is None:
        raise ValueError(f"no buffer for {name}")
    if (dtype := _DTYPES.get(entry["dtype"])) is None:
        raise ValueError(f"{name} has the unknown dtype {entry['dtype']!r}")
    if len(shape) > 32 or not all(type(size) is int and size >= 0 for size in shape):
        raise ValueError(f"{name} has an impossible shape")
    spec = kind.arrays.get(name)
    if spec and (dtype != spec.dtype or tuple(entry.get("axes") or spec.axes) != spec.axes):
        raise ValueError(f"{name} must be {spec.dtype.str} with axes ({', '.join(spec.axes)})")
    if prod(shape) * dtype.itemsize != memoryview(buffer).nbytes:
        raise ValueError(f"{name} has {memoryview(buffer).nbytes} bytes, which is not {shape} of {dtype}")
    value = np.frombuffer(buffer, dtype).reshape(shape)
    # numba compiles again for a read-only array.
    value = value if value.flags.writeable else value.copy()
    return value if spec else _validator(kind, name)(value)


@cache
def _annotations(kind: Any) -> dict[str, Any]:
    try:
        return get_type_hints(kind)
    except NameError:
        return {}


@lru_cache(maxsize=4096)
def _validator(kind: Any, name: str) -> Callable[[Any], Any]:
    return _adapter(_annotations(kind).get(name, Any))


@cache
def _adapter(annotation: Any) -> Callable[[Any], Any]:
    if annotation is Any:
        return lambda value: value
    if _frame_within(annotation) is None:
        return TypeAdapter(annotation, config=ConfigDict(arbitrary_types_allowed=True)).validate_python
    allowed = get_args(annotation) or annotation

    def require_frame(value: Any) -> Any:
        if not isinstance(value, allowed):
            raise TypeError(f"a {type(value).__name__} stands where a frame belongs")
        return value

    return require_frame


def _nested_kind(kind: Any, name: str) -> type[Frame]:
    return _frame_within(_annotations(kind).get(name)) or Frame


def _frame_within(annotation: Any) -> type[Frame] | None:
    kinds = [each for each in (annotation, *get_args(annotation)) if isinstance(each, type)]
    frames = [each for each in kinds if issubclass(each, Frame)]
    return (frames[0] if len(frames) == 1 else Frame) if frames else None
