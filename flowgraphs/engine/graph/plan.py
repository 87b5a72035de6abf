"""A flowgraph that has passed every check."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from scattermap.blocks import Block, Frame, InputError, Source, System, catalog
from scattermap.blocks.core.errors import refusal
from scattermap.blocks.core.warning_log import WarningLog
from scattermap.flowgraphs.engine.graph import wiring
from scattermap.flowgraphs.engine.graph.description import Description
from scattermap.flowgraphs.engine.graph.placement import Layout, make_layout
from scattermap.flowgraphs.engine.graph.tables import BlockSpec, Edge, Placement, RunSettings

AnyGraph = TypeVar("AnyGraph", bound=Description)


@dataclass(frozen=True)
class Plan(Generic[AnyGraph]):
    graph: AnyGraph
    """A copy of the graph, in which every edge has followed its swapped blocks."""
    system: System
    run: RunSettings
    blocks: dict[str, Block]
    """Unstarted, in the order of flow."""
    layout: Layout
    warnings: list[str]
    """What was logged during the check."""

    @property
    def edges(self) -> list[Edge]:
        return self.graph.edges

    def carried(self, edge: Edge) -> type[Frame]:
        """The edge's frame type; `Frame` if a swap during the run has left it without a sender."""
        return self.blocks[edge.source].outputs.get(edge.output, Frame)

    @property
    def informed(self) -> bool:
        """Some block passes on frames after it has seen the emulator's truth."""
        senders = {edge.source for edge in self.edges if self.blocks[edge.target].outputs}
        return any(self.carried(edge).is_truth and edge.target in senders for edge in self.edges)


def make_plan(graph: AnyGraph, built: Mapping[str, Block] | None = None) -> Plan[AnyGraph]:
    """`built` holds blocks that need not be built again."""
    log = WarningLog()
    with log.gathering(graph.modules):
        return _plan(graph.copy(), built or {}, log.texts)


def _plan(graph: AnyGraph, built: Mapping[str, Block], warnings: list[str]) -> Plan[AnyGraph]:
    graph.system = implied_system(graph)
    system = System.parse(graph.system, "system")
    run = RunSettings.parse(graph.run, "run")
    _ = system.sounding  # Bad pilots are refused now, not by the first block that uses them.
    blocks = {name: built.get(name) or build(name, spec, system) for name, spec in graph.blocks.items()}
    graph.edges, idle = wiring.follow_swaps(blocks, graph.edges)
    for name in idle:
        graph.remove(name)
        del blocks[name]
    wiring.check_edges(blocks, graph.edges)
    if not any(isinstance(block, Source) for block in blocks.values()):
        raise InputError(f"{graph.path or 'the flowgraph'}: has no source")
    blocks = {name: blocks[name] for name in wiring.flow_order(blocks, graph.edges)}
    wiring.tell_blocks(blocks, graph.edges)
    return Plan(graph, system, run, blocks, make_layout(graph, blocks), warnings)


def implied_system(graph: Description) -> dict[str, Any]:
    """The [system] table, with what the blocks' files imply."""
    table = graph.system
    for name, spec in graph.blocks.items():
        kind = catalog.find_block(spec.type)
        with _refusing(name, spec):
            table = table | kind.implied_system(kind.Params.parse(spec.params, name), table)
    return table


def build(name: str, spec: BlockSpec, system: System) -> Block:
    with _refusing(name, spec):
        block = catalog.find_block(spec.type)(system, **spec.params)
    wiring.check_ports(name, block)
    return block


@contextmanager
def _refusing(name: str, spec: BlockSpec) -> Iterator[None]:
    declared = catalog.find_block(spec.type).Params.model_fields
    for key in spec.params.keys() & Placement.model_fields.keys() - declared.keys():
        raise InputError(f"{name}.{key}: unknown key; did you mean 'place.{name}.{key}'?")
    try:
        yield
    except Exception as error:
        raise refusal(name, error, declared) from error
