"""ZeroMQ sockets: ipc within a machine, and tcp with CURVE between machines."""

import socket as stdlib_socket
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self, TypeAlias

import zmq

from scattermap.blocks import InputError
from scattermap.flowgraphs.engine.graph.placement import Address
from scattermap.flowgraphs.engine.net.keys import Keys

# A restarted neighbour is found soon after it listens. A tcp link is dead after six missed heartbeats.
RECONNECT_MS = 25
HEARTBEAT_MS = 500
LINK_DEAD_MS = 3000
CONNECT_TIMEOUT_MS = 1000
# So that a flood on one socket cannot keep a process from its work.
MAX_BATCH = 256

# Plain integers: pyzmq's enums cost microseconds at every use.
_NOBLOCK, _MORE = int(zmq.NOBLOCK), int(zmq.NOBLOCK | zmq.SNDMORE)
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)

Socket: TypeAlias = "zmq.Socket[bytes]"


class Network:
    """Makes the sockets of one process, and closes them."""

    def __init__(self, keys: Keys | None) -> None:
        self._context = zmq.Context()
        self._keys = keys
        self._sockets: list[Socket] = []
        self._authenticator: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for each in self._sockets:
            each.close()
        if self._authenticator:
            self._authenticator.stop()
        self._context.term()

    def listen(self, path: Path, address: Address | None, max_bytes: int = -1) -> Socket:
        """A ROUTER at `path`, and also at `address` for peers that hold the key."""
        router = self._socket(zmq.ROUTER)
        router.maxmsgsize = max_bytes
        router.bind(f"ipc://{path}")
        if address is not None:
            assert self._keys is not None
            self._admit_only(zmq.curve_public(self._keys.client))
            # Options hold for the endpoints that are bound after them, so the ipc one stays plain.
            router.curve_server, router.curve_secretkey = True, self._keys.server
            _watch_link(router)
            try:
                router.bind(f"tcp://{stdlib_socket.gethostbyname(address.host)}:{address.port}")
            except (OSError, zmq.ZMQError) as error:
                raise cannot_listen(address, error) from None
        return router

    def call(self, peer: Path | Address, **options: int) -> Socket:
        """A DEALER that keeps trying to reach `peer`."""
        dealer = self._socket(zmq.DEALER)
        dealer.reconnect_ivl = RECONNECT_MS
        for name, value in options.items():
            setattr(dealer, name, value)
        if isinstance(peer, Path):
            dealer.connect(f"ipc://{peer}")
            return dealer
        assert self._keys is not None
        dealer.curve_serverkey = zmq.curve_public(self._keys.server)
        dealer.curve_publickey = zmq.curve_public(self._keys.client)
        dealer.curve_secretkey = self._keys.client
        dealer.reconnect_ivl, dealer.connect_timeout = 4 * RECONNECT_MS, CONNECT_TIMEOUT_MS
        _watch_link(dealer)
        dealer.connect(f"tcp://{peer.host}:{peer.port}")
        return dealer

    def _socket(self, kind: int) -> Socket:
        made = self._context.socket(kind)
        made.linger = 0
        self._sockets.append(made)
        return made

    def _admit_only(self, public_key: bytes) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        self._authenticator = ThreadAuthenticator(self._context)
        judge = SimpleNamespace(callback=lambda domain, key: key == public_key)
        self._authenticator.configure_curve_callback("*", judge)
        self._authenticator.start()


def _watch_link(link: Socket) -> None:
    """A dead link is dropped and dialled again, as TCP alone would retry ever more rarely."""
    link.heartbeat_ivl, link.heartbeat_timeout, link.handshake_ivl = HEARTBEAT_MS, LINK_DEAD_MS, LINK_DEAD_MS


def cannot_listen(address: Address, error: OSError | zmq.ZMQError) -> InputError:
    cause = str(error.strerror).partition(" (addr")[0]
    return InputError(f"hosts: cannot listen on {address.host}:{address.port}: {cause}")


def try_send(link: Socket, *parts: Any, copy: bool = False) -> bool:
    """Never waits, and copies large buffers only if told to. False if the message could not be queued."""
    try:
        for left, part in enumerate(parts, 1 - len(parts)):
            link.send(part, _MORE if left else _NOBLOCK, copy=copy or len(part) < zmq.COPY_THRESHOLD)
    except zmq.Again:
        return False
    return True


def waiting(link: Socket) -> Iterator[list[zmq.Frame]]:
    """The messages that have arrived, without copying them."""
    for _ in range(MAX_BATCH):
        if not link.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
            return
        parts = [link.recv(copy=False)]
        while parts[-1].more:
            parts.append(link.recv(copy=False))
        yield parts
