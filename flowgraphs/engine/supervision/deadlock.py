"""Finds blocks that wait for something that can never come.

A block can move if it is working, if a message is on its way to it, or if a block that it waits for can
move. Both ends of each lane count their messages, so reports made at different moments cannot show a
false standstill: a message that one end has counted and the other has not is on its way. No clock is used.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from scattermap.flowgraphs.engine.graph.placement import Lane

Reports: TypeAlias = Mapping[Any, Mapping[str, Any]]


def stuck_seats(lanes: Sequence[Lane], seats: Reports, outlets: Reports, inlets: Reports) -> list[str]:
    """The seats that can never move again by themselves and wait for each other, in the order of `seats`."""
    waits: dict[str, set[str]] = {}
    for name, report in seats.items():
        needs = report["needs"]
        if needs is None or report["done"]:
            continue
        frames, room = needs.get("frames", ()), needs.get("room", ())
        if all(outlets[lane]["position"] == inlets[lane]["position"] for lane in frames) and all(
            outlets[lane]["acknowledged"] == inlets[lane]["delivered"] + inlets[lane]["lost"] for lane in room
        ):
            waits[name] = {lanes[lane].sender for lane in frames} | {lanes[lane].receiver for lane in room}
    while moving := [name for name, others in waits.items() if not others <= waits.keys()]:
        for name in moving:
            del waits[name]
    # A seat that only waits on a knot of others moves again once that knot is undone.
    reach = {name: _reachable(name, waits) for name in waits}
    return [name for name in waits if all(name in reach[other] for other in reach[name])]


def _reachable(start: str, waits: Mapping[str, set[str]]) -> set[str]:
    seen, frontier = {start}, [start]
    while frontier:
        new = waits[frontier.pop()] - seen
        seen |= new
        frontier += new
    return seen
