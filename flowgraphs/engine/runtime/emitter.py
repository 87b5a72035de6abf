"""Takes the frames that a block returns to its edges, and copies to whoever watches."""

from collections import deque
from operator import attrgetter
from random import uniform
from time import monotonic

from scattermap.blocks import Bursts, Event, Frame, Samples, Score
from scattermap.blocks.core.wire import size_of
from scattermap.flowgraphs.engine.runtime.context import Context
from scattermap.flowgraphs.engine.runtime.counts import NodeCounts
from scattermap.flowgraphs.engine.runtime.links import Outlet
from scattermap.flowgraphs.engine.runtime.messages import Answer, Output, Tap

# A few frames are kept for each port, so that a summary can offer frames of one sweep.
KEPT_FRAMES, KEPT_BYTES = 4, 2**24
MAX_TAP_BYTES = 2**28
# A frame that nobody has asked for is sent this seldom, as sending it costs the loop time.
UNWATCHED_S = 3.0

_sent = attrgetter("counts.frames")


class Emitter:
    def __init__(self, name: str, context: Context, counts: NodeCounts, outlets: list[Outlet]) -> None:
        self._name, self._context, self._counts, self.outlets = name, context, counts, outlets
        self.full: list[Outlet] = []
        """The outlets that the last frame still waits for."""
        self._waiting_since = 0.0
        self._recent: dict[str, deque[Frame]] = {}
        self._unshown: set[str] = set()
        self._show_due: dict[str, float] = {}
        self._taps: dict[int, tuple[str, int, int]] = {}

    def route(self, ports: dict[int, str]) -> None:
        """`ports` names the block's output for each edge."""
        self._routes: dict[str | None, list[list[Outlet]]] = {}
        for edge, port in ports.items():
            replicas = [each for each in self.outlets if each.link.edge == edge]
            self._routes.setdefault(port, []).append(replicas)

    def emit(self, port: str | None, frame: Frame) -> None:
        counts, size = self._counts, size_of(frame)
        if size > self._context.run.max_frame_mb * 2**20:
            counts.oversized += 1
            return
        counts.frames_out += 1
        counts.last_sweep, counts.last_sample = frame.sweep, frame.sample_index
        self._unsent = frame, size
        # Frames are dealt to the replicas behind an edge in turn.
        self.full = [min(each, key=_sent) if each[1:] else each[0] for each in self._routes.get(port, ())]
        self.flush()
        for request, (tapped, count, room) in self._taps.items():
            if tapped == port and count and room > 0:
                self._context.post(Answer(request, frame))
                self._taps[request] = tapped, count - 1, room - size
        if isinstance(frame, (Score, Event)):
            counts.reported += 1
            self._context.post(Output(self._name, None, frame))
        self.keep(port, frame)

    def can_flush(self) -> bool:
        return any(each.has_room(self._unsent[1]) for each in self.full)

    def flush(self) -> None:
        """Send the last frame down each edge that has room for it now."""
        (frame, size), outlets, self.full = self._unsent, self.full, []
        for outlet in outlets:
            if outlet.has_room(size):
                outlet.send(frame, size)
            elif outlet.link.drops:
                outlet.counts.missing += 1
            else:
                self.full.append(outlet)
        if self.full or self._waiting_since:
            self._book_wait()

    def mark(self, turn: int | None = None, ended: bool = False) -> None:
        """Tell the receivers that a replica has answered `turn` frames, or that no frame follows."""
        for outlet in self.outlets:
            outlet.turn, outlet.ended = turn or outlet.turn, ended
            outlet.mark()

    def end(self) -> None:
        for port, frames in self._recent.items():
            for frame in frames:
                self._context.post(Output(self._name, port, frame))
        self._unshown.clear()
        self.mark(ended=True)

    def tap(self, order: Tap) -> None:
        self._taps = {request: tap for request, tap in self._taps.items() if request != order.request}
        if order.count:
            self._taps[order.request] = order.port, order.count, MAX_TAP_BYTES

    def keep(self, port: str | None, frame: Frame) -> None:
        """Hold on to `frame` for the watchers and the summary."""
        if port is not None and not isinstance(frame, (Bursts, Samples, Score, Event)):
            is_first = port not in self._recent
            recent = self._recent.setdefault(port, deque(maxlen=KEPT_FRAMES))
            if size_of(frame) * KEPT_FRAMES > KEPT_BYTES:
                recent.clear()
            recent.append(frame)
            self._unshown.add(port)
            if is_first:
                self.show()

    def show(self) -> None:
        """Post the newest frame of each port that someone watches, and of the others now and then."""
        self._book_wait()
        now, watched = monotonic(), self._context.state.watched or ()
        for port in list(self._unshown):
            frame = self._recent[port][-1]
            is_watched = any(kind.__name__ in watched for kind in type(frame).__mro__)
            if is_watched or now >= self._show_due.get(port, 0):
                # At random, so that the processes do not all send at the same moment.
                self._show_due[port] = now + UNWATCHED_S * uniform(0.5, 1)
                self._unshown.remove(port)
                self._context.post(Output(self._name, port, frame))

    def _book_wait(self) -> None:
        now = monotonic()
        self._counts.waiting_output_s += now - (self._waiting_since or now)
        self._waiting_since = now if self.full else 0.0
