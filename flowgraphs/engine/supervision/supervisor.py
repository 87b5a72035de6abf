"""What both runners do with the messages of their blocks."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from queue import SimpleQueue
from typing import Any

from scattermap.blocks import Frame, InputError, RunError
from scattermap.flowgraphs.engine.graph.plan import Plan
from scattermap.flowgraphs.engine.graph.warning_log import WarningLog
from scattermap.flowgraphs.engine.runtime.context import Message
from scattermap.flowgraphs.engine.runtime.job import Role
from scattermap.flowgraphs.engine.supervision.collector import Results
from scattermap.flowgraphs.engine.supervision.deadlock import stuck_seats
from scattermap.flowgraphs.engine.supervision.monitor import Monitor
from scattermap.flowgraphs.engine.supervision.summary import Summary

STARVED_WARNING_S = 3.0
WATCHED_S = 10.0

log = logging.getLogger(__name__)


class Supervisor:
    """One thread calls `run`. Others may call `send`, set `stopping`, and read while they hold `lock`."""

    def __init__(self, plan: Plan, sweeps: int | None) -> None:
        self.sweeps = sweeps
        self.lock = threading.Lock()
        self.monitor = Monitor(plan)
        self.results = Results(plan.layout.seats)
        self.warnings = WarningLog(plan.warnings)
        self.stopping = False
        self.asked_at: dict[str, float] = {}
        """When the newest frame of each type was last asked for."""
        self._limit_reached = False
        self._requests: dict[int, SimpleQueue[Any]] = {}
        self._numbers = count()
        self._named: set[str] = set()
        self._starved_since = self._starvation_due = time.monotonic()

    @property
    def plan(self) -> Plan:
        return self.monitor.plan

    def run(self) -> None:
        """Return once every block has ended, or raise what ended the run. Leaves nothing running."""
        raise NotImplementedError

    def send(self, order: Message) -> None:
        """Pass an order to the process of `order["seat"]`."""
        raise NotImplementedError

    def stuck_block(self) -> str | None:
        """A block that holds up a stop, and that this runner has no way to end."""
        return None

    def portable(self, role: Role) -> Role:
        """`role` in the form in which this runner's processes can take it."""
        return role

    @contextmanager
    def request(self) -> Iterator[tuple[int, SimpleQueue[Any]]]:
        """A number to put in orders, and the queue that their replies or tapped frames come to."""
        number = next(self._numbers)
        self._requests[number] = SimpleQueue()
        try:
            yield number, self._requests[number]
        finally:
            del self._requests[number]

    def state(self) -> Message:
        """What every process should know."""
        recently = time.monotonic() - WATCHED_S
        return {
            "going": self.monitor.began is not None,
            "stopping": self.stopping,
            "limit_reached": self._limit_reached,
            "watched": sorted(kind for kind, at in self.asked_at.copy().items() if at > recently),
            "pace": self.plan.run.pace,
        }

    def receive(self, message: Message, frame: Frame | None = None) -> None:
        subject = message["is"]
        if subject == "failure":
            raise (InputError if message["bad_input"] else RunError)(message["text"])
        if subject == "log":
            if message["text"] not in self.warnings.texts:
                logging.getLogger(message["name"]).log(message["level"], "%s", message["text"])
        elif subject in ("reply", "tapped"):
            if answers := self._requests.get(message["request"]):
                answers.put(frame or message)
        elif subject == "report":
            self._note_report(message)
        elif frame is not None:
            with self.lock:
                if subject == "gathered":
                    self.results.gather(message["seat"], frame)
                else:
                    self.results.keep(message["seat"], message["port"], frame)

    def review(self) -> None:
        """Undo a standstill, and name a starved input."""
        monitor = self.monitor
        if not monitor.ready:
            return
        stuck = stuck_seats(self.plan.layout.lanes, monitor.seats, monitor.outlets, monitor.inlets)
        if stuck:
            self._nudge(stuck)
        if time.monotonic() >= self._starvation_due:
            self._starvation_due = time.monotonic() + 1
            self._name_starved()

    def status(self) -> dict[str, Any]:
        with self.lock:
            return self.monitor.status(self.results.scores()) | {"warnings": list(self.warnings.texts)}

    def summary(self) -> Summary:
        self.monitor.ended = self.monitor.ended or time.monotonic()
        results = self.results
        events = sorted(results.events, key=lambda event: event.sweep)
        return Summary(self.status(), results.scores(), list(results.history), events, results.last_frames())

    def _note_report(self, report: Message) -> None:
        with self.lock:
            self.monitor.update(report)
            self._limit_reached |= report["state"]["limit_reached"]
            if self.monitor.began is None and self.monitor.ready:
                self.monitor.began = time.monotonic()
            if self.monitor.ended is None and self.monitor.done:
                self.monitor.ended = time.monotonic()

    def _nudge(self, stuck: list[str]) -> None:
        seats = self.monitor.seats
        yielding = [seat for seat in stuck if seats[seat]["needs"].get("yields")]
        if not yielding:
            raise RunError(
                f"the blocks {', '.join(stuck)} wait for each other with full queues; "
                "give an edge between them more frames, or let it drop"
            )
        self.send({"do": "nudge", "seat": yielding[0], "steps": seats[yielding[0]]["steps"]})

    def _name_starved(self) -> None:
        """Only the first is named, as the inputs behind it starve because it does. A slow feeder is not."""
        plan, monitor, now = self.plan, self.monitor, time.monotonic()
        starved = [
            edge
            for name, block in plan.blocks.items()
            for edge in plan.edges
            if edge.target == name
            and edge.input not in block.feedback
            and edge.input in monitor.starved(name)
        ]
        if not starved or monitor.has_work(starved[0].source):
            self._starved_since = now
        elif now - self._starved_since >= STARVED_WARNING_S and starved[0].end not in self._named:
            self._named.add(starved[0].end)
            log.warning("%s is starved: nothing comes from %s", starved[0].end, starved[0].start)
