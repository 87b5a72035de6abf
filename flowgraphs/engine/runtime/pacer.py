"""Decides when a source produces next."""

import time

from scattermap.flowgraphs.engine.runtime.counts import NodeCounts

# A source that had nothing is asked again after this, so that one that never waits cannot fill a core.
IDLE_PAUSE_S = 0.002


class Pacer:
    """A late sweep is not made up for by a rush of more than one.

    The clock starts once the first sweep is out, since that one also pays for the source's tables.
    """

    def __init__(self, counts: NodeCounts) -> None:
        self._counts, self.due = counts, 0.0

    def begin(self) -> None:
        self._before = time.monotonic(), self._counts.frames_out, self._counts.sweeps

    def end(self, pace: float) -> None:
        (began, frames, sweeps), counts = self._before, self._counts
        if counts.frames_out == frames:
            self.due = began + IDLE_PAUSE_S
        elif pace:
            # A stream that has no sweeps is paced by its chunks.
            count = counts.sweeps - sweeps if counts.sweeps else 1
            beat = self.due if began - self.due < 1 / pace else began
            self.due = (beat if frames else time.monotonic()) + count / pace
