"""The link from a worker or a host to the supervisor."""

import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scattermap.blocks import Event, InputError, Score
from scattermap.blocks.core.packing import Message, pack, unpack
from scattermap.flowgraphs.engine.graph.placement import Address
from scattermap.flowgraphs.engine.net.sockets import Network, try_send, waiting
from scattermap.flowgraphs.engine.runtime.messages import Output

QUEUED_MESSAGES = 64


class SupervisorLink:
    """Nothing is acknowledged: what must arrive is repeated, and the supervisor counts missing scores."""

    def __init__(self, network: Network, supervisor: Path | Address, sender: str, run: int | None) -> None:
        self.socket = network.call(supervisor, immediate=1, sndhwm=QUEUED_MESSAGES)
        self._sender, self.run = sender, run
        self._unsent: deque[list[Any]] = deque()

    def post(self, message: Message) -> None:
        attached: list[Any] = []
        try:
            self._unsent.append([pack([self.run, self._sender, os.getpid(), message], attached), *attached])
        except InputError:
            # A frame that stays within its process need not have a form on the wire, unless it is a report.
            if isinstance(message, Output) and isinstance(message.frame, Score | Event):
                raise
        self.flush()

    def flush(self) -> bool:
        """Send what the link has room for. True if nothing is left; else its owner should post no more."""
        # To send without a copy, pyzmq would start a thread, which takes 2 ms of the first sweep.
        while self._unsent and try_send(self.socket, *self._unsent[0], copy=True):
            self._unsent.popleft()
        return not self._unsent

    def orders(self) -> Iterator[Any]:
        return (unpack(parts[0]) for parts in waiting(self.socket))
