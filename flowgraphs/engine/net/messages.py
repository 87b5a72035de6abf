"""Messages between the supervisor and its processes: msgpack, with at most one frame behind it."""

import io
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from scattermap.blocks import Frame, Settings
from scattermap.blocks.core import wire
from scattermap.flowgraphs.engine.runtime.context import Message

PERISHABLE = ("hello", "report", "latest")
"""Messages that are not sent again if they are lost."""

_ARRAY = 1


def pack(message: Any) -> bytes:
    """Raises TypeError for a value that cannot leave its process."""
    packed: bytes = msgpack.packb(message, default=_packable, unicode_errors="surrogateescape")
    return packed


def unpack(data: Any) -> Any:
    return msgpack.unpackb(data, strict_map_key=False, ext_hook=_array, unicode_errors="surrogateescape")


def to_parts(message: Message, frame: Frame | None = None) -> list[Any]:
    return [pack(message), *(wire.encode(frame) if frame else ())]


def _packable(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        stored = io.BytesIO()
        np.save(stored, value)
        return msgpack.ExtType(_ARRAY, stored.getvalue())
    if isinstance(value, np.integer | np.floating | np.bool_):
        return value.item()
    if isinstance(value, Settings):
        return {name: getattr(value, name) for name in value.model_fields_set}
    if isinstance(value, Path):
        return str(value)
    raise TypeError(f"a {type(value).__name__} cannot be sent to another process")


def _array(code: int, data: bytes) -> Any:
    return np.load(io.BytesIO(data))
