"""What the supervisor and its workers tell each other."""

from typing import Any, NamedTuple, Self, TypeAlias

from scattermap.blocks import Block, Frame, System
from scattermap.blocks.core.packing import Message
from scattermap.flowgraphs.engine.graph.placement import Link
from scattermap.flowgraphs.engine.graph.plan import Plan, build
from scattermap.flowgraphs.engine.graph.tables import BlockSpec


class Role(Message):
    """A block, with the port at its end of each edge. Edges go by their number."""

    name: str
    type: Any
    params: dict[str, Any]
    inputs: dict[int, str]
    outputs: dict[int, str]
    replicated: bool
    behind_stream: bool
    connected: list[str]
    live_input: bool
    reader_keeps_up: bool

    @classmethod
    def of(cls, plan: Plan, name: str) -> Self:
        spec, block, edges = plan.graph.blocks[name], plan.blocks[name], list(enumerate(plan.edges))
        inputs = {number: edge.input for number, edge in edges if edge.target == name}
        outputs = {number: edge.output for number, edge in edges if edge.source == name}
        replicated, behind = len(plan.layout.instances_of(name)) > 1, name in plan.layout.behind_stream
        told = list(block.connected), block.live_input, block.reader_keeps_up
        return cls(name, spec.type, spec.params, inputs, outputs, replicated, behind, *told)

    def build(self, system: System) -> Block:
        block = build(self.name, BlockSpec(self.type, self.params), system)
        block.connected = set(self.connected)
        block.live_input, block.reader_keeps_up = self.live_input, self.reader_keeps_up
        return block


class RunState(Message):
    """What every process should know. Sources produce once the run is `going`."""

    pace: float = 0.0
    going: bool = False
    stopping: bool = False
    limit_reached: bool = False
    watched: list[str] | None = None
    """The frame types that someone has lately asked the supervisor for."""


class Order(Message):
    """For one instance of a block."""

    instance: str


class Unblock(Order):
    """Nothing more can come to the instance, unless it has moved since it reported these `steps`."""

    steps: int


class Tap(Order):
    """Send copies of the next `count` frames of `port`. A count of 0 ends the tap."""

    request: int
    port: str
    count: int


Alteration: TypeAlias = dict[str, Any] | Role
"""Parameters to change, or the role to swap the block for."""


class Alter(Order):
    request: int
    change: Alteration


class Change(NamedTuple):
    """From where a change holds."""

    sweep: int
    """The first sweep that is handled wholly in the new way."""
    frame: int
    """How many frames the block had sent when it accepted the change."""


class Answer(Message):
    """A tapped frame, the numbers of a Change, or the reason for a refusal."""

    request: int
    value: Any


class Output(Message):
    """A score or an event, or else a recent frame of `port`."""

    instance: str
    port: str | None
    frame: Frame


class Wait(Message):
    """The links on which an instance needs a frame or room. One that `yields` can go on without."""

    frames: list[int]
    room: list[int]
    yields: bool = False


class NodeReport(Message):
    counts: dict[str, Any]
    counters: dict[str, int]
    pid: int | None = None
    steps: int = 0
    done: bool = False
    wait: Wait | None = None


class LinkReport(Message):
    """One end of a link: how far it has got, and how many frames it knows to be handled or lost."""

    sequence: int = 0
    turn: int = 0
    ended: bool = False
    settled: int = 0
    missing: int = 0
    """Dropped by the sender, or lost on the way to the receiver."""


class Report(Message):
    """The state of a process at one instant."""

    state: RunState
    nodes: dict[str, NodeReport]
    outlets: dict[int, LinkReport]
    inlets: dict[int, LinkReport]


class Job(Message):
    """What one process is to run: its roles by instance, in the order of flow."""

    system: dict[str, Any]
    run: dict[str, Any]
    sweeps: int | None
    roles: dict[str, Role]
    links: list[Link]
    last: Report | None = None
    """The counts to go on from, in case the whole host was restarted."""

    @classmethod
    def of(cls, plan: Plan, process: str | None, sweeps: int | None) -> Self:
        """The job of `process`, or of all."""
        own = (each for each in plan.layout.instances.values() if process in (None, each.process))
        roles = {each.name: Role.of(plan, each.block) for each in own}
        links = [link for link in plan.layout.links if link.sender in roles or link.receiver in roles]
        return cls(plan.graph.system, plan.graph.run, sweeps, roles, links)


class Log(Message):
    logger: str
    level: int
    text: str


class Failure(Message):
    bad_input: bool
    text: str
    traceback: str
