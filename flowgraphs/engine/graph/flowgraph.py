"""The flowgraph that users hold: a description that can be loaded, checked and printed."""

from pathlib import Path
from typing import Self

from scattermap.flowgraphs.engine.graph import graph_file
from scattermap.flowgraphs.engine.graph.catalog import find_flowgraph
from scattermap.flowgraphs.engine.graph.description import Description
from scattermap.flowgraphs.engine.graph.plan import Plan, make_plan


class Flowgraph(Description):
    """Build one in Python or load one, then `check` it, or hand it to `run` or `start`."""

    @classmethod
    def load(cls, name: str | Path) -> Self:
        """A shipped flowgraph by its name, or a TOML file."""
        graph, path = cls(), find_flowgraph(name)
        graph.path = path.absolute()
        graph_file.read_into(graph, path)
        return graph

    def check(self) -> Plan[Self]:
        """Build every block, unstarted, and check the whole graph. Raises InputError."""
        return make_plan(self)

    def to_toml(self) -> str:
        """The graph as one file, with nothing left to inherit."""
        return graph_file.to_toml(self.check().graph if any(edge.loose for edge in self.edges) else self)

    def __repr__(self) -> str:
        kinds = {name: spec.type_name.rpartition(":")[2] for name, spec in self.blocks.items()}
        blocks = ", ".join(name if kind == name else f"{name}={kind}" for name, kind in kinds.items())
        title = f" '{self.path.stem}'" if self.path else ""
        return f"<Flowgraph{title}: {blocks or 'no blocks'}; {len(self.edges)} edges>"
