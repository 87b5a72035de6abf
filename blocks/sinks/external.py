"""A block whose work is done by another program, in any language."""

import logging
import re
from itertools import count

from scattermap.blocks import Block, Frame, InputError, Settings, param
from scattermap.blocks.core import wire
from scattermap.blocks.core.errors import suggest

_LOCAL = re.compile(r"ipc://.+|tcp://(localhost|127\.\d+\.\d+\.\d+):\d+")


class External(Block):
    """Sends each frame to a ZeroMQ REP socket on this machine, and passes on the frame that comes back.

    Both are in the wire format. An empty reply stands for no frame; a malformed one is counted and skipped.
    """

    patient = True

    class Params(Settings):
        address: str = param(..., "Where the program listens: ipc://PATH or tcp://127.0.0.1:PORT")
        takes: str = param(..., "The frame type of the input `in`")
        gives: str = param(..., "The frame type of the output `out`")
        timeout_s: float = param(10.0, "A reply later than this ends the run", unit="s", gt=0, le=3600)

    params: Params

    def check(self) -> None:
        if not _LOCAL.fullmatch(self.params.address):
            raise InputError(
                "address: this link has no encryption, so use ipc://PATH or tcp://127.0.0.1:PORT"
            )
        vars(self).update(inputs={"in": self._kind("takes")}, outputs={"out": self._kind("gives")})

    def start(self) -> None:
        from scattermap.blocks.io.radios.request_link import RequestLink

        self._link = RequestLink(self.params.address)
        self._sequence = count()

    def retuned(self) -> None:
        if self.params.address != self._link.address:
            raise InputError("address: replace the block to change it")

    def process(self, frame: Frame) -> Frame | None:
        parts = self._link.ask(wire.encode(frame, next(self._sequence)), self.params.timeout_s)
        if not any(map(len, parts)):
            return None
        try:
            reply = wire.decode(parts, self.outputs["out"])
            reply.check(self.system)
        except InputError as error:
            if not self.counters["malformed"]:
                logging.getLogger(__name__).warning("%s: skipped a reply: %s", self._link.address, error)
            self.counters.update(malformed=1, dropped=1)
            return None
        return reply

    def close(self) -> None:
        self._link.close()

    def _kind(self, key: str) -> type[Frame]:
        name, known = getattr(self.params, key), wire.known_kinds()
        if name not in known:
            raise InputError(f"{key}: unknown frame type '{name}'; {suggest(name, known)}")
        return known[name]
