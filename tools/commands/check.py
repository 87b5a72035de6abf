import sys

from scattermap.tools.options import FlowgraphName, Overrides


def command(flowgraph: FlowgraphName = "live", overrides: Overrides = None) -> None:
    """Check a flowgraph without running it, and print it as one whole file."""
    from scattermap.flowgraphs import Flowgraph

    graph = Flowgraph.load(flowgraph)
    graph.override(overrides)
    plan = graph.check()
    print(plan.graph.to_toml().rstrip("\n"))
    informed = "; it is informed: a receiver block sees the truth" if plan.informed else ""
    print(
        f"{flowgraph} is sound: {len(plan.blocks)} blocks, {len(plan.edges)} edges{informed}", file=sys.stderr
    )
