"""How blocks are wired and run. The names below are the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scattermap.flowgraphs.acquisition import acquire
    from scattermap.flowgraphs.engine.catalog import available_blocks, find_block, shipped_flowgraphs
    from scattermap.flowgraphs.engine.chain import Chain
    from scattermap.flowgraphs.engine.context import Change
    from scattermap.flowgraphs.engine.graph import Flowgraph
    from scattermap.flowgraphs.engine.remote import Remote, connect
    from scattermap.flowgraphs.engine.running import run, start
    from scattermap.flowgraphs.engine.summary import Summary
    from scattermap.flowgraphs.result import Result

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
    "acquisition": ("acquire",),
    "engine.catalog": ("available_blocks", "find_block", "shipped_flowgraphs"),
    "engine.chain": ("Chain",),
    "engine.context": ("Change",),
    "engine.graph": ("Flowgraph",),
    "engine.remote": ("Remote", "connect"),
    "engine.running": ("run", "start"),
    "engine.summary": ("Summary",),
    "result": ("Result",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
