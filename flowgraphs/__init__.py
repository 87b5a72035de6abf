"""How blocks are wired and run. The names below are the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scattermap.blocks.catalog import available_blocks, find_block
    from scattermap.flowgraphs.acquisition.job import acquire
    from scattermap.flowgraphs.acquisition.result import Result
    from scattermap.flowgraphs.engine.control.chain import Chain
    from scattermap.flowgraphs.engine.control.remote import Remote, connect
    from scattermap.flowgraphs.engine.control.running import run, start
    from scattermap.flowgraphs.engine.graph.catalog import shipped_flowgraphs
    from scattermap.flowgraphs.engine.graph.flowgraph import Flowgraph
    from scattermap.flowgraphs.engine.runtime.messages import Change
    from scattermap.flowgraphs.engine.supervision.summary import Summary

__all__ = [
    "Chain",
    "Change",
    "Flowgraph",
    "Remote",
    "Result",
    "Summary",
    "acquire",
    "available_blocks",
    "connect",
    "find_block",
    "run",
    "shipped_flowgraphs",
    "start",
]

# Each name is imported on first use, because every worker imports this package and needs none of them.
_HOMES = {
    "flowgraphs.acquisition.job": ("acquire",),
    "flowgraphs.engine.graph.catalog": ("shipped_flowgraphs",),
    "blocks.catalog": ("available_blocks", "find_block"),
    "flowgraphs.engine.control.chain": ("Chain",),
    "flowgraphs.engine.runtime.messages": ("Change",),
    "flowgraphs.engine.graph.flowgraph": ("Flowgraph",),
    "flowgraphs.engine.control.remote": ("Remote", "connect"),
    "flowgraphs.engine.control.running": ("run", "start"),
    "flowgraphs.engine.supervision.summary": ("Summary",),
    "flowgraphs.acquisition.result": ("Result",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"scattermap.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
