"""Counts that outlive their process, so that its successor goes on from them and no frame goes uncounted."""

import ctypes
import mmap
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

LEDGER_BYTES = 2**18

_Tally = TypeVar("_Tally", bound=ctypes.Structure)


def _fields(kind: Any, *names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names]


class Pulse(ctypes.Structure):
    """How the keeper of a process tells work from a hang."""

    _fields_ = _fields(ctypes.c_int64, "beats", "lenient", "patient") + _fields(ctypes.c_double, "longest_s")


class SeatTally(ctypes.Structure):
    _fields_ = [
        *_fields(ctypes.c_int64, "lives", "ended", "frames_in", "frames_out", "sweeps", "next_sweep"),
        *_fields(ctypes.c_int64, "last_sweep", "last_sample", "held", "lost", "malformed", "oversized"),
        *_fields(ctypes.c_double, "waiting_input_s", "working_s", "waiting_output_s"),
        *_fields(ctypes.c_double, "first_sweep_at", "last_sweep_at"),
    ]


class SenderTally(ctypes.Structure):
    _fields_ = _fields(ctypes.c_int64, "sent", "dropped")


class ReceiverTally(ctypes.Structure):
    _fields_ = _fields(ctypes.c_int64, "delivered", "lost")


def as_dict(tally: ctypes.Structure) -> dict[str, Any]:
    return {field[0]: getattr(tally, field[0]) for field in tally._fields_}


class Ledger:
    """Hands out tallies from a mapped file, or from memory. Every process asks in the same order."""

    def __init__(self, path: Path | None = None) -> None:
        if path is None:
            self._memory = mmap.mmap(-1, LEDGER_BYTES)
        else:
            with path.open("a+b") as file:
                file.truncate(LEDGER_BYTES)
                self._memory = mmap.mmap(file.fileno(), LEDGER_BYTES)
        self._used = 0
        self.pulse = self.take(Pulse)

    def take(self, kind: type[_Tally], known: Mapping[str, Any] | None = None) -> _Tally:
        """A tally that is still blank starts from the `known` counts."""
        tally = kind.from_buffer(self._memory, self._used)
        self._used += ctypes.sizeof(kind)
        if known and not any(bytes(tally)):
            for name in as_dict(tally):
                setattr(tally, name, known[name])
        return tally
