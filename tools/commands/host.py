import sys
from typing import Annotated

import typer

from scattermap.tools.options import Overrides
from scattermap.tools.signals import stop_requests


def command(
    flowgraph: Annotated[str, typer.Argument(help="The flowgraph file that the main host runs.")],
    name: Annotated[str, typer.Argument(help="This machine's name in the file's table of hosts.")],
    overrides: Overrides = None,
) -> None:
    """Run the blocks that a flowgraph places on this machine, for one run."""
    with stop_requests() as stop_requested:
        from scattermap.flowgraphs import Flowgraph
        from scattermap.flowgraphs.engine.supervision.host import serve_host

        graph = Flowgraph.load(flowgraph)
        graph.override(overrides)
        serve_host(graph, name, stop_requested, lambda text: print(text, file=sys.stderr, flush=True))
