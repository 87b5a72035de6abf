"""The two ends of a lane: numbered frames go forward, and acknowledgements come back.

The sender keeps a bounded number of frames unacknowledged. The receiver counts a gap in the numbers as
lost frames. A mark repeats the sender's position, so that a loss shows even if no frame follows it.
"""

from collections import deque
from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple, Protocol

from scattermap.blocks import Frame
from scattermap.flowgraphs.engine.graph.placement import Lane
from scattermap.flowgraphs.engine.runtime.counts import ReceiverTally, SenderTally, as_dict

_arrivals = count()


class Link(Protocol):
    """What an outlet sends into: the inlet itself, or a socket that leads to it."""

    def carry(self, sequence: int, turn: int, frame: Frame) -> None: ...

    def mark(self, sequence: int, turn: int, ended: bool) -> None: ...


class Parcel(NamedTuple):
    sequence: int
    turn: int
    """From a replica: how many frames it had been dealt before the one that this answers."""
    arrival: int
    frame: Frame


class Outlet:
    link: Link

    def __init__(self, lane: Lane, tally: SenderTally) -> None:
        self.lane, self.tally = lane, tally
        self.ended = False
        self.turn = 0
        self.refresh: Callable[[], None] = lambda: None
        """Reads the acknowledgements that have come. They are of no interest until room runs out."""
        self._sizes: deque[int] = deque()
        self._bytes = 0
        self._marked = -1

    @property
    def acknowledged(self) -> int:
        return int(self.tally.sent) - len(self._sizes)

    def has_room(self, size: int) -> bool:
        lane = self.lane
        return not self._sizes or (
            len(self._sizes) < lane.max_frames and self._bytes + size <= lane.max_bytes
        )

    def make_room(self, size: int) -> bool:
        if not self.has_room(size):
            self.refresh()
        if self.has_room(size):
            return True
        if len(self._sizes) < self.lane.max_frames and self._marked != self.tally.sent:
            self.mark()  # Full by bytes, with perhaps too few frames for the receiver to acknowledge unasked.
        return False

    def send(self, frame: Frame, size: int) -> None:
        self._sizes.append(size)
        self._bytes += size
        self.tally.sent += 1
        self.link.carry(self.tally.sent - 1, self.turn, frame)

    def mark(self) -> None:
        self._marked = self.tally.sent
        self.link.mark(self.tally.sent, self.turn, self.ended)

    def acknowledge(self, position: int) -> None:
        while self._sizes and self.acknowledged < position:
            self._bytes -= self._sizes.popleft()

    def report(self) -> dict[str, Any]:
        position = [self.tally.sent, self.turn, self.ended]
        return as_dict(self.tally) | {"position": position, "acknowledged": self.acknowledged}


class Inlet:
    """The frame in work stays at the head of the queue, so that it counts as lost if the process dies."""

    def __init__(self, lane: Lane, tally: ReceiverTally) -> None:
        self.lane, self.tally = lane, tally
        self.acknowledge: Callable[[int], None] = lambda position: None
        self.queue: deque[Parcel] = deque()
        self.batch = 1
        """Frames to settle before one acknowledgement, unless a mark has asked for it."""
        self.arrived = self._acknowledged = self._asked = self.settled
        self.turn = 0
        self.ended = False

    @property
    def settled(self) -> int:
        return int(self.tally.delivered + self.tally.lost)

    @property
    def exhausted(self) -> bool:
        return self.ended and not self.queue

    def carry(self, sequence: int, turn: int, frame: Frame) -> None:
        if sequence >= self.arrived:
            self.queue.append(Parcel(sequence, turn, next(_arrivals), frame))
            self.arrived, self.turn = sequence + 1, turn

    def mark(self, sequence: int, turn: int, ended: bool) -> None:
        if sequence >= self.arrived:
            self.arrived, self.turn, self.ended = sequence, turn, ended or self.ended
        self._asked = self.arrived
        self._settle()

    def pop(self) -> None:
        self.tally.lost += self.queue.popleft().sequence - self.settled
        self.tally.delivered += 1
        self._settle()

    def report(self) -> dict[str, Any]:
        return as_dict(self.tally) | {"position": [self.arrived, self.turn, self.ended]}

    def _settle(self) -> None:
        self.tally.lost += (self.queue[0].sequence if self.queue else self.arrived) - self.settled
        settled = self.settled
        if settled <= self._asked or settled - self._acknowledged >= self.batch:
            self._acknowledged = settled
            self.acknowledge(settled)


class Intake:
    """One edge into a block. Frames from replicas come out in the order in which they were dealt."""

    def __init__(self, inlets: list[Inlet]) -> None:
        self.inlets = inlets
        self.edge = inlets[0].lane.edge

    @property
    def exhausted(self) -> bool:
        return all(inlet.exhausted for inlet in self.inlets)

    def ready(self) -> Inlet | None:
        """The inlet whose head is next."""
        if len(self.inlets) == 1:
            return self.inlets[0] if self.inlets[0].queue else None
        inlet = self.due()
        return inlet if inlet and inlet.queue else None

    def due(self) -> Inlet | None:
        """The inlet whose turn it is, whether or not its frame has come."""
        running = (inlet for inlet in self.inlets if not inlet.exhausted)
        return min(
            running, key=lambda inlet: inlet.queue[0].turn if inlet.queue else inlet.turn, default=None
        )


def next_outlet(outlets: list[Outlet]) -> Outlet:
    """Frames are dealt to the replicas behind an edge in turn."""
    return min(outlets, key=lambda outlet: outlet.tally.sent) if len(outlets) > 1 else outlets[0]
