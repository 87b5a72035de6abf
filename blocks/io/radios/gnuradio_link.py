"""The sockets that face GNU Radio's stock ZeroMQ stream blocks."""

import struct
import time
from contextlib import suppress

import zmq

from scattermap.blocks.core.errors import InputError

MAX_MESSAGE_BYTES = 2**27
QUEUED_MESSAGES = 256
# Requests in flight. With one, each end would idle while the other works.
PIPELINE = 4
REQUEST_AGAIN_S = 1.0
LINGER_MS = 5000

# A DEALER speaks to a REP socket, and unlike REQ it can ask again when a restarted peer loses a request.
# An XPUB is a PUB that can tell whether anybody listens.
_KINDS = {
    "pull": zmq.PULL,
    "sub": zmq.SUB,
    "req": zmq.DEALER,
    "push": zmq.PUSH,
    "pub": zmq.XPUB,
    "rep": zmq.REP,
}


class _Link:
    def __init__(self, pattern: str, address: str, bind: bool, key: str) -> None:
        self._pattern, self._key = pattern, key.encode()
        self._context = zmq.Context()
        self._socket = self._context.socket(_KINDS[pattern])
        self._socket.hwm, self._socket.maxmsgsize = QUEUED_MESSAGES, MAX_MESSAGE_BYTES
        if pattern == "sub":
            self._socket.subscribe(self._key)
        if pattern == "pub":
            self._socket.setsockopt(zmq.XPUB_NODROP, 1)
        if pattern in ("push", "req"):
            self._socket.immediate = 1
        try:
            (self._socket.bind if bind else self._socket.connect)(address)
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            hint = "; if GNU Radio binds it, set bind = false" if error.errno == zmq.EADDRINUSE else ""
            action = "bind" if bind else "connect to"
            raise InputError(f"cannot {action} {address}: {zmq.strerror(error.errno or 0)}{hint}") from None

    def close(self) -> None:
        self._context.destroy(linger=LINGER_MS if self._pattern in ("push", "pub", "rep") else 0)


class Inbound(_Link):
    _requests, _asked_at = 0, 0.0

    def receive(self, wait_s: float, max_bytes: int, items: int) -> list[memoryview]:
        """The messages that have come, up to about `max_bytes`. A request asks for `items`."""
        if time.monotonic() - self._asked_at > REQUEST_AGAIN_S:
            self._requests = 0
        self._ask(items)
        messages: list[memoryview] = []
        if self._socket.poll(int(1000 * wait_s)):
            with suppress(zmq.Again):
                while max_bytes > 0 and len(messages) < QUEUED_MESSAGES:
                    part = self._socket.recv(zmq.NOBLOCK, copy=False)
                    while part.more:  # A key, or a reply's envelope, comes before the samples.
                        part = self._socket.recv(copy=False)
                    messages.append(part.buffer)
                    max_bytes -= len(part)
                    self._requests = max(self._requests - 1, 0)
                    self._ask(items)
        return messages

    def _ask(self, items: int) -> None:
        while self._pattern == "req" and self._requests < PIPELINE:
            try:
                self._socket.send_multipart([b"", struct.pack("<I", items)], zmq.NOBLOCK)
            except zmq.Again:
                return
            self._requests, self._asked_at = self._requests + 1, time.monotonic()


class Outbound(_Link):
    _subscribed = False

    def room(self, items: int, wait_s: float) -> int | None:
        """How many of `items` the next `send` may carry, or None if no peer is ready in time."""
        timeout = int(1000 * wait_s)
        if self._pattern == "rep":
            if not self._socket.poll(timeout):
                return None
            request = self._socket.recv_multipart()[-1]
            return min(items, *struct.unpack_from("<I", request)) if len(request) >= 4 else items
        if self._pattern == "push":
            return items if self._socket.poll(timeout, zmq.POLLOUT) else None
        while self._socket.poll(0 if self._subscribed else timeout):
            notice = self._socket.recv()
            if self._key.startswith(notice[1:]):
                self._subscribed = notice[:1] == b"\x01"
        return items if self._subscribed else None

    def send(self, message: bytes, wait_s: float) -> bool:
        """False if the peer's queue stayed full."""
        self._socket.sndtimeo = int(1000 * wait_s)
        try:
            self._socket.send_multipart([self._key, message] if self._key else [message])
        except zmq.Again:
            return False
        return True
