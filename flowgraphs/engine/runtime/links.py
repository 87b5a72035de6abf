"""The two ends of a link: numbered frames go forward, and acknowledgements come back.

The sender keeps a bounded number of frames unacknowledged. The receiver counts a gap in the numbers as
lost frames. A mark repeats the sender's position, so that a loss shows even if no frame follows it.
"""

from abc import ABC, abstractmethod
from collections import deque
from itertools import count
from typing import NamedTuple

from scattermap.blocks import Frame
from scattermap.flowgraphs.engine.graph.placement import Link
from scattermap.flowgraphs.engine.runtime.counts import LinkCounts
from scattermap.flowgraphs.engine.runtime.messages import LinkReport

_order_of_arrival = count()


class Arrival(NamedTuple):
    order: int
    sequence: int
    turn: int
    """From a replica: how many frames it had been dealt before the one that this answers."""
    frame: Frame


class Inlet:
    """The frame in work stays at the head of the queue, so that it counts as lost if the process dies."""

    def __init__(self, link: Link, counts: LinkCounts) -> None:
        self.link, self.counts = link, counts
        self.queue: deque[Arrival] = deque()
        self.arrived: int = counts.frames
        self.turn, self.ended = 0, False

    @property
    def exhausted(self) -> bool:
        return self.ended and not self.queue

    def carry(self, sequence: int, turn: int, frame: Frame) -> None:
        if sequence >= self.arrived:
            self.queue.append(Arrival(next(_order_of_arrival), sequence, turn, frame))
            self.arrived, self.turn = sequence + 1, turn

    def mark(self, sequence: int, turn: int, ended: bool) -> None:
        if sequence >= self.arrived:
            self.arrived, self.turn, self.ended = sequence, turn, ended or self.ended
        self.settle(0)

    def pop(self) -> None:
        self.queue.popleft()
        self.settle(1)

    def settle(self, handled: int) -> None:
        """Every frame before the head of the queue has been handled or lost."""
        position = self.queue[0].sequence if self.queue else self.arrived
        self.counts.missing += position - self.counts.frames - handled
        self.counts.frames = position

    def report(self) -> LinkReport:
        return LinkReport(self.arrived, self.turn, self.ended, self.counts.frames, self.counts.missing)


class Outlet(ABC):
    def __init__(self, link: Link, counts: LinkCounts) -> None:
        self.link, self.counts = link, counts
        self.turn, self.ended = 0, False
        self._sizes: deque[int] = deque()
        self._bytes, self.depth = 0, link.frames

    @abstractmethod
    def carry(self, sequence: int, frame: Frame, size: int) -> None: ...

    @abstractmethod
    def mark(self) -> None: ...

    @abstractmethod
    def refresh(self) -> None:
        """Read the acknowledgements that have come. They are of no interest until room runs out."""

    @property
    def settled(self) -> int:
        return int(self.counts.frames) - len(self._sizes)

    def acknowledge(self, position: int) -> None:
        for _ in range(min(position - self.settled, len(self._sizes))):
            self._bytes -= self._sizes.popleft()

    def has_room(self, size: int) -> bool:
        if not self._fits(size):
            self.refresh()
            return self._fits(size)
        return True

    def send(self, frame: Frame, size: int) -> None:
        self._sizes.append(size)
        self._bytes += size
        self.counts.frames += 1
        self.carry(self.counts.frames - 1, frame, size)

    def report(self) -> LinkReport:
        return LinkReport(self.counts.frames, self.turn, self.ended, self.settled, self.counts.missing)

    def _fits(self, size: int) -> bool:
        waiting = len(self._sizes)
        return not waiting or (waiting < self.depth and self._bytes + size <= self.link.max_bytes)


class LocalOutlet(Outlet):
    """Hands frames to an inlet in the same process."""

    def __init__(self, inlet: Inlet, counts: LinkCounts) -> None:
        super().__init__(inlet.link, counts)
        self._inlet = inlet

    def carry(self, sequence: int, frame: Frame, size: int) -> None:
        self._inlet.carry(sequence, self.turn, frame)

    def mark(self) -> None:
        self._inlet.mark(self.counts.frames, self.turn, self.ended)

    def refresh(self) -> None:
        self.acknowledge(self._inlet.counts.frames)


def due_inlet(edge: list[Inlet]) -> Inlet | None:
    """The inlet of an edge whose turn it is, whether or not its frame has come. None once all have ended.

    Frames from replicas thus come out in the order in which they were dealt.
    """
    if len(edge) == 1:
        return None if edge[0].exhausted else edge[0]
    running = (inlet for inlet in edge if not inlet.exhausted)
    return min(running, key=lambda each: each.queue[0].turn if each.queue else each.turn, default=None)
