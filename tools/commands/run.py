import json
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scattermap.blocks import InputError
from scattermap.blocks.core.files.atomic import writable_folder
from scattermap.tools.options import AsJson, FlowgraphName, Overrides
from scattermap.tools.signals import stop_requests

if TYPE_CHECKING:
    from scattermap.flowgraphs import Chain, Summary

POLL_S = 0.05


def command(
    flowgraph: FlowgraphName = "live",
    sweeps: Annotated[int | None, typer.Option(min=1, help="Stop after this many sweeps.")] = None,
    seconds: Annotated[
        float | None, typer.Option(min=0, help="Stop this long after the first sweep.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Seed of the emulator.")] = None,
    overrides: Overrides = None,
    in_process: Annotated[
        bool, typer.Option("--in-process", help="Run every block in this process.")
    ] = False,
    out: Annotated[Path | None, typer.Option(help="Folder for the summary, last result and picture.")] = None,
    as_json: AsJson = False,
    dashboard: Annotated[bool, typer.Option("--dashboard", help="Serve a live page on loopback.")] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The dashboard's port; 0 takes a free one.")
    ] = 0,
) -> None:
    """Run a flowgraph until its stream ends, a limit is reached, or Ctrl-C.

    A second Ctrl-C ends it at once. --traceback shows the whole traceback of a block that fails.
    """
    if port and not dashboard:
        raise InputError("--port: needs --dashboard")
    with stop_requests(polled=True, guarded=in_process) as stop_requested:
        from scattermap.flowgraphs import Flowgraph, start
        from scattermap.tools import run_files, terminal

        with ExitStack() as stack:
            if as_json:
                stack.enter_context(terminal.stdout_to_stderr())
            graph = Flowgraph.load(flowgraph)
            graph.override(overrides)
            if seed is not None:
                graph.set("system.seed", seed)
            chain = stack.enter_context(start(graph, sweeps, in_process))
            if out:
                writable_folder(out)
            if dashboard:
                from scattermap.tools.dashboard import serve

                print(f"dashboard: {stack.enter_context(serve(chain, port))}", file=sys.stderr, flush=True)
            refresh = (lambda: None) if as_json else stack.enter_context(terminal.watching(chain, flowgraph))
            summary = _follow(chain, refresh, stop_requested, seconds)
        whole = terminal.final_object(summary, chain.plan.system)
        print(json.dumps(whole) if as_json else terminal.final_text(summary), flush=True)
        if out:
            for what, path in run_files.save(out, chain.plan.system, summary).items():
                print(f"{what}: {path}", file=sys.stderr if as_json else sys.stdout)


def _follow(
    chain: "Chain", refresh: Callable[[], None], stop_requested: Callable[[], bool], seconds: float | None
) -> "Summary":
    deadline = None
    while (summary := chain.wait(POLL_S)) is None:
        if seconds is not None and deadline is None and chain.status()["sweeps"]:
            deadline = time.monotonic() + seconds
        if stop_requested() or (deadline is not None and time.monotonic() >= deadline):
            chain.stop()
        refresh()
    return summary
