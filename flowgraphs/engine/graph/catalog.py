"""Finds flowgraphs by name."""

import os
from pathlib import Path

from scattermap.blocks.core.errors import InputError, suggest


def shipped_flowgraphs() -> dict[str, Path]:
    """The file of each shipped flowgraph, by name."""
    return {path.stem: path for path in sorted(Path(__file__).parents[2].glob("*.toml"))}


def find_flowgraph(name: str | Path, beside: Path = Path()) -> Path:
    """A shipped flowgraph, or else a file."""
    shipped = shipped_flowgraphs()
    if isinstance(name, str) and name in shipped:
        return shipped[name]
    path = beside / os.path.expanduser(name)
    if not os.path.exists(path):
        hint = suggest(Path(name).stem, shipped)
        raise InputError(f"{name}: neither a file nor a shipped flowgraph; {hint}")
    return path
