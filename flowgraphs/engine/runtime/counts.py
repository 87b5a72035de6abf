"""Counts that outlive their process, so that its successor goes on from them and no frame goes uncounted."""

import ctypes
import mmap
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from scattermap.flowgraphs.engine.runtime.watchdog import Heartbeat

# Room for the counts of 256 blocks and of both ends of some thousands of links.
FILE_BYTES = 2**18

_Counts = TypeVar("_Counts", bound=ctypes.Structure)


class NodeCounts(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in ("lives", "ended", "frames_in", "frames_out", "reported")),
        *((name, ctypes.c_int64) for name in ("sweeps", "next_sweep", "last_sweep", "last_sample")),
        *((name, ctypes.c_int64) for name in ("held", "lost", "malformed", "oversized")),
        *((name, ctypes.c_double) for name in ("working_s", "waiting_output_s", "call_began")),
        *((name, ctypes.c_double) for name in ("first_sweep_at", "last_sweep_at")),
    ]


class LinkCounts(ctypes.Structure):
    """Frames sent and dropped at the sender; frames settled and lost at the receiver."""

    _fields_ = [("frames", ctypes.c_int64), ("missing", ctypes.c_int64)]


def as_dict(counts: ctypes.Structure) -> dict[str, Any]:
    return {field[0]: getattr(counts, field[0]) for field in counts._fields_}


class CountsFile:
    """Hands out counts from a mapped file, or from memory. Every process asks in the same order."""

    def __init__(self, path: Path | None = None) -> None:
        if path is None:
            self._memory = mmap.mmap(-1, FILE_BYTES)
        else:
            with path.open("a+b") as file:
                file.truncate(FILE_BYTES)
                self._memory = mmap.mmap(file.fileno(), FILE_BYTES)
        self._used = 0
        self.heartbeat = self.take(Heartbeat, {})

    def take(self, kind: type[_Counts], known: Mapping[str, Any]) -> _Counts:
        """Counts that are still blank start from the `known` ones."""
        counts = kind.from_buffer(self._memory, self._used)
        self._used += ctypes.sizeof(kind)
        if not any(bytes(counts)):
            for name, value in known.items():
                setattr(counts, name, value)
        return counts
