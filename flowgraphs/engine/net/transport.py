"""Carries the lanes that leave a process. docs/wire-format.md gives the messages."""

import logging
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import zmq

from scattermap.blocks import Frame, InputError
from scattermap.blocks.core import wire
from scattermap.flowgraphs.engine.graph.placement import Address
from scattermap.flowgraphs.engine.net.sockets import Network, try_send, waiting, widen
from scattermap.flowgraphs.engine.runtime.links import Inlet, Outlet
from scattermap.flowgraphs.engine.runtime.process_blocks import Group

MAX_COUNT = 2**62


class SocketLink:
    """A frame that cannot be queued is not sent; the receiver then counts it as lost."""

    def __init__(self, dealer: "zmq.Socket[bytes]", run: int, lane: int) -> None:
        self._dealer, self._envelope = dealer, {"run": run, "lane": lane}

    def carry(self, sequence: int, turn: int, frame: Frame) -> None:
        try_send(self._dealer, wire.encode(frame, sequence, turn=turn, **self._envelope))

    def mark(self, sequence: int, turn: int, ended: bool) -> None:
        signal = "end" if ended else "mark"
        try_send(
            self._dealer, [wire.pack_header(signal=signal, sequence=sequence, turn=turn, **self._envelope)]
        )


class Transport:
    def __init__(self, group: Group, network: Network, run: int) -> None:
        self._group, self._network, self._run = group, network, run
        self._inlets = {number: each for number, each in group.inlets.items() if number not in group.outlets}
        self._max_bytes = int(group.context.run.max_frame_mb * 2**20)
        self._acknowledged: dict[int, int] = {}
        self._widened: set[zmq.Socket[bytes]] = set()
        self._warned = False
        self.readers: dict[zmq.Socket[bytes], Any] = {}
        """What to call when each socket has messages."""
        self.acknowledgers: dict[zmq.Socket[bytes], Any] = {}
        """The same for sockets that are worth waking for only while an outlet is full."""
        for inlet in self._inlets.values():
            wire.prepare(self._kind(inlet))
            # Each acknowledgement wakes two processes' I/O threads, which costs as much as a small frame.
            inlet.batch = 1 if inlet.lane.drops else (inlet.lane.max_frames + 1) // 2

    def listen(self, path: Path, address: Address | None) -> None:
        if self._inlets:
            router = self._network.listen(path, address, self._max_bytes + wire.MAX_HEADER_BYTES)
            self.readers[router] = partial(self._read_frames, router)

    def connect(self, peers: Mapping[int, Path | Address]) -> None:
        for number, outlet in self._group.outlets.items():
            if number not in self._group.inlets:
                dealer = self._network.call(peers[number])
                outlet.link = SocketLink(dealer, self._run, number)
                outlet.refresh = partial(self._read_acknowledgements, dealer, outlet)
                self.acknowledgers[dealer] = outlet.refresh

    def remind(self) -> None:
        """Repeat the position on each lane that has not moved, in case something was lost on it."""
        for number, outlet in self._group.outlets.items():
            outlet.refresh()
            if self._acknowledged.get(number) == outlet.acknowledged or outlet.ended:
                outlet.mark()
            self._acknowledged[number] = outlet.acknowledged

    def _read_acknowledgements(self, dealer: "zmq.Socket[bytes]", outlet: Outlet) -> None:
        for parts in waiting(dealer):
            if dealer not in self._widened:
                self._widened.add(dealer)
                widen(dealer, parts[0])
            try:
                outlet.acknowledge(_count(wire.read_header(parts[0]), "sequence"))
            except InputError as error:
                self._skip(outlet.lane.sender, error)

    def _read_frames(self, router: "zmq.Socket[bytes]") -> None:
        for peer, first, *buffers in waiting(router):
            inlet = None
            try:
                header = wire.read_header(first)
                inlet = self._inlets.get(_count(header, "lane"))
                if inlet is None or header.get("run") != self._run:
                    raise InputError("malformed frame: it is for another lane or run")
                inlet.acknowledge = partial(_acknowledge, router, peer.bytes)
                self._deliver(inlet, header, buffers)
            except InputError as error:
                self._skip((inlet or next(iter(self._inlets.values()))).lane.receiver, error)

    def _deliver(self, inlet: Inlet, header: dict[str, Any], buffers: list[zmq.Frame]) -> None:
        sequence, turn = _count(header, "sequence"), _count(header, "turn")
        if "signal" in header:
            inlet.mark(sequence, turn, header["signal"] == "end")
            return
        if sum(map(len, buffers)) > self._max_bytes:
            raise InputError("oversized frame: past run.max_frame_mb")
        frame = wire.decode_body(header, buffers, self._kind(inlet))
        frame.check(self._group.context.system)
        inlet.carry(sequence, turn, frame)

    def _kind(self, inlet: Inlet) -> type[Frame]:
        node = self._group.nodes[inlet.lane.receiver]
        return node.block.inputs[node.role.inputs[inlet.lane.edge]]

    def _skip(self, seat: str, error: InputError) -> None:
        self._group.nodes[seat].tally.malformed += 1
        if not self._warned:
            self._warned = True
            logging.getLogger(__name__).warning(
                "%s: skipped a message (more are only counted): %s", seat, error
            )


def _acknowledge(router: "zmq.Socket[bytes]", peer: bytes, position: int) -> None:
    try_send(router, [peer, wire.pack_header(signal="ack", sequence=position)])


def _count(header: dict[str, Any], key: str) -> int:
    value = header.get(key)
    if type(value) is not int or not 0 <= value < MAX_COUNT:
        raise InputError(f"malformed frame: {key} is not a count")
    return value
