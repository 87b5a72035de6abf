"""A file of frames of any kind.

After MAGIC and a u32 version come records: first the system's settings as JSON, then one for each frame.
A record is a u32 count of parts, a u64 size for each, and the parts. A frame's parts are those of the wire
format. Integers are little-endian.
"""

import json
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from scattermap.blocks.core import wire
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.regions import Region
from scattermap.blocks.core.frames import Bursts, FastBursts, Sweep
from scattermap.blocks.core.frames.base import Frame
from scattermap.blocks.core.system import System
from scattermap.blocks.io.recordings.recorded_system import (
    OFDM_SETTINGS,
    SEARCH_SETTINGS,
    differing,
    system_settings,
)

SUFFIX = ".frames"
MAGIC = b"SCATTERMAP FRAMES\n"
VERSION = 1
MAX_PARTS = 4096


@dataclass(frozen=True)
class RecordedFrames:
    """What a recorder saw on an edge."""

    name: str
    system: dict[str, Any]
    """The [system] settings of the recorded run."""
    frames: Callable[[], Iterator[Frame]]
    _checked: set[type] = field(default_factory=set)

    def check_system(self, system: System, frame: Frame) -> Frame:
        """`frame`, if it can be replayed in `system`."""
        if type(frame) not in self._checked:
            self._check_settings(system_settings(system), frame)
            self._checked.add(type(frame))
        try:
            frame.check(system)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        return frame

    def _check_settings(self, current: dict[str, Any], frame: Frame) -> None:
        for kinds, names, what in (
            (Sweep, SEARCH_SETTINGS, "behind the search beams"),
            ((Bursts, Sweep, FastBursts), OFDM_SETTINGS, "with the sounding"),
        ):
            if isinstance(frame, kinds) and (name := differing(self.system, current, names)):
                raise InputError(
                    f"{self.name}: was recorded {what} of system.{name} = "
                    f"{self.system.get(name, 'unset')!s:.60}, not {current[name]!s:.60}"
                )


def pack(parts: Sequence[Any]) -> bytes:
    sizes = [memoryview(part).nbytes for part in parts]
    return b"".join([struct.pack(f"<I{len(sizes)}Q", len(sizes), *sizes), *parts])


def records(region: Region, notes: list[str]) -> Iterator[list[Region]]:
    """The parts of each whole record."""
    position = 0
    while position < region.size:
        count = int.from_bytes(region.read(position, 4), "little")
        start = position + 4 + 8 * count
        if start <= region.size and not 0 < count <= MAX_PARTS:
            raise InputError(f"{region.name}: damaged at byte {region.offset + position}")
        sizes = (
            struct.unpack(f"<{count}Q", region.read(position + 4, 8 * count)) if start <= region.size else ()
        )
        position = start + sum(sizes)
        if position > region.size:
            notes.append(f"{region.name}: the file is cut short; it is read up to the cut")
            return
        yield [region.part(start + sum(sizes[:number]), size) for number, size in enumerate(sizes)]


def decode(parts: list[Region]) -> Frame:
    data = [part.read() for part in parts]
    try:
        return wire.decode(data)
    except InputError as error:
        raise InputError(f"{parts[0].name}: {error}") from None


def read_frames(file: Region, notes: list[str]) -> RecordedFrames:
    if file.read(0, len(MAGIC)) != MAGIC:
        raise InputError(f"{file.name}: not a file that a recorder wrote")
    version = int.from_bytes(file.read(len(MAGIC), 4), "little")
    if not 1 <= version <= VERSION:
        raise InputError(
            f"{file.name}: format version {version} is unknown; this release reads up to {VERSION}"
        )
    body = file.part(len(MAGIC) + 4)
    if sum(1 for _ in records(body, notes)) < 2:
        raise InputError(f"{file.name}: holds no whole frame")
    try:
        system = dict(json.loads(bytes(next(records(body, []))[0].read())))
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"{file.name}: its header is damaged") from None

    def frames() -> Iterator[Frame]:
        each = records(body, [])
        next(each)
        return map(decode, each)

    return RecordedFrames(file.name, system, frames)


class FrameWriter:
    """Only appends, so a writer that is killed loses at most the frame in hand."""

    def __init__(self, path: Path, system: dict[str, Any]) -> None:
        self._file = path.open("xb")
        self._file.write(MAGIC + struct.pack("<I", VERSION) + pack([json.dumps(system).encode()]))

    def write(self, frame: Frame) -> None:
        self._file.write(pack(wire.encode(frame)))
        self._file.flush()

    def close(self) -> None:
        self._file.close()
