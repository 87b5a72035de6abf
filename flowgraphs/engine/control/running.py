"""Starts a flowgraph under either runner."""

import os
from contextlib import ExitStack
from pathlib import Path

from scattermap.blocks import InputError
from scattermap.flowgraphs.engine.control.chain import Chain
from scattermap.flowgraphs.engine.graph.flowgraph import Flowgraph
from scattermap.flowgraphs.engine.graph.plan import Plan
from scattermap.flowgraphs.engine.net.folders import run_folder
from scattermap.flowgraphs.engine.runtime.context import OnFrame
from scattermap.flowgraphs.engine.supervision.local_runner import LocalRunner
from scattermap.flowgraphs.engine.supervision.process_runner import ProcessRunner
from scattermap.flowgraphs.engine.supervision.spawning import CHILD_VARIABLE
from scattermap.flowgraphs.engine.supervision.summary import Summary


def run(
    graph: Flowgraph | str | Path,
    sweeps: int | None = None,
    in_process: bool = False,
    on_frame: OnFrame | None = None,
) -> Summary:
    """Run until the stream ends or `sweeps` are done.

    With `in_process` the blocks run on the calling thread, and `on_frame(block, frame)` sees each output.
    """
    if in_process:
        return LocalRunner(_checked(graph, sweeps), sweeps, on_frame).run()
    if on_frame:
        raise InputError("on_frame needs in_process=True")
    with start(graph, sweeps) as chain:
        summary = chain.wait()
    assert summary is not None
    return summary


def start(graph: Flowgraph | str | Path, sweeps: int | None = None, in_process: bool = False) -> Chain:
    """Check the graph and run it in the background. Use the chain in a `with` statement."""
    plan = _checked(graph, sweeps)
    with ExitStack() as resources:
        folder = resources.enter_context(run_folder())
        supervisor = (
            LocalRunner(plan, sweeps) if in_process else ProcessRunner(plan, sweeps, folder, resources)
        )
        return Chain(supervisor, folder, resources)


def _checked(graph: Flowgraph | str | Path, sweeps: int | None) -> Plan:
    if os.environ.get(CHILD_VARIABLE) == str(os.getppid()):
        raise InputError('a file that defines a block must start its run under `if __name__ == "__main__":`')
    if sweeps is not None and not 1 <= sweeps < 2**62:
        raise InputError(f"sweeps: should be at least 1 (got {sweeps})")
    return (graph if isinstance(graph, Flowgraph) else Flowgraph.load(graph)).check()
