from scattermap.flowgraphs.engine.graph.placement import Link
from scattermap.flowgraphs.engine.runtime.messages import LinkReport, NodeReport, Report, RunState, Wait
from scattermap.flowgraphs.engine.supervision.deadlock import deadlocked

LINKS = [Link(number, number, *ends, False, 4, 4, 1, 0) for number, ends in enumerate(["ab", "ba", "bc"])]


def stuck(b_waits, arrived=5, acknowledged=5):
    waits = {"a": Wait([1], []), "b": b_waits, "c": Wait([2], [])}
    nodes = {name: NodeReport({}, {}, wait=wait) for name, wait in waits.items()}
    outlets = dict.fromkeys(range(3), LinkReport(5, settled=acknowledged))
    inlets = dict.fromkeys(range(3), LinkReport(5, settled=5)) | {0: LinkReport(arrived, settled=arrived)}
    return deadlocked(LINKS, Report(RunState(0), nodes, outlets, inlets))


def test_the_cycle_is_found_without_the_block_that_only_waits_on_it():
    assert stuck(Wait([0], [])) == ["a", "b"]


def test_nothing_is_stuck_while_a_block_works_or_a_message_is_on_its_way():
    assert stuck(None) == []
    assert stuck(Wait([0], []), arrived=4) == []
    assert stuck(Wait([], [2]), acknowledged=1) == []
