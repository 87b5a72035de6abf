"""Decides when a source produces next."""

import time
from collections.abc import Callable

from scattermap.flowgraphs.engine.runtime.counts import SeatTally

IDLE_PAUSE_S = 0.002


class Pacer:
    """A late sweep is not made up for by a rush of more than one.

    The clock starts once the first sweep is out, since that one also pays for the source's tables.
    """

    def __init__(self) -> None:
        self.due = 0.0

    def begin(self, tally: SeatTally, pace: float) -> Callable[[], None]:
        """Call before `produce`, and call the result after it."""
        began, frames, sweeps = time.monotonic(), tally.frames_out, tally.sweeps

        def done() -> None:
            if tally.frames_out == frames:
                self.due = began + IDLE_PAUSE_S
            elif pace:
                # A stream that has no sweeps is paced by its chunks.
                count = tally.sweeps - sweeps if tally.sweeps else 1
                on_time = began - self.due < 1 / pace
                beat = self.due if on_time else began
                self.due = (beat if frames else time.monotonic()) + count / pace

        return done
