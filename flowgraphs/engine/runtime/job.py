"""What one process is asked to run."""

from collections.abc import Collection
from typing import Any, NamedTuple, Self

from scattermap.blocks import Block, System
from scattermap.flowgraphs.engine.graph.placement import Lane
from scattermap.flowgraphs.engine.graph.plan import Plan, build
from scattermap.flowgraphs.engine.graph.tables import BlockSpec


class Role(NamedTuple):
    """A block, with the port at its end of each edge. Edges go by their number."""

    name: str
    type: Any
    params: dict[str, Any]
    inputs: dict[int, str]
    outputs: dict[int, str]
    replicated: bool
    live_input: bool

    @classmethod
    def of(cls, plan: Plan, name: str) -> Self:
        spec, edges = plan.graph.blocks[name], list(enumerate(plan.edges))
        inputs = {number: edge.input for number, edge in edges if edge.target == name}
        outputs = {number: edge.output for number, edge in edges if edge.source == name}
        replicated = len(plan.layout.seats_of(name)) > 1
        return cls(name, spec.type, spec.params, inputs, outputs, replicated, plan.blocks[name].live_input)

    def build(self, system: System) -> Block:
        block = build(self.name, BlockSpec(self.type, self.params), system)
        block.connected = {*self.inputs.values(), *self.outputs.values()}
        block.live_input = self.live_input
        return block


class Job(NamedTuple):
    system: dict[str, Any]
    run: dict[str, Any]
    sweeps: int | None
    roles: dict[str, Role]
    """By seat, in the order of flow."""
    lanes: list[Lane]

    @classmethod
    def of(cls, plan: Plan, seats: Collection[str], sweeps: int | None) -> Self:
        roles = {name: Role.of(plan, seat.block) for name, seat in plan.layout.seats.items() if name in seats}
        lanes = [lane for lane in plan.layout.lanes if lane.sender in roles or lane.receiver in roles]
        return cls(plan.graph.system, plan.graph.run, sweeps, roles, lanes)

    @classmethod
    def restore(cls, unpacked: list[Any]) -> Self:
        """From the nested lists that msgpack makes of it."""
        system, run, sweeps, roles, lanes = unpacked
        roles = {seat: Role(*role) for seat, role in roles.items()}
        return cls(system, run, sweeps, roles, [Lane(*lane) for lane in lanes])
