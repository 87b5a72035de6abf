"""Checks the edges of a graph against the ports of its blocks."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from scattermap.blocks import Block, Frame, InputError, Source
from scattermap.blocks.core.errors import suggest
from scattermap.flowgraphs.engine.graph.tables import Edge


def check_ports(name: str, block: Block) -> None:
    """A block's own declarations must make sense before its edges can."""
    for side, ports in (("inputs", block.inputs), ("outputs", block.outputs)):
        if not isinstance(ports, Mapping) or not all(
            isinstance(kind, type) and issubclass(kind, Frame) for kind in ports.values()
        ):
            raise InputError(f"{name}: {side} must map port names to frame types")
        if len(set(ports.values())) < len(ports):
            raise InputError(f"{name}: two {side} have the same frame type")
    if not block.inputs and not isinstance(block, Source):
        raise InputError(f"{name}: has no inputs and is not a Source")


def follow_swaps(blocks: Mapping[str, Block], edges: list[Edge]) -> tuple[list[Edge], set[str]]:
    """Edges moved to the ports of swapped blocks, and the sinks that a swap left without their truth."""
    moved = [(edge, _follow(blocks, edge) if edge.loose else edge) for edge in edges]
    idle = {
        edge.target
        for edge, new in moved
        if new is None and _needs_truth(blocks[edge.target], edge.input)
        if not any(other.source == edge.target or (kept and kept.end == edge.end) for other, kept in moved)
    }
    stated = {edge.end for edge in edges if not edge.loose}
    followed = [
        new
        for edge, new in moved
        if new and new.target not in idle
        if not edge.loose or new.end not in stated or blocks[new.target].inputs.get(new.input) is Frame
    ]
    swapped = {name for edge in edges if edge.loose for name in (edge.source, edge.target)} - idle
    return [*dict.fromkeys(followed), *_truth_edges(blocks, swapped, followed)], idle


def _truth_edges(blocks: Mapping[str, Block], swapped: set[str], edges: list[Edge]) -> Iterator[Edge]:
    """An informed block that is swapped in gets the truth that it needs, if one output alone has that."""
    fed = {edge.end for edge in edges}
    for name, block in blocks.items():
        for port, kind in block.inputs.items():
            if name in swapped and _needs_truth(block, port) and f"{name}.{port}" not in fed:
                offers = list(_senders(blocks, kind))
                if len(offers) == 1:
                    yield Edge.between(offers[0], f"{name}.{port}")


def check_edges(blocks: Mapping[str, Block], edges: list[Edge]) -> None:
    fed: dict[str, Edge] = {}
    for edge in edges:
        sent = _port(blocks, edge, edge.source, edge.output, "output")
        taken = _port(blocks, edge, edge.target, edge.input, "input")
        if not issubclass(sent, taken):
            raise InputError(
                f"edge '{edge}': {edge.start} sends {sent.__name__}, but {edge.end} takes {taken.__name__}"
            )
        if sent.is_truth and not blocks[edge.target].informed:
            raise InputError(f"edge '{edge}': only a block marked informed may see the emulator's truth")
        if fed.setdefault(edge.end, edge) is not edge and taken is not Frame:
            raise InputError(f"{edge.end}: is fed by both {fed[edge.end].start} and {edge.start}")
    for name, block in blocks.items():
        for port, kind in block.inputs.items():
            if port not in block.optional and f"{name}.{port}" not in fed:
                offers = [each for each in _senders(blocks, kind) if not each.startswith(f"{name}.")]
                hint = f"; {offers[0]} sends that" if offers else ""
                raise InputError(f"{name}.{port}: this input takes {kind.__name__} and is not wired{hint}")


def flow_order(blocks: Mapping[str, Block], edges: list[Edge]) -> list[str]:
    """Each block after those that feed it, feedback aside, and otherwise as they were written."""
    sorter = TopologicalSorter({name: list[str]() for name in blocks})
    for edge in edges:
        if edge.input not in blocks[edge.target].feedback:
            sorter.add(edge.target, edge.source)
    try:
        sorter.prepare()
    except CycleError as error:
        raise InputError(f"the loop {' -> '.join(error.args[1])} passes through no feedback input") from None
    order: list[str] = []
    ready: set[str] = set()
    while sorter.is_active():
        ready.update(sorter.get_ready())
        order.append(next(name for name in blocks if name in ready))
        ready.remove(order[-1])
        sorter.done(order[-1])
    return order


def tell_blocks(blocks: Mapping[str, Block], edges: list[Edge]) -> None:
    """Set what each block may know of the graph around it."""
    ends = {end for edge in edges for end in (edge.start, edge.end)}
    live = [name for name, block in blocks.items() if isinstance(block, Source) and block.live is True]
    for name in downstream(blocks, edges, live):
        blocks[name].live_input = True
    for name, block in blocks.items():
        block.connected = {port for port, kind in block.outputs.items() if kind.always_read}
        block.connected |= {port for port in (*block.inputs, *block.outputs) if f"{name}.{port}" in ends}
        block.reader_keeps_up = any(blocks[each].keeps_up for each in downstream(blocks, edges, [name]))


def downstream(blocks: Mapping[str, Block], edges: list[Edge], starts: Iterable[str]) -> set[str]:
    """The blocks that frames from `starts` reach, feedback aside."""
    reached, frontier = set[str](), set(starts)
    forward = [edge for edge in edges if edge.input not in blocks[edge.target].feedback]
    while frontier := {edge.target for edge in forward if edge.source in frontier} - reached:
        reached |= frontier
    return reached


def _needs_truth(block: Block, port: str) -> bool:
    return port in block.inputs and block.inputs[port].is_truth and port not in block.optional


def _senders(blocks: Mapping[str, Block], kind: type[Frame]) -> Iterator[str]:
    for name, block in blocks.items():
        yield from (f"{name}.{port}" for port, sent in block.outputs.items() if issubclass(sent, kind))


def _follow(blocks: Mapping[str, Block], edge: Edge) -> Edge | None:
    if edge.source not in blocks or edge.target not in blocks:
        return edge
    outputs, inputs = blocks[edge.source].outputs, blocks[edge.target].inputs
    fits = [
        replace(edge, output=output, input=port, loose=False)
        for output in ([edge.output] if edge.output in outputs else outputs)
        for port in ([edge.input] if edge.input in inputs else inputs)
        if issubclass(outputs[output], inputs[port])
    ]
    if edge.output in outputs and edge.input in inputs:
        return replace(edge, loose=False)
    # An input that takes anything says nothing about which output was meant.
    return fits[0] if len(fits) == 1 else None


def _port(blocks: Mapping[str, Block], edge: Edge, name: str, port: str, side: str) -> type[Frame]:
    if name not in blocks:
        raise InputError(f"edge '{edge}': there is no block '{name}'; {suggest(name, blocks)}")
    ports = blocks[name].outputs if side == "output" else blocks[name].inputs
    if port not in ports:
        raise InputError(f"edge '{edge}': {name} has no {side} '{port}'; {suggest(port, ports)}")
    return ports[port]
