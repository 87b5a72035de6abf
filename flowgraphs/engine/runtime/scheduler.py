"""Gives turns to the blocks that share a process."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from math import inf
from random import uniform
from time import monotonic
from typing import Protocol

from scattermap.blocks import Block, Frame, InputError, RunError
from scattermap.blocks.core.packing import Message
from scattermap.flowgraphs.engine.graph.placement import Link
from scattermap.flowgraphs.engine.runtime.context import Context
from scattermap.flowgraphs.engine.runtime.counts import LinkCounts, NodeCounts
from scattermap.flowgraphs.engine.runtime.driver import Driver
from scattermap.flowgraphs.engine.runtime.links import Inlet, LocalOutlet, Outlet
from scattermap.flowgraphs.engine.runtime.messages import Alter, Job, Report, RunState, Tap, Unblock
from scattermap.flowgraphs.engine.runtime.node import Node

# Often enough for a display.
REPORT_S = 0.25
# A process that has gone quiet reports early, as it may be part of a deadlock.
QUIET_S = 0.06


class RemoteLinks(Protocol):
    """Makes this process's end of each link whose other end is elsewhere."""

    def outlet(self, link: Link, counts: LinkCounts) -> Outlet: ...

    def inlet(self, link: Link, counts: LinkCounts, kind: type[Frame]) -> Inlet: ...


class Scheduler:
    def __init__(self, job: Job, blocks: Mapping[str, Block], context: Context, remote: RemoteLinks | None):
        self.context, file, last = context, context.counts, job.last
        self._outlets: dict[int, Outlet] = {}
        self._inlets: dict[int, Inlet] = {}
        for link in job.links:
            number = link.number
            sent, taken = (file.take(LinkCounts, each) for each in _known(last, number))
            if remote and link.sender not in blocks:
                kind = blocks[link.receiver].inputs[job.roles[link.receiver].inputs[link.edge]]
                self._inlets[number] = remote.inlet(link, taken, kind)
            elif remote and link.receiver not in blocks:
                self._outlets[number] = remote.outlet(link, sent)
            else:
                self._inlets[number] = Inlet(link, taken)
                self._outlets[number] = LocalOutlet(self._inlets[number], sent)
        self.nodes: dict[str, Node] = {}
        for name, role in job.roles.items():
            inlets = [each for each in self._inlets.values() if each.link.receiver == name]
            outlets = [each for each in self._outlets.values() if each.link.sender == name]
            counts = file.take(NodeCounts, last.nodes[name].counts if last else {})
            self.nodes[name] = Node(Driver(name, role, blocks[name], context, counts), inlets, outlets)
        # Later blocks go first, which keeps the queues short. Sources come last, and take turns.
        self._sources = [node for node in self.nodes.values() if node.source]
        self._order = [node for node in reversed(self.nodes.values()) if not node.source] + self._sources
        self._report_due, self._quiet_due = 0.0, inf

    @property
    def done(self) -> bool:
        return all(node.done for node in self.nodes.values())

    @property
    def is_report_due(self) -> bool:
        return monotonic() >= min(self._report_due, self._quiet_due)

    def step(self) -> bool:
        """Do one piece of work. False if there is none."""
        for node in self._order:
            if node.step():
                if node.source and node is not self._order[-1]:
                    self._order.append(self._order.pop(self._order.index(node)))
                self._quiet_due = monotonic() + QUIET_S
                return True
        return False

    def idle_s(self) -> float:
        """How long the process may sleep if nothing comes."""
        times = [due for node in self._sources if (due := node.wakes_at) is not None]
        return max(min(self._report_due, self._quiet_due, *times) - monotonic(), 0)

    def obey(self, order: Message) -> None:
        match order:
            case RunState():
                before = self.context.state
                self.context.state = replace(order, limit_reached=order.limit_reached or before.limit_reached)
                for node in self._sources if order.pace != before.pace else ():
                    node.pacer.due = 0
            case Unblock():
                self.nodes[order.instance].unblocked_at = order.steps
            case Tap():
                self.nodes[order.instance].emitter.tap(order)
            case Alter():
                self.nodes[order.instance].changes.waiting.append(order)

    def report(self) -> None:
        """Post the state of every node and link, as it is at one instant."""
        self._report_due, self._quiet_due = monotonic() + REPORT_S * uniform(0.8, 1), inf
        for outlet in self._outlets.values():
            outlet.refresh()
        for node in self.nodes.values():
            node.emitter.show()
        # The links come first: a node's report may read acknowledgements, which they then do not show yet.
        outlets = {number: each.report() for number, each in self._outlets.items()}
        inlets = {number: each.report() for number, each in self._inlets.items()}
        nodes = {name: node.report() for name, node in self.nodes.items()}
        self.context.post(Report(self.context.state, nodes, outlets, inlets))

    def close(self) -> None:
        """Close what is still open after a failure. The first error is the one to report."""
        for node in self.nodes.values():
            try:
                node.close()
            except (InputError, RunError) as error:
                logging.getLogger(__name__).warning("%s", error)


def _known(last: Report | None, link: int) -> list[dict[str, int]]:
    """The counts to start from, at the sender and at the receiver. Either may have reported last."""
    if last is None:
        return [{}, {}]
    outlet, inlet = last.outlets[link], last.inlets[link]
    sent = {"frames": max(outlet.sequence, inlet.sequence), "missing": outlet.missing}
    return [sent, {"frames": inlet.settled, "missing": inlet.missing}]
