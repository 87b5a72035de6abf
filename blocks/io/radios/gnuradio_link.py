"""The sockets that face GNU Radio's stock ZeroMQ stream blocks."""

import struct
import time

import zmq

from scattermap.blocks.core.errors import InputError

MAX_MESSAGE_BYTES = 2**27
QUEUED_MESSAGES = 256
# Requests in flight. With one, each end would idle while the other works.
PIPELINE = 4
REQUEST_AGAIN_S = 1.0
LINGER_MS = 5000
# The queue takes 6 ms of a 320 MB/s stream even in messages of 8 kB, so it outlasts this.
_NAP_S = 0.002
_MOST_MESSAGES = 4 * QUEUED_MESSAGES
_NOBLOCK = int(zmq.NOBLOCK)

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
        self._prepare()
        try:
            (self._socket.bind if bind else self._socket.connect)(address)
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            hint = "; if GNU Radio binds it, set bind = false" if error.errno == zmq.EADDRINUSE else ""
            action = "bind" if bind else "connect to"
            raise InputError(f"cannot {action} {address}: {zmq.strerror(error.errno or 0)}{hint}") from None

    def _prepare(self) -> None:
        """Runs before the socket is bound or connected."""

    def close(self) -> None:
        self._context.destroy(linger=LINGER_MS if self._pattern in ("push", "pub", "rep") else 0)


class Inbound(_Link):
    _requests, _asked_at = 0, 0.0
    _connections = 0
    had_backlog = False
    """All that the last `receive` returned was already waiting, and more may be."""

    def _prepare(self) -> None:
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED)

    def has_reconnected(self) -> bool:
        """Whether a peer has connected since the last call, other than the first."""
        before = self._connections
        while self._monitor.poll(0):
            self._monitor.recv_multipart()
            self._connections += 1
        return self._connections > max(before, 1)

    def receive(self, wait_s: float, gather_s: float, max_bytes: int, items: int) -> list[memoryview]:
        """The messages that come within `gather_s` of the first, up to about `max_bytes`.

        A request asks for `items`.
        """
        if time.monotonic() - self._asked_at > REQUEST_AGAIN_S:
            self._requests = 0
        self._ask(items)
        messages: list[memoryview] = []
        self.had_backlog = bool(self._socket.poll(0))
        if not self.had_backlog and not self._socket.poll(int(1000 * wait_s)):
            return messages
        deadline, is_asking = time.monotonic() + gather_s, self._pattern == "req"
        while max_bytes > 0 and len(messages) < _MOST_MESSAGES:
            try:
                part = self._socket.recv(_NOBLOCK, False)
            except zmq.Again:
                self.had_backlog = self.had_backlog and is_asking and bool(self._socket.poll(1))
                if time.monotonic() > deadline:
                    break
                # A poll would wake this process for every message. Only replies must be answered at once.
                self._socket.poll(1) if is_asking else time.sleep(_NAP_S)
                continue
            while part.more:  # A key, or a reply's envelope, comes before the samples.
                part = self._socket.recv(copy=False)
            messages.append(part.buffer)
            max_bytes -= len(part)
            if is_asking:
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
