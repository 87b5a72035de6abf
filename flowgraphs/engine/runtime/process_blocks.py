"""The blocks that share a process."""

import logging
import os
import time
from collections.abc import Mapping
from functools import partial
from math import inf
from random import uniform

from scattermap.blocks import Block, InputError, RunError
from scattermap.flowgraphs.engine.runtime.changes import make_change
from scattermap.flowgraphs.engine.runtime.context import Context, Message
from scattermap.flowgraphs.engine.runtime.counts import Ledger, ReceiverTally, SeatTally, SenderTally
from scattermap.flowgraphs.engine.runtime.job import Job
from scattermap.flowgraphs.engine.runtime.links import Inlet, Intake, Outlet
from scattermap.flowgraphs.engine.runtime.node import Node

REPORT_S = 0.25
# A group that has gone quiet reports early, as it may be part of a standstill.
QUIET_S = 0.06


class Group:
    """Lanes within the group are joined here. Those that leave it are for the caller to connect."""

    def __init__(
        self,
        job: Job,
        blocks: Mapping[str, Block],
        context: Context,
        ledger: Ledger,
        counts: Message | None = None,
    ) -> None:
        """`counts` are the last that the supervisor heard from this group's predecessor."""
        self.context = context
        known = counts or {"seats": {}, "outlets": {}, "inlets": {}}
        self.outlets: dict[int, Outlet] = {}
        self.inlets: dict[int, Inlet] = {}
        for lane in job.lanes:
            number = lane.number
            if lane.sender in blocks:
                self.outlets[number] = Outlet(lane, ledger.take(SenderTally, known["outlets"].get(number)))
            if lane.receiver in blocks:
                self.inlets[number] = Inlet(lane, ledger.take(ReceiverTally, known["inlets"].get(number)))
            if lane.sender in blocks and lane.receiver in blocks:
                self.outlets[number].link = self.inlets[number]
                self.inlets[number].acknowledge = self.outlets[number].acknowledge
        self.nodes: dict[str, Node] = {}
        for seat, role in job.roles.items():
            inlets = [inlet for inlet in self.inlets.values() if inlet.lane.receiver == seat]
            intakes = [Intake([each for each in inlets if each.lane.edge == edge]) for edge in role.inputs]
            outlets = [outlet for outlet in self.outlets.values() if outlet.lane.sender == seat]
            tally = ledger.take(SeatTally, known["seats"].get(seat))
            self.nodes[seat] = Node(seat, role, blocks[seat], context, tally, intakes, outlets)
        # Later blocks go first, which keeps the queues short.
        self._receivers = [node for node in reversed(self.nodes.values()) if not node.is_source]
        self._sources = [node for node in self.nodes.values() if node.is_source]
        self._obeyed: dict[str, int] = {}
        self._report_due = 0.0
        self._quiet_due = inf

    @property
    def done(self) -> bool:
        return all(node.done for node in self.nodes.values())

    @property
    def is_blocked(self) -> bool:
        return any(node.emitter.full for node in self.nodes.values())

    def step(self) -> bool:
        """Do one piece of work. False if there is none."""
        moved = self._step()
        if moved:
            self._quiet_due = time.monotonic() + QUIET_S
        return moved

    @property
    def report_due(self) -> float:
        return min(self._report_due, self._quiet_due)

    def _step(self) -> bool:
        for node in self._receivers:
            if node.step():
                return True
        for _ in range(len(self._sources)):
            self._sources.append(self._sources.pop(0))
            if self._sources[-1].step():
                return True
        return False

    def idle_s(self) -> float:
        """How long the group may sleep if nothing comes."""
        times = [due for node in self._sources if (due := node.wakes_at) is not None]
        return max(min([self.report_due, *times]) - time.monotonic(), 0)

    def obey(self, order: Message) -> None:
        context = self.context
        if order["do"] == "state":
            context.going |= order["going"]
            context.stopping |= order["stopping"]
            context.limit_reached |= order["limit_reached"]
            context.watched = order["watched"]
            if order["pace"] != context.run.pace:
                context.run = context.run.model_copy(update={"pace": order["pace"]})
                for node in self._sources:
                    node.pacer.due = 0
            return
        node = self.nodes[order["seat"]]
        if order["do"] == "nudge":
            node.nudged_at = order["steps"]
        elif order["do"] == "tap":
            node.emitter.tap(order["request"], order["port"], order["count"])
        elif order["request"] > self._obeyed.get(node.seat, -1):
            self._obeyed[node.seat] = order["request"]
            node.changes.append(partial(make_change, node, order))

    def report(self) -> None:
        """Post the state of every node and lane, as it is at one instant."""
        context = self.context
        self._report_due, self._quiet_due = time.monotonic() + REPORT_S * uniform(0.8, 1), inf
        for node in self.nodes.values():
            node.emitter.show()
        state = {name: getattr(context, name) for name in ("going", "stopping", "limit_reached", "watched")}
        context.post(
            {
                "is": "report",
                "pid": os.getpid(),
                "state": state | {"pace": context.run.pace},
                "seats": {seat: node.report() for seat, node in self.nodes.items()},
                "outlets": {number: outlet.report() for number, outlet in self.outlets.items()},
                "inlets": {number: inlet.report() for number, inlet in self.inlets.items()},
            }
        )

    def close(self) -> None:
        """Close what is still open after a failure. The first error is the one to report."""
        for node in self.nodes.values():
            try:
                node.close()
            except (InputError, RunError) as error:
                logging.getLogger(__name__).warning("%s", error)
