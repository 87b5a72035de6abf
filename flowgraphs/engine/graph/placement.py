"""Where each block runs, and the links that carry each edge."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from scattermap.blocks import Block, InputError, Samples, Source
from scattermap.blocks.core.errors import suggest
from scattermap.blocks.core.packing import Message
from scattermap.flowgraphs.engine.graph.description import Description
from scattermap.flowgraphs.engine.graph.tables import Edge, Placement
from scattermap.flowgraphs.engine.graph.wiring import downstream

MAIN = "main"
MAX_PROCESSES = 128
# One frame in work, one ready, and two on their way. A radio's chunks come in rushes, and need more room.
FRAMES_IN_QUEUE = 4
CHUNKS_IN_QUEUE = 64
MOST_FRAMES_IN_QUEUE = 32
# Frames that share a message. Waking a process costs about as much as reading a few of them.
MOST_GATHERED = 8

_ADDRESS = re.compile(r"([A-Za-z0-9][\w.-]*):([0-9]{1,5})")


class Instance(NamedTuple):
    """One running copy of a block: "scanner", or "scanner#2" among replicas."""

    name: str
    block: str
    process: str
    host: str


class Link(Message):
    """The share of an edge that runs between two instances."""

    number: int
    edge: int
    sender: str
    receiver: str
    drops: bool
    frames: int
    most_frames: int
    """The queue may grow to this while its reader is quick."""
    max_bytes: int
    gathered: int
    """So many frames may wait for each other, until the sender's next report, to wake the reader once."""


class Address(NamedTuple):
    host: str
    port: int


@dataclass(frozen=True)
class Layout:
    instances: dict[str, Instance]
    links: list[Link]
    hosts: dict[str, Address]
    """Empty when everything runs on one machine."""
    behind_stream: set[str]
    """The blocks behind one that keeps up with a stream. They get the time that the stream leaves."""

    @property
    def processes(self) -> dict[str, str]:
        """The host of each process."""
        return {instance.process: instance.host for instance in self.instances.values()}

    def instances_of(self, block: str) -> list[Instance]:
        return [instance for instance in self.instances.values() if instance.block == block]

    def links_of(self, edge: int) -> list[int]:
        return [link.number for link in self.links if link.edge == edge]

    def address_of(self, process: str) -> Address:
        """A host's processes listen on the ports that follow its own."""
        host = self.processes[process]
        neighbours = [name for name, place in self.processes.items() if place == host]
        return Address(self.hosts[host].host, self.hosts[host].port + 1 + neighbours.index(process))


def make_layout(graph: Description, blocks: Mapping[str, Block]) -> Layout:
    hosts = {name: parse_address(name, text) for name, text in graph.hosts.items()}
    instances = {name: _instances(name, graph, hosts) for name in blocks}
    for name, copies in instances.items():
        if len(copies) > 1:
            _check_replicas(name, blocks, graph.edges, instances)
    skipping = [name for name, block in blocks.items() if block.keeps_up]
    behind = downstream(blocks, graph.edges, skipping)
    links: list[Link] = []
    for number, edge in enumerate(graph.edges):
        is_stream = issubclass(blocks[edge.source].outputs[edge.output], Samples)
        is_short = edge.source in {*skipping, *behind} and edge.input not in blocks[edge.target].feedback
        frames = edge.queue.frames or (CHUNKS_IN_QUEUE if is_stream else 1 if is_short else FRAMES_IN_QUEUE)
        drops = edge.queue.overflow == "drop"
        most = frames if edge.queue.frames or is_short or drops else max(frames, MOST_FRAMES_IN_QUEUE)
        may_wait = blocks[edge.target].background is True and not is_stream
        gathered = min(frames // MOST_FRAMES_IN_QUEUE, MOST_GATHERED) if may_wait else 0
        bounds = drops, frames, most, int(edge.queue.megabytes * 2**20), gathered
        for sender in instances[edge.source]:
            for receiver in instances[edge.target]:
                links.append(Link(len(links), number, sender.name, receiver.name, *bounds))
    flat = {instance.name: instance for copies in instances.values() for instance in copies}
    spread = any(instance.host != MAIN for instance in flat.values())
    layout = Layout(flat, links, hosts if spread else {}, behind)
    _check_processes(layout)
    return layout


def parse_address(name: str, text: object) -> Address:
    match = _ADDRESS.fullmatch(str(text))
    if not match or not 0 < int(match[2]) < 2**16 - MAX_PROCESSES:
        raise InputError(f"hosts.{name}: write an address and a port, as in 10.0.0.2:5600 (got {text!r:.60})")
    return Address(match[1], int(match[2]))


def _instances(name: str, graph: Description, hosts: Mapping[str, Address]) -> list[Instance]:
    place = Placement.parse(graph.place.get(name, {}), f"place.{name}")
    for host in place.hosts:
        if host != MAIN and host not in hosts:
            hint = suggest(host, {MAIN, *hosts})
            raise InputError(f"place.{name}.host: '{host}' is not in [hosts]; {hint}")
        if host != MAIN and MAIN not in hosts:
            raise InputError(f"hosts.{MAIN}: give the address of the machine that runs `scattermap run`")
    suffixes = [f"#{index + 1}" for index in range(len(place.hosts))] if len(place.hosts) > 1 else [""]
    return [
        Instance(name + suffix, name, (place.process or name) + suffix, host)
        for suffix, host in zip(suffixes, place.hosts, strict=True)
    ]


def _check_replicas(
    name: str, blocks: Mapping[str, Block], edges: list[Edge], instances: Mapping[str, list[Instance]]
) -> None:
    feeders = [edge.source for edge in edges if edge.target == name]
    if not blocks[name].stateless or isinstance(blocks[name], Source):
        raise InputError(f"place.{name}: the block keeps state between frames, so it cannot be replicated")
    if len(feeders) != 1:
        raise InputError(f"place.{name}: a replicated block must have exactly one edge into it")
    if len(instances[feeders[0]]) > 1:
        raise InputError(f"place.{name}: cannot be replicated straight after {feeders[0]}, which is too")


def _check_processes(layout: Layout) -> None:
    processes = layout.processes
    if len(processes) > MAX_PROCESSES:
        raise InputError(f"place: {len(processes)} processes are past the limit of {MAX_PROCESSES}")
    for instance in layout.instances.values():
        if processes[instance.process] != instance.host:
            raise InputError(f"place.{instance.block}: the process '{instance.process}' is on two hosts")
    taken: dict[Address, str] = {}
    listeners = [(host, layout.address_of(name)) for name, host in processes.items() if layout.hosts]
    for host, address in [*layout.hosts.items(), *listeners]:
        if taken.setdefault(address, host) != host:
            raise InputError(
                f"hosts.{host}: its ports overlap those of {taken[address]}; leave one for each process"
            )
