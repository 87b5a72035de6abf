"""What both runners do with the messages of their blocks."""

import logging
import threading
from abc import ABC, abstractmethod
from collections import deque
from itertools import count
from queue import SimpleQueue
from time import monotonic
from typing import Any
from weakref import WeakValueDictionary

from scattermap.blocks import InputError, RunError
from scattermap.blocks.core.packing import Message
from scattermap.blocks.core.warning_log import WarningLog
from scattermap.flowgraphs.engine.graph.plan import Plan
from scattermap.flowgraphs.engine.runtime import messages
from scattermap.flowgraphs.engine.runtime.watchdog import DrainWatchdog
from scattermap.flowgraphs.engine.supervision.collector import Collector
from scattermap.flowgraphs.engine.supervision.deadlock import deadlocked
from scattermap.flowgraphs.engine.supervision.monitor import Monitor
from scattermap.flowgraphs.engine.supervision.summary import Summary

# The longest that an order or a dead worker goes unnoticed, and how long a request for frames holds.
TICK_S = 0.05
WATCHED_S = 10.0


class WorkerTraceback(Exception):
    """Stands as the cause of an error that a block raised in another process."""


class Supervisor(ABC):
    """One thread calls `run`. Others may add `orders`, set `stopping`, and read while they hold `lock`."""

    def __init__(self, plan: Plan, sweeps: int | None) -> None:
        self.sweeps, self.stopping = sweeps, False
        self.lock = threading.Lock()
        self.monitor, self.collector = Monitor(plan), Collector(plan.layout.instances)
        self.asked_at: dict[str, float] = {}
        """When the newest frame of each type was last asked for."""
        self._warnings, self._drain = WarningLog(plan.warnings), DrainWatchdog(plan.run.drain_s)
        self.orders: deque[messages.Order] = deque()
        self._requests = WeakValueDictionary[int, SimpleQueue[Any]]()
        self._numbers = count()
        self._limit_reached = False

    @property
    def plan(self) -> Plan:
        return self.monitor.plan

    def run(self) -> Summary:
        """Return once every block has ended, or raise what ended the run. Leaves nothing running."""
        with self._warnings.gathering(self.plan.graph.modules):
            self._run_blocks()
        self.monitor.ended = self.monitor.ended or monotonic()
        status, kept = self.status(), self.collector
        events = sorted(kept.events, key=lambda event: event.sweep)
        return Summary(status, kept.scores(), list(kept.history), events, kept.last_frames())

    @abstractmethod
    def _run_blocks(self) -> None: ...

    def stuck_block(self) -> str | None:
        """A block that holds up a stop, and that this runner has no way to end."""
        return None

    def portable(self, role: messages.Role) -> messages.Role:
        """`role` in the form in which this runner's processes can take it."""
        return role

    def request(self) -> tuple[int, SimpleQueue[Any]]:
        """A number to put in orders, and the queue that their answers come to for as long as it is held."""
        answers = self._requests[number := next(self._numbers)] = SimpleQueue[Any]()
        return number, answers

    def status(self) -> dict[str, Any]:
        with self.lock:
            return self.monitor.status(self.collector.scores(), self._warnings.texts)

    def _state(self) -> messages.RunState:
        watched = sorted(kind for kind, at in self.asked_at.copy().items() if at > monotonic() - WATCHED_S)
        going = bool(self.monitor.began)
        return messages.RunState(self.plan.run.pace, going, self.stopping, self._limit_reached, watched)

    def _is_drain_overdue(self, work_s: int) -> bool:
        counts = (node.counts for node in self.monitor.run.nodes.values())
        moved = sum(each["frames_in"] + each["frames_out"] + each["ended"] for each in counts)
        return self._drain.is_overdue(moved + work_s)

    def _receive(self, message: Message) -> None:
        match message:
            case messages.Failure(bad_input, text, traceback):
                raise (InputError if bad_input else RunError)(text) from WorkerTraceback(f"\n{traceback}")
            case messages.Log(logger, level, text) if text not in self._warnings.texts:
                logging.getLogger(logger).log(level, "%s", text)
            case messages.Answer(request, value) if answers := self._requests.get(request):
                answers.put(value)
            case messages.Output():
                with self.lock:
                    self.collector.add(message)
            case messages.Report():
                self._limit_reached |= message.state.limit_reached
                with self.lock:
                    self.monitor.update(message, self.collector.heard)

    def _review(self) -> None:
        """Undo a deadlock, and name a starved input."""
        nodes = self.monitor.run.nodes
        if self.monitor.began and (stuck := deadlocked(self.plan.layout.links, self.monitor.run)):
            yielding = [name for name in stuck if (wait := nodes[name].wait) and wait.yields]
            if not yielding:
                raise RunError(
                    f"the blocks {', '.join(stuck)} wait for each other with full queues; "
                    "give an edge between them more frames, or let it drop"
                )
            self.orders.append(messages.Unblock(yielding[0], nodes[yielding[0]].steps))
        if edge := self.monitor.newly_starved():
            logging.getLogger(__name__).info("%s is starved: nothing comes from %s", edge.end, edge.start)
