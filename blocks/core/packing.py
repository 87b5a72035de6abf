"""Messages, settings and checkpoints as msgpack, with extensions for arrays, frames and message types."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any, dataclass_transform

import msgpack
import numpy as np

from scattermap.blocks.core import wire
from scattermap.blocks.core.frames.base import Frame
from scattermap.blocks.core.settings import Settings

_ARRAY, _FRAME, _MESSAGE = 1, 2, 3
_KINDS: dict[str, type] = {}


@dataclass_transform(frozen_default=True)
class Message:
    """A subclass declares its fields as a dataclass does, and arrives as the same class."""

    def __init_subclass__(cls) -> None:
        _KINDS[cls.__name__] = dataclass(frozen=True, repr=False)(cls)


def pack(value: Any) -> bytes:
    """Raises TypeError for a value that cannot leave its process, and InputError for such a frame."""
    return bytes(msgpack.packb(value, default=_packable, unicode_errors="surrogateescape"))


def unpack(data: Any) -> Any:
    return msgpack.unpackb(data, strict_map_key=False, ext_hook=_restored, unicode_errors="surrogateescape")


def _packable(value: Any) -> Any:
    if isinstance(value, Message):
        return msgpack.ExtType(_MESSAGE, pack([type(value).__name__, *vars(value).values()]))
    if isinstance(value, Frame):
        return msgpack.ExtType(_FRAME, pack(wire.encode(value)))
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        np.save(stored := io.BytesIO(), value)
        return msgpack.ExtType(_ARRAY, stored.getvalue())
    if isinstance(value, np.integer | np.floating | np.bool_):
        return value.item()
    if isinstance(value, Settings):
        return {name: getattr(value, name) for name in value.model_fields_set}
    if isinstance(value, Path):
        return str(value)
    raise TypeError(f"a {type(value).__name__} cannot be sent to another process")


def _restored(code: int, data: bytes) -> Any:
    if code == _ARRAY:
        return np.load(io.BytesIO(data))
    parts = unpack(data)
    return wire.decode(parts) if code == _FRAME else _KINDS[parts[0]](*parts[1:])
