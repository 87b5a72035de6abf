from pathlib import Path
from typing import Annotated

import typer


def command(
    path: Annotated[
        Path | None, typer.Argument(help="Where to write it; by default where runs look for it.")
    ] = None,
) -> None:
    """Make the key file that the hosts of a run share."""
    from scattermap.flowgraphs.engine.net.keys import key_path, make_keys

    make_keys(key_path(path))
    print(f"wrote {key_path(path)}")
    print("Copy it to every host and keep it private: it lets its holder run code on them.")
    if path:
        print("Name it in the flowgraph as run.key_file.")
