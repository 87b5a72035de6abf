"""Gives any flowgraph a table of paths."""

from scattermap.blocks import Paths
from scattermap.blocks.catalog import find_block
from scattermap.flowgraphs.engine.graph.flowgraph import Flowgraph


def list_paths(graph: Flowgraph) -> None:
    """Give the graph a table of paths if it has none. Only the last sweep's is wanted."""
    kinds = {name: find_block(block.type) for name, block in graph.blocks.items()}
    sent = {f"{name}.{port}": frame for name, kind in kinds.items() for port, frame in kind.outputs.items()}
    if not any(issubclass(frame, Paths) for frame in sent.values()) and "paths" not in graph.blocks:
        graph.add("paths", "path_finder")
    if "paths" not in graph.blocks or graph.blocks["paths"].type != "path_finder":
        return
    graph.blocks["paths"].params.setdefault("every", 0)
    read = {edge.start for edge in graph.edges}
    for port, wanted in find_block("path_finder").inputs.items():
        # Of several senders, the receiver's own is the last that another block reads.
        offers = sorted((end for end in sent if issubclass(sent[end], wanted)), key=read.__contains__)
        offers = [end for end in offers if end in read or not end.startswith("source.")]
        if offers and all(edge.end != f"paths.{port}" for edge in graph.edges):
            graph.connect(offers[-1], f"paths.{port}")
