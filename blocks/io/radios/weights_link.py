"""The link on which analog weights are published for a radio's controller."""

import json
import re

import numpy as np
import zmq

from scattermap.blocks.core.errors import InputError

VERSION = 1
_LOCAL = re.compile(r"tcp://(127(\.\d{1,3}){3}):(\d{1,5}|\*)|ipc://.+")


def check_address(address: str) -> None:
    """The link is not encrypted, so it stays on this machine."""
    if not _LOCAL.fullmatch(address):
        raise InputError(
            f"address: {address!r:.80} is not tcp://127.0.0.1:PORT or ipc://PATH; "
            "reach a controller on another machine through an SSH tunnel"
        )


class WeightsLink:
    """A publisher that knows whether anybody listens, and never waits."""

    def __init__(self, address: str) -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)
        self._socket.setsockopt(zmq.XPUB_NODROP, 1)
        self._socket.setsockopt(zmq.MAXMSGSIZE, 1024)
        self._topics: set[bytes] = set()
        self._sent = 0
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"address: cannot listen on {address}: {error.strerror}") from None

    def has_listener(self) -> bool:
        while self._socket.poll(0):
            notice = self._socket.recv()
            (self._topics.add if notice[:1] == b"\1" else self._topics.discard)(notice[1:])
        return b"" in self._topics

    def publish(self, weights: np.ndarray, purpose: str, first: int, until: int) -> bool:
        """Send `weights` W (antenna, chain) as the factors W^H. False if the listener has stopped reading."""
        factors = weights.conj().T
        message = {
            "version": VERSION,
            "set": self._sent,
            "purpose": purpose,
            "sample_index": first,
            "until": until,
            "real": factors.real.tolist(),
            "imag": factors.imag.tolist(),
        }
        try:
            self._socket.send(json.dumps(message).encode(), zmq.NOBLOCK)
        except zmq.Again:
            return False
        self._sent += 1
        return True

    def close(self) -> None:
        self._context.destroy(linger=0)
