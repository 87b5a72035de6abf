"""Messages, settings and checkpoints as msgpack, with extensions for arrays, frames and message types."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, dataclass_transform

import msgpack
import numpy as np

from scattermap.blocks.core import wire
from scattermap.blocks.core.frames.base import Frame
from scattermap.blocks.core.settings import Settings

# Packing and unpacking copy a buffer a dozen times. Below this size, that costs less than a part of its own.
ATTACHED_BYTES = 2**16

_ARRAY, _FRAME, _MESSAGE = 1, 2, 3
_KINDS: dict[str, type] = {}


@dataclass_transform(frozen_default=True)
class Message:
    """A subclass declares its fields as a dataclass does, and arrives as the same class."""

    def __init_subclass__(cls) -> None:
        _KINDS[cls.__name__] = dataclass(frozen=True, repr=False)(cls)


def pack(value: Any, attached: list[Any] | None = None) -> bytes:
    """Raises TypeError for a value that cannot leave its process, and InputError for such a frame.

    Given a list, the frames' large buffers are `attached` to it, and not copied into the result.
    """
    return bytes(msgpack.packb(value, default=partial(_packable, attached), unicode_errors="surrogateescape"))


def unpack(data: Any, attached: Sequence[Any] = ()) -> Any:
    restored = partial(_restored, attached)
    return msgpack.unpackb(data, strict_map_key=False, ext_hook=restored, unicode_errors="surrogateescape")


def _packable(attached: list[Any] | None, value: Any) -> Any:
    if isinstance(value, Message):
        return msgpack.ExtType(_MESSAGE, pack([type(value).__name__, *vars(value).values()], attached))
    if isinstance(value, Frame):
        parts = wire.encode(value)
        for place, part in enumerate(parts[1:], 1):
            if attached is not None and len(part) >= ATTACHED_BYTES:
                parts[place] = len(attached)
                attached.append(part)
        return msgpack.ExtType(_FRAME, pack(parts))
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


def _restored(attached: Sequence[Any], code: int, data: bytes) -> Any:
    if code == _ARRAY:
        return np.load(io.BytesIO(data))
    parts = unpack(data, attached)
    if code == _FRAME:
        return wire.decode([attached[each] if isinstance(each, int) else each for each in parts])
    return _KINDS[parts[0]](*parts[1:])
