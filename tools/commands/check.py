import sys

from scattermap.tools.options import FlowgraphName, Overrides


def command(flowgraph: FlowgraphName = "live", overrides: Overrides = None) -> None:
    """Check a flowgraph without running it, print it as one whole file, and say what its array resolves."""
    from scattermap.blocks.dsp.array.ambiguity import report
    from scattermap.flowgraphs import Flowgraph

    graph = Flowgraph.load(flowgraph)
    graph.override(overrides)
    plan = graph.check()
    print(plan.graph.to_toml().rstrip("\n"))
    print(*report(plan.system.aperture, plan.system.look_grid), sep="\n", file=sys.stderr)
    informed = "; it is informed: a receiver block sees the truth" if plan.informed else ""
    print(
        f"{flowgraph} is sound: {len(plan.blocks)} blocks, {len(plan.edges)} edges{informed}", file=sys.stderr
    )
