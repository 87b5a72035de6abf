import json
import sys
from typing import Annotated

import typer

from scattermap.tools.options import AsJson, FlowgraphName, Overrides
from scattermap.tools.signals import stop_requests


def command(
    flowgraph: FlowgraphName = "paper",
    minutes: Annotated[float, typer.Option(min=0, max=1e5, help="How long to run.")] = 10.0,
    every: Annotated[float, typer.Option(min=0, max=3600, help="Mean seconds between two blows.")] = 3.0,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the order of the blows.")] = 0,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Run a chain while killing, freezing and swapping its blocks at random, then check its accounts."""
    with stop_requests() as stop_requested:
        from scattermap.blocks import RunError
        from scattermap.flowgraphs import Flowgraph
        from scattermap.tools.soak import report_text, soak
        from scattermap.tools.terminal import stdout_to_stderr

        with stdout_to_stderr():
            graph = Flowgraph.load(flowgraph)
            graph.override(overrides)
            report = soak(
                graph, 60 * minutes, every, seed, stop_requested, lambda text: print(text, file=sys.stderr)
            )
    print(json.dumps(report) if as_json else report_text(report))
    if failed := [name for name, passed in report["checks"].items() if not passed]:
        raise RunError(f"the soak failed: {', '.join(failed)}")
