"""The live view of a chain on a terminal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from scattermap.blocks import Beams, SparsityMap, System
from scattermap.flowgraphs import Chain
from scattermap.flowgraphs.acquisition.palette import colour

STRIP_CELLS = 30
MOST_PATHS = 8


def view(chain: Chain, status: Mapping[str, Any], heading: str, scores: str, height: int) -> RenderableType:
    """The scores, the users and paths found, and each block's rate, within `height` lines if it can."""
    found, beams = chain.latest(SparsityMap), chain.latest(Beams)
    users: RenderableType = Text("Waiting for the first sweep. The first run compiles the kernels.", "dim")
    if found is not None:
        users = _users(chain.plan.system, found, beams, max(height - len(status["blocks"]) - 8, 2))
    return Group(Text(heading, "bold"), Text(scores), "", users, "", _blocks(status))


def _table(*headings: str) -> Table:
    table = Table(box=None, pad_edge=False, header_style="bold")
    for heading in headings:
        table.add_column(
            heading.strip(), justify="right" if heading.startswith(" ") else "left", no_wrap=True
        )
    return table


def _users(system: System, found: SparsityMap, beams: Beams | None, room: int) -> RenderableType:
    first, last = (f"{angle:.0f}°" for angle in (system.first_angle_deg, system.angles_deg[-1]))
    table = _table(" user", " group", first + last.rjust(STRIP_CELLS - len(first)), "paths, as tap@angle")
    active = np.flatnonzero(found.active)
    for user in active[:room]:
        group = -1 if beams is None else int(beams.groups[user])
        power = found.power[user] * found.mask[user]
        cells = np.flatnonzero(found.mask[user].any(axis=1)) * STRIP_CELLS // system.angles
        strip = Text()
        for cell in range(STRIP_CELLS):
            strip.append(*(("█", colour(group)) if cell in cells else ("·", "dim")))
        taps = np.flatnonzero(found.mask[user].any(axis=0))
        strongest = np.sort(taps[np.argsort(-power.max(axis=0)[taps])[:MOST_PATHS]])
        paths = " ".join(f"{tap}@{system.angles_deg[power[:, tap].argmax()]:.1f}°" for tap in strongest)
        table.add_row(str(user), str(group) if group >= 0 else "-", strip, paths[:36])
    note = f"{len(active)} of {system.users} users found, {found.mask.any(axis=1).sum()} paths"
    return Group(table, Text(note + (f"; the first {room} are shown" if len(active) > room else ""), "dim"))


def _blocks(status: Mapping[str, Any]) -> Table:
    table = _table("block", " sweeps/s", " load", " queue", " dropped", " restarts", "")
    for name, block in status["blocks"].items():
        starved = Text(f"starved: {', '.join(block['starved'])}" if block["starved"] else "", "yellow")
        counts = (str(block[key]) for key in ("queue", "dropped", "restarts"))
        table.add_row(Text(name), f"{block['rate']:.1f}", f"{block['load']:.0%}", *counts, starved)
    return table
