"""Takes the frames that a block returns to its edges, and copies to whoever watches."""

import time
from collections import deque
from dataclasses import dataclass
from random import uniform

from scattermap.blocks import Block, Bursts, Event, Frame, InputError, RunError, Samples, Score
from scattermap.blocks.core.wire import size_of
from scattermap.flowgraphs.engine.runtime.context import Context
from scattermap.flowgraphs.engine.runtime.counts import SeatTally
from scattermap.flowgraphs.engine.runtime.links import Outlet, next_outlet

# A few frames are kept for each port, so that a summary can offer frames of one sweep.
KEPT_FRAMES = 4
KEPT_BYTES = 2**24
MAX_TAP_BYTES = 2**28
UNWATCHED_S = 3.0


@dataclass
class _Tap:
    request: int
    port: str
    wanted: int
    room: int = MAX_TAP_BYTES


class Emitter:
    def __init__(self, seat: str, context: Context, tally: SeatTally, outlets: list[Outlet]) -> None:
        self._seat, self._context, self._tally = seat, context, tally
        self.outlets = outlets
        self._ports: dict[type, str] = {}
        self._routes: dict[str, list[list[Outlet]]] = {}
        self._unsent: tuple[Frame, int] | None = None
        self._pending: list[Outlet] = []
        self._recent: dict[str, deque[Frame]] = {}
        self._unshown: set[str] = set()
        self._show_due: dict[str, float] = {}
        self._taps: list[_Tap] = []

    def attach(self, block: Block, ports: dict[int, str]) -> None:
        """`ports` names the block's output for each edge."""
        self._ports = {kind: port for port, kind in block.outputs.items()}
        self._routes = {port: [] for port in block.outputs}
        for edge, port in ports.items():
            self._routes[port].append([outlet for outlet in self.outlets if outlet.lane.edge == edge])

    def port_of(self, frame: object) -> str | None:
        """None for a score or an event that has no port. Raises if the block may not return `frame`."""
        for kind in type(frame).__mro__:
            if kind in self._ports:
                return self._ports[kind]
        if isinstance(frame, Score | Event):
            return None
        declared = ", ".join(kind.__name__ for kind in self._ports) or "nothing"
        raise RunError(f"it returned a {type(frame).__name__}, but its outputs carry {declared}")

    def emit(self, port: str | None, frame: Frame) -> None:
        if isinstance(frame, Score) and not all(map(_is_pair, frame.metrics.values())):
            raise InputError("each metric of a Score must be a (sum, count) pair")
        size = size_of(frame)
        if size > self._context.run.max_frame_mb * 2**20:
            self._tally.oversized += 1
            return
        self._tally.frames_out += 1
        self._tally.last_sweep, self._tally.last_sample = frame.sweep, frame.sample_index
        if port is not None:
            self._unsent, self._pending = (frame, size), list(map(next_outlet, self._routes[port]))
            self.flush()
            self._keep(port, frame, size)
        if isinstance(frame, Score | Event):
            self._context.post({"is": "gathered", "seat": self._seat}, frame)

    def flush(self) -> None:
        """Send the last frame down each edge that has room for it now."""
        if self._unsent is None:
            return
        frame, size = self._unsent
        full = []
        for outlet in self._pending:
            if outlet.make_room(size):
                outlet.send(frame, size)
            elif outlet.lane.drops:
                outlet.tally.dropped += 1
            else:
                full.append(outlet)
        self._pending = full
        if not full:
            self._unsent = None

    @property
    def full(self) -> list[Outlet]:
        """The outlets that the last frame still waits for."""
        return self._pending

    @property
    def can_flush(self) -> bool:
        return self._unsent is not None and any(each.has_room(self._unsent[1]) for each in self._pending)

    def pass_turn(self, turn: int) -> None:
        """A replica tells the receivers that it has answered its first `turn` frames."""
        for outlet in self.outlets:
            if outlet.turn != turn:
                outlet.turn = turn
                outlet.mark()

    def end(self) -> None:
        for port, frames in self._recent.items():
            for frame in frames:
                self._context.post({"is": "last", "seat": self._seat, "port": port}, frame)
        self._unshown.clear()
        for outlet in self.outlets:
            outlet.ended = True
            outlet.mark()

    def show(self) -> None:
        """Post the newest frame of each port that someone watches, and of the others now and then."""
        now, watched = time.monotonic(), self._context.watched
        for port in list(self._unshown):
            frame = self._recent[port][-1]
            is_watched = any(kind.__name__ in watched for kind in type(frame).__mro__)
            if is_watched or now >= self._show_due.get(port, 0):
                # At random, so that the processes do not all send at the same moment.
                self._show_due[port] = now + UNWATCHED_S * uniform(0.5, 1)
                self._unshown.remove(port)
                self._context.post({"is": "latest", "seat": self._seat, "port": port}, frame)

    def tap(self, request: int, port: str, count: int) -> None:
        """Post the next `count` frames of `port`. A count of 0 ends the tap."""
        self._taps = [tap for tap in self._taps if tap.request != request]
        if count:
            self._taps.append(_Tap(request, port, count))

    def _keep(self, port: str, frame: Frame, size: int) -> None:
        for tap in [tap for tap in self._taps if tap.port == port]:
            self._context.post({"is": "tapped", "request": tap.request}, frame)
            tap.wanted, tap.room = tap.wanted - 1, tap.room - size
            if not tap.wanted or tap.room <= 0:
                self._taps.remove(tap)
        if isinstance(frame, Bursts | Samples | Score | Event):
            return
        is_first = port not in self._recent
        recent = self._recent.setdefault(port, deque(maxlen=KEPT_FRAMES))
        if size * KEPT_FRAMES > KEPT_BYTES:
            recent.clear()
        recent.append(frame)
        self._unshown.add(port)
        if is_first:
            self.show()


def _is_pair(value: object) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2
