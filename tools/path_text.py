"""A run's table of paths, for the terminal and for JSON."""

from typing import Any

from scattermap.blocks import Paths, Transmitters
from scattermap.flowgraphs.acquisition import path_table


def table_text(paths: Paths | None, transmitters: Transmitters | None = None) -> str:
    """Empty if there is nothing to show."""
    keys: dict[str, Any] = path_table.keys_of_paths(paths) | path_table.keys_of_transmitters(transmitters)
    heading = []
    if paths is not None and len(paths.user):
        keys["noise_power"] = paths.noise_power
        count = path_table.counted(len(paths.user), "path")
        heading = [f"{count}, explaining {paths.explained:.0%} of the signal"]
    return "\n".join([*heading, *path_table.lines(keys)]).strip("\n")
