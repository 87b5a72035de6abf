from types import SimpleNamespace

import pytest

from scattermap.flowgraphs.engine.runtime import pacer
from scattermap.flowgraphs.engine.runtime.counts import NodeCounts


@pytest.mark.parametrize(
    ("takes_s", "starts_s"),
    [
        ([1, 1, 1, 1], [0, 11, 21, 31]),
        ([25, 1, 1, 1], [0, 35, 45, 55]),
        ([0, 15, 1, 1], [0, 10, 25, 30]),
        ([0, 45, 1, 1], [0, 10, 55, 65]),
    ],
    ids=["steady", "slow-first-sweep", "late-once", "stalled"],
)
def test_sweeps_begin_on_the_beat_and_never_in_a_rush(monkeypatch, takes_s, starts_s):
    now, began, counts = 0, [], NodeCounts()
    clock = pacer.Pacer(counts)
    monkeypatch.setattr(pacer, "time", SimpleNamespace(monotonic=lambda: now))
    for seconds in takes_s:
        now = max(now, clock.due)
        began.append(now)
        clock.begin()
        now += seconds
        counts.frames_out += 1
        counts.sweeps += 1
        clock.end(pace=0.1)
    assert began == starts_s
