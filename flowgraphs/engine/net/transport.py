"""Carries the links that leave a process. docs/wire-format.md gives the messages."""

import struct
from collections.abc import Iterator
from functools import partial
from time import monotonic
from typing import Any

from scattermap.blocks import Frame, InputError
from scattermap.blocks.core.wire import as_bytes
from scattermap.blocks.core.wire_series import Decoder, Encoder
from scattermap.flowgraphs.engine.graph.placement import MOST_GATHERED, Link
from scattermap.flowgraphs.engine.net.shared_memory import AWAITED, SETTLED, Reader, Writer
from scattermap.flowgraphs.engine.net.sockets import Socket, try_send, waiting
from scattermap.flowgraphs.engine.runtime.counts import LinkCounts
from scattermap.flowgraphs.engine.runtime.links import Inlet, Outlet

# run, link, header's length, signal, sequence, turn, batch, place in shared memory
ENVELOPE = struct.Struct("<8q")
FRAME, MARK, END = range(3)
# A queue that may grow holds what its reader takes in this time. That covers the trip of an acknowledgement,
# four threads' wake-ups, even on a busy machine. The reader's pace is measured over five times as long.
QUEUE_S = 0.004
# A receiver acknowledges its frames in batches, of about this many bytes at most.
BATCH_BYTES = 2**21


class SocketOutlet(Outlet):
    """A frame that cannot be queued is not sent; the receiver then counts it as lost."""

    def __init__(self, link: Link, counts: LinkCounts, run: int, dealer: Socket, memory: int | None) -> None:
        super().__init__(link, counts)
        self.dealer, self._address, self._encoder = dealer, (run, link.number), Encoder()
        self._region = Writer(memory, link.number, counts.frames) if memory else None
        self._marked = self._reminded = self._batch = self._bundle = -1
        self._unsent: list[bytes] = []
        self._paced = monotonic(), self.settled
        self.is_awaited = False
        """The block waits for room here, so an acknowledgement is worth waking for."""

    def carry(self, sequence: int, frame: Frame, size: int) -> None:
        header, arrays = self._encoder.encode(frame)
        place = self._region.write(sequence, arrays) if self._region else -1
        # Each acknowledgement wakes two processes' I/O threads, which costs as much as a small frame.
        fitting = min(self.depth + 1, min(self.link.max_bytes // 2, 2 * BATCH_BYTES) // (size + 1))
        self._batch = 1 if self.link.drops else fitting // 2
        numbers = sequence, self.turn, self._batch, place
        self._unsent += ENVELOPE.pack(*self._address, len(header), FRAME, *numbers), header
        if place < 0 or len(self._unsent) >= 2 * max(self._bundle, self.link.gathered):
            self.flush(*map(as_bytes, arrays if place < 0 else ()))

    def mark(self) -> None:
        self._marked, signal = self.counts.frames, END if self.ended else MARK
        self._unsent.append(ENVELOPE.pack(*self._address, 0, signal, self._marked, self.turn, 0, 0))
        self.flush()

    def flush(self, *buffers: memoryview) -> None:
        """On a very quick link, and on one to a background block, several headers share a message."""
        if self._unsent:
            try_send(self.dealer, b"".join(self._unsent), *buffers)
            self._unsent.clear()

    def flush_before_wait(self) -> None:
        if self.is_awaited or not self.link.gathered:
            self.flush()

    def has_room(self, size: int) -> bool:
        has_room = super().has_room(size)
        self.is_awaited = not has_room and not self.link.drops
        if self._region and self.is_awaited:
            self._region.positions[AWAITED] = self.settled + min(max(self._batch, 1), len(self._sizes))
            # The receiver may have passed that position just before it was written.
            return super().has_room(size)
        is_short = len(self._sizes) < self._batch and self._marked != self.counts.frames
        if is_short and not (has_room or self._region):
            self.mark()  # The receiver has too few frames to acknowledge them unasked.
        return has_room

    def reserve(self, size: int) -> None:
        if self._region:
            self._region.reserve(size)

    def hear(self) -> None:
        """Read the acknowledgements on the socket."""
        for (position,) in waiting(self.dealer):
            self.acknowledge(int.from_bytes(position.bytes, "little"))

    def refresh(self) -> None:
        if self._region:
            self.acknowledge(self._region.positions[SETTLED])
        else:
            self.hear()
        if (span_s := monotonic() - self._paced[0]) > 5 * QUEUE_S:
            taken = int((self.settled - self._paced[1]) * QUEUE_S / span_s)
            self.depth = min(max(taken, self.link.frames), self.link.most_frames)
            self._bundle = min(taken // 8, self.depth // 4, MOST_GATHERED)
            self._paced = monotonic(), self.settled

    def remind(self) -> None:
        """Repeat the position if the link has not moved, in case something was lost on it."""
        self.flush()
        self.refresh()
        if self._reminded == self.settled or self.ended:
            self.mark()
        self._reminded = self.settled


class SocketInlet(Inlet):
    def __init__(self, link: Link, counts: LinkCounts, kind: type[Frame], router: Socket, memory: int | None):
        super().__init__(link, counts)
        self._router, self._decoder = router, Decoder(kind)
        self._region = Reader(memory, link.number) if memory else None
        self._acknowledged = self._asked = self._batch = self.arrived

    def deliver(self, peer: Any, numbers: list[int], header: bytes, buffers: Any) -> None:
        self._peer, (signal, sequence, turn, batch, place) = peer, numbers
        if signal == FRAME and sequence < self.arrived:
            return  # It is counted as lost, and another frame may have its place by now.
        if signal == FRAME:
            buffers = partial(self._region.read, place) if self._region and place >= 0 else buffers
            frame = self._decoder.decode(header, buffers)
            self._batch = batch
            self.carry(sequence, turn, frame)
        else:
            self._asked = max(sequence, self.arrived)
            self.mark(sequence, turn, signal == END)

    def settle(self, handled: int) -> None:
        super().settle(handled)
        settled = self.counts.frames
        if self._region:
            self._region.positions[SETTLED] = settled
            is_due = self._acknowledged < self._region.positions[AWAITED] <= settled
        else:
            is_due = settled <= self._asked or settled - self._acknowledged >= self._batch
        if is_due:
            self._acknowledged = settled
            try_send(self._router, self._peer, settled.to_bytes(8, "little"))


class Transport:
    """Makes the ends of a process's links. `memory` has the shared memory of each link that has any."""

    def __init__(self, run: int, router: Socket, dealers: dict[int, Socket], memory: dict[int, int | None]):
        self._run, self.router, self._dealers, self._memory = run, router, dealers, memory
        self.outlets: list[SocketOutlet] = []
        self._inlets: dict[int, SocketInlet] = {}

    def outlet(self, link: Link, counts: LinkCounts) -> Outlet:
        dealer, memory = self._dealers[link.number], self._memory.get(link.number)
        self.outlets.append(SocketOutlet(link, counts, self._run, dealer, memory))
        return self.outlets[-1]

    def inlet(self, link: Link, counts: LinkCounts, kind: type[Frame]) -> Inlet:
        memory = self._memory.get(link.number)
        self._inlets[link.number] = SocketInlet(link, counts, kind, self.router, memory)
        return self._inlets[link.number]

    def read(self) -> Iterator[tuple[str, InputError]]:
        """Queue the frames that have come. Yields the receiver of each malformed message, and the fault."""
        for peer, first, *buffers in waiting(self.router):
            message, start = first.bytes.ljust(ENVELOPE.size, b"\xff"), 0
            try:
                while start + ENVELOPE.size <= len(message):
                    run, link, length, *numbers = ENVELOPE.unpack_from(message, start)
                    if run != self._run or link not in self._inlets:
                        raise InputError("malformed frame: it is for another link or run")
                    start += ENVELOPE.size + length
                    self._inlets[link].deliver(peer, numbers, message[start - length : start], buffers)
            except InputError as error:
                if inlet := self._inlets.get(link) or next(iter(self._inlets.values()), None):
                    yield inlet.link.receiver, error
