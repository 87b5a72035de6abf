from scattermap.flowgraphs.engine.graph.placement import Lane
from scattermap.flowgraphs.engine.supervision.deadlock import stuck_seats

LANES = [
    Lane(0, 0, "a", "b", False, 4, 1),
    Lane(1, 1, "b", "a", False, 4, 1),
    Lane(2, 2, "b", "c", False, 4, 1),
]


def stuck(b_needs, arrived=5, acknowledged=5):
    needs = {"a": {"frames": [1]}, "b": b_needs, "c": {"frames": [2]}}
    seats = {name: {"needs": each, "done": False} for name, each in needs.items()}
    outlets = {lane: {"position": [5, 0, False], "acknowledged": acknowledged} for lane in range(3)}
    inlets = {lane: {"position": [5, 0, False], "delivered": 5, "lost": 0} for lane in range(3)}
    inlets[0]["position"] = [arrived, 0, False]
    return stuck_seats(LANES, seats, outlets, inlets)


def test_the_knot_is_found_without_the_block_that_only_waits_on_it():
    assert stuck({"frames": [0]}) == ["a", "b"]


def test_nothing_is_stuck_while_a_block_works_or_a_message_is_on_its_way():
    assert stuck(None) == []
    assert stuck({"frames": [0]}, arrived=4) == []
    assert stuck({"room": [2]}, acknowledged=1) == []
