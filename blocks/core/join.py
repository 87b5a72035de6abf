"""Gathers the frames of one sweep from several inputs."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any

from scattermap.blocks.core.block import Block
from scattermap.blocks.core.frames.base import Frame
from scattermap.blocks.core.wire import size_of

PATIENCE = 4
"""A frame counts as lost once its input is this many sweeps past it."""
# Past these bounds the oldest sweep is given out as it is. A few sweeps are held whatever their size.
MAX_SWEEPS = 1024
MAX_BYTES = 2**28
MIN_SWEEPS = 8


class SweepJoin:
    """Gives out each sweep's frames by port, in the order of the sweeps, however the inputs interleave.

    A sweep comes out incomplete if what it lacks was lost, or if too much is held behind it.
    """

    def __init__(self, ports: Collection[str]) -> None:
        self.ports = frozenset(ports)
        self._held: dict[int, dict[str, Frame]] = {}
        self._bytes: dict[int, int] = {}
        self._newest = dict.fromkeys(ports, -1)

    def __len__(self) -> int:
        """The frames that are held."""
        return sum(map(len, self._held.values()))

    def add(self, port: str, frame: Frame) -> list[dict[str, Frame]]:
        self._held.setdefault(frame.sweep, {})[port] = frame
        self._bytes[frame.sweep] = self._bytes.get(frame.sweep, 0) + size_of(frame)
        self._newest[port] = frame.sweep
        ready = []
        while self._held and (self._is_settled(min(self._held)) or self._is_full()):
            ready.append(self._pop())
        return ready

    def drain(self) -> Iterator[dict[str, Frame]]:
        while self._held:
            yield self._pop()

    def _is_settled(self, sweep: int) -> bool:
        return all(self._newest[port] >= sweep + PATIENCE for port in self.ports - self._held[sweep].keys())

    def _is_full(self) -> bool:
        count = len(self._held)
        return count > MAX_SWEEPS or (count > MIN_SWEEPS and sum(self._bytes.values()) > MAX_BYTES)

    def _pop(self) -> dict[str, Frame]:
        oldest = min(self._held)
        del self._bytes[oldest]
        return self._held.pop(oldest)


class Joining(Block, ABC):
    """A block that works on the frames of one sweep from all of its `joined_ports`."""

    def joined_ports(self) -> Collection[str]:
        return self.inputs

    @abstractmethod
    def joined(self, frames: Mapping[str, Any]) -> Frame | None:
        """Answer one sweep's frames, by port. Those that were lost are missing."""

    @cached_property
    def join(self) -> SweepJoin:
        return SweepJoin(self.joined_ports())

    @property
    def held(self) -> int:
        return len(self.join)

    def process(self, frame: Frame) -> list[Frame]:
        port = next(port for port, kind in self.inputs.items() if isinstance(frame, kind))
        return list(
            filter(None, map(self.joined, self.join.add(port, frame) if port in self.join.ports else ()))
        )

    def finish(self) -> list[Frame]:
        return list(filter(None, map(self.joined, self.join.drain())))
