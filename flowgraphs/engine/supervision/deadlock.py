"""Finds blocks that wait for something that can never come.

A block can move if it is working, if a message is on its way to it, or if a block that it waits for can
move. Both ends of each link count their messages, so reports made at different moments cannot show a
false deadlock: a message that one end has counted and the other has not is on its way. No clock is used.
"""

from collections.abc import Mapping, Sequence

from scattermap.flowgraphs.engine.graph.placement import Link
from scattermap.flowgraphs.engine.runtime.messages import LinkReport, Report


def deadlocked(links: Sequence[Link], run: Report) -> list[str]:
    """The instances that can never move again by themselves and wait for each other, in the order of flow."""
    waits: dict[str, set[str]] = {}
    for name, node in run.nodes.items():
        if node.done or not (wait := node.wait):
            continue
        have_come = all(_position(run.outlets[each]) == _position(run.inlets[each]) for each in wait.frames)
        if have_come and all(run.outlets[each].settled == run.inlets[each].settled for each in wait.room):
            waits[name] = {links[each].sender for each in wait.frames}
            waits[name] |= {links[each].receiver for each in wait.room}
    while moving := [name for name, others in waits.items() if not others <= waits.keys()]:
        for name in moving:
            del waits[name]
    # An instance that only waits on a cycle of others moves again once that cycle is broken.
    reach = {name: _reachable(name, waits) for name in waits}
    return [name for name in waits if all(name in reach[other] for other in reach[name])]


def _position(end: LinkReport) -> tuple[int, int, bool]:
    return end.sequence, end.turn, end.ended


def _reachable(start: str, waits: Mapping[str, set[str]]) -> set[str]:
    seen = {start}
    while new := set[str]().union(*(waits[name] for name in seen)) - seen:
        seen |= new
    return seen
