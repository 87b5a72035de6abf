"""A ZeroMQ REQ socket to a program on this machine."""

from collections.abc import Sequence
from typing import Any

import zmq

from scattermap.blocks.core.errors import InputError, RunError


class RequestLink:
    def __init__(self, address: str) -> None:
        self.address = address
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.REQ)
        self._socket.setsockopt(zmq.LINGER, 0)
        try:
            self._socket.connect(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"{address}: {error.strerror}") from None

    def ask(self, parts: Sequence[Any], timeout_s: float) -> Sequence[Any]:
        self._socket.send_multipart(parts, copy=False)
        if not self._socket.poll(round(1000 * timeout_s)):
            raise RunError(f"no reply from {self.address} within {timeout_s:g} s")
        return self._socket.recv_multipart(copy=False)

    def close(self) -> None:
        self._socket.close()
