"""The live view of a chain on a terminal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from scattermap.blocks import Beams, Paths, SparsityMap, System
from scattermap.flowgraphs import Chain
from scattermap.flowgraphs.acquisition.palette import colour

STRIP_CELLS = 30
MOST_PATHS = 3


def view(chain: Chain, status: Mapping[str, Any], heading: str, scores: str, height: int) -> RenderableType:
    """The scores, the users and paths found, and each block's rate, within `height` lines if it can."""
    found, beams = chain.latest(SparsityMap), chain.latest(Beams)
    users: RenderableType = Text("Waiting for the first sweep. The first run compiles the kernels.", "dim")
    if found is not None:
        room = max(height - len(status["blocks"]) - 8, 2)
        users = _users(chain.plan.system, found, chain.latest(Paths), beams, room)
    return Group(Text(heading, "bold"), Text(scores), "", users, "", _blocks(status))


def _table(*headings: str) -> Table:
    table = Table(box=None, pad_edge=False, header_style="bold")
    for heading in headings:
        table.add_column(
            heading.strip(), justify="right" if heading.startswith(" ") else "left", no_wrap=True
        )
    return table


def _users(
    system: System, found: SparsityMap, paths: Paths | None, beams: Beams | None, room: int
) -> RenderableType:
    low, high = system.angles_deg.min(), system.angles_deg.max()
    places = (
        ((system.angles_deg - low) * STRIP_CELLS / (high - low or 1)).astype(int).clip(max=STRIP_CELLS - 1)
    )
    first, last = f"{low:.0f}°", f"{high:.0f}°"
    table = _table(" user", " group", first + last.rjust(STRIP_CELLS - len(first)), "paths, as delay@azimuth")
    active = np.flatnonzero(found.active)
    for user in active[:room]:
        group = -1 if beams is None else int(beams.groups[user])
        marked, strip = places[found.mask[user].any(axis=1)], Text()
        for cell in range(STRIP_CELLS):
            strip.append(*(("█", colour(group)) if cell in marked else ("·", "dim")))
        rows = _rows(system, found, paths, user)[:MOST_PATHS]
        text = " ".join(f"{delay:z.3g}@{azimuth:z.1f}°" for delay, azimuth in rows)
        table.add_row(str(user), str(group) if group >= 0 else "-", strip, text)
    note = f"{len(active)} of {system.users} users found" + (f", {len(paths.user)} paths" if paths else "")
    return Group(table, Text(note + (f"; the first {room} are shown" if len(active) > room else ""), "dim"))


def _rows(system: System, found: SparsityMap, paths: Paths | None, user: int) -> list[tuple[float, float]]:
    """A user's (delay, azimuth), strongest first: from the table of paths, or else of each marked tap."""
    if paths is not None and (own := paths.user == user).any():
        return list(zip(paths.delay[own].round(1), paths.azimuth_deg[own], strict=True))
    power = found.power[user] * found.mask[user]
    taps = np.argsort(-power.max(axis=0))[: np.count_nonzero(found.mask[user].any(axis=0))]
    return [(tap + system.sounding.first_delay, system.angles_deg[power[:, tap].argmax()]) for tap in taps]


def _blocks(status: Mapping[str, Any]) -> Table:
    table = _table("block", " sweeps/s", " load", " queue", " dropped", " restarts", "")
    for name, block in status["blocks"].items():
        starved = Text(f"starved: {', '.join(block['starved'])}" if block["starved"] else "", "yellow")
        counts = (str(block[key]) for key in ("queue", "dropped", "restarts"))
        table.add_row(Text(name), f"{block['rate']:.1f}", f"{block['load']:.0%}", *counts, starved)
    return table
