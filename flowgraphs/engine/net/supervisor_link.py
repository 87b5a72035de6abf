"""A worker's link to the supervisor."""

import logging
import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scattermap.blocks import Frame, InputError
from scattermap.flowgraphs.engine.graph.placement import Address
from scattermap.flowgraphs.engine.net import messages
from scattermap.flowgraphs.engine.net.sockets import Network, try_send, waiting
from scattermap.flowgraphs.engine.runtime.context import Message

QUEUED_MESSAGES = 64
MAX_UNCONFIRMED = 2048


class Uplink(logging.Handler):
    """Messages are numbered and kept until the supervisor confirms them.

    Reports and frames for display are sent only if the link takes them now. A newer one always follows.
    """

    def __init__(self, network: Network, supervisor: Path | Address, process: str, run: int) -> None:
        super().__init__(logging.WARNING)
        self.socket = network.call(supervisor, immediate=1, sndhwm=QUEUED_MESSAGES)
        self._sender = {"process": process, "pid": os.getpid(), "run": run}
        self._unconfirmed: deque[list[Any]] = deque()
        self._confirmed = self._sent = 0
        self._warnings: deque[Message] = deque(maxlen=QUEUED_MESSAGES)

    @property
    def is_backed_up(self) -> bool:
        return len(self._unconfirmed) >= MAX_UNCONFIRMED

    def post(self, message: Message, frame: Frame | None = None) -> None:
        posted = self._confirmed + len(self._unconfirmed)
        try:
            parts = messages.to_parts(message | self._sender | {"posted": posted}, frame)
        except InputError:
            if message["is"] == "gathered":
                raise
            return  # A frame that stays within its process need not have a form on the wire.
        if message["is"] in messages.PERISHABLE:
            self._send_unsent()
            try_send(self.socket, parts)
        else:
            self._unconfirmed.append(parts)
            self._send_unsent()

    def post_warnings(self) -> None:
        while self._warnings and not self.is_backed_up:
            self.post(self._warnings.popleft())

    def orders(self) -> Iterator[Message]:
        for parts in waiting(self.socket):
            order = messages.unpack(parts[0])
            if order["do"] == "confirm":
                self._confirm(order["heard"], order["resend"])
            else:
                yield order

    def emit(self, record: logging.LogRecord) -> None:
        """Any thread may log, so the record only joins a queue."""
        self._warnings.append(
            {"is": "log", "name": record.name, "level": record.levelno, "text": record.getMessage()}
        )

    def _confirm(self, heard: int, resend: bool) -> None:
        while self._confirmed < heard and self._unconfirmed:
            self._unconfirmed.popleft()
            self._confirmed += 1
        self._sent = self._confirmed if resend else max(self._sent, self._confirmed)
        self._send_unsent()

    def _send_unsent(self) -> None:
        while (index := self._sent - self._confirmed) < len(self._unconfirmed):
            if not try_send(self.socket, self._unconfirmed[index]):
                return
            self._sent += 1
