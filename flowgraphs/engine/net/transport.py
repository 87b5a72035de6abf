"""Carries the links that leave a process. docs/wire-format.md gives the messages."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from scattermap.blocks import Frame, InputError
from scattermap.blocks.core import wire
from scattermap.flowgraphs.engine.graph.placement import Address, Link
from scattermap.flowgraphs.engine.net.shared_memory import Region
from scattermap.flowgraphs.engine.net.sockets import Network, try_send, waiting
from scattermap.flowgraphs.engine.runtime.counts import LinkCounts
from scattermap.flowgraphs.engine.runtime.links import Inlet, Outlet

MAX_COUNT = 2**62
MAX_BATCH = 8


class SocketOutlet(Outlet):
    """A frame that cannot be queued is not sent; the receiver then counts it as lost."""

    def __init__(
        self, link: Link, counts: LinkCounts, dealer: "zmq.Socket[bytes]", run: int, region: Region | None
    ):
        super().__init__(link, counts)
        self.dealer, self._region, self._envelope = dealer, region, {"run": run, "link": link.number}
        self._marked = self._reminded = -1
        self.is_awaited = False
        """The block waits for room here, so an acknowledgement is worth waking for."""

    def carry(self, sequence: int, frame: Frame) -> None:
        arrays: list[np.ndarray] = []
        header = wire.describe(frame, arrays)
        if self._region and (start := self._region.write(sequence, arrays, self._sizes[-1])) is not None:
            header["shared"], arrays = (start, [each.nbytes for each in arrays]), []
        first = wire.pack_header(sequence=sequence, turn=self.turn, **self._envelope, **header)
        try_send(self.dealer, [first, *map(wire.as_bytes, arrays)])

    def mark(self) -> None:
        self._marked = self.counts.frames
        keys = {"signal": "end" if self.ended else "mark", "sequence": self.counts.frames, "turn": self.turn}
        try_send(self.dealer, [wire.pack_header(**keys, **self._envelope)])

    def has_room(self, size: int) -> bool:
        has_room = super().has_room(size)
        self.is_awaited = not has_room and not self.link.drops
        if not has_room and len(self._sizes) < self.link.max_frames and self._marked != self.counts.frames:
            self.mark()  # Full by bytes, with perhaps too few frames for the receiver to acknowledge unasked.
        return has_room

    def refresh(self) -> None:
        for (header,) in waiting(self.dealer):
            self.acknowledge(position := _count(wire.read_header(header), "sequence"))
            if self._region:
                self._region.free(position)

    def remind(self) -> None:
        """Repeat the position if the link has not moved, in case something was lost on it."""
        self.refresh()
        if self._reminded == self.settled or self.ended:
            self.mark()
        self._reminded = self.settled


class SocketInlet(Inlet):
    def __init__(
        self,
        link: Link,
        counts: LinkCounts,
        router: "zmq.Socket[bytes]",
        kind: type[Frame],
        region: Region | None,
    ):
        super().__init__(link, counts)
        self._router, self._kind, self._region = router, kind, region
        # Each acknowledgement wakes two processes' I/O threads, which costs as much as a small frame.
        self._batch = 1 if link.drops else min((link.max_frames + 1) // 2, MAX_BATCH)
        self._acknowledged = self._asked = self.arrived
        wire.prepare(kind)

    def deliver(self, peer: Any, header: dict[str, Any], buffers: list[Any]) -> None:
        self._peer, sequence, turn = peer, _count(header, "sequence"), _count(header, "turn")
        if "signal" in header:
            self._asked = max(sequence, self.arrived)
            self.mark(sequence, turn, header["signal"] == "end")
            return
        if self._region and "shared" in header:
            buffers = self._region.read(*header["shared"])
        self.carry(sequence, turn, wire.decode_body(header, buffers, self._kind))

    def settle(self, handled: int) -> None:
        super().settle(handled)
        settled = self.counts.frames
        if settled <= self._asked or settled - self._acknowledged >= self._batch:
            self._acknowledged = settled
            try_send(self._router, [self._peer, wire.pack_header(signal="ack", sequence=settled)])


class Transport:
    """`peers` gives the process at the other end of each link: its number on this machine, or its address."""

    def __init__(
        self, network: Network, run: int, folder: Path, memory: int | None, peers: Mapping[int, Any], router: "zmq.Socket[bytes]"
    ) -> None:  # fmt: skip
        self._network, self._run, self._folder, self._memory = network, run, folder, memory
        self._peers, self.router = peers, router
        self.outlets: list[SocketOutlet] = []
        self._inlets: dict[int, SocketInlet] = {}
        self._has_warned = False

    def outlet(self, link: Link, counts: LinkCounts) -> Outlet:
        peer = self._peers[link.number]
        dealer = self._network.call(self._folder / f"{peer}.in" if isinstance(peer, int) else Address(*peer))
        self.outlets.append(SocketOutlet(link, counts, dealer, self._run, self._region(link, counts.frames)))
        return self.outlets[-1]

    def inlet(self, link: Link, counts: LinkCounts, kind: type[Frame]) -> Inlet:
        self._inlets[link.number] = SocketInlet(link, counts, self.router, kind, self._region(link, 0))
        return self._inlets[link.number]

    def read(self) -> Iterator[str]:
        """Queue the frames that have come. Yields the receiver of each malformed message."""
        for peer, first, *buffers in waiting(self.router):
            inlet = None
            try:
                header = wire.read_header(first)
                inlet = self._inlets.get(_count(header, "link"))
                if inlet is None or header.get("run") != self._run:
                    raise InputError("malformed frame: it is for another link or run")
                inlet.deliver(peer, header, buffers)
            except InputError as error:
                yield (name := (inlet or next(iter(self._inlets.values()))).link.receiver)
                if not self._has_warned:
                    self._has_warned = True
                    logging.getLogger(__name__).warning(
                        "%s: skipped a message (more are only counted): %s", name, error
                    )

    def _region(self, link: Link, sent: int) -> Region | None:
        is_near = isinstance(self._peers[link.number], int)
        return Region(self._memory, link.number, sent) if is_near and self._memory is not None else None


def _count(header: dict[str, Any], key: str) -> int:
    value = header.get(key)
    if type(value) is not int or not 0 <= value < MAX_COUNT:
        raise InputError(f"malformed frame: {key} is not a count")
    return value
