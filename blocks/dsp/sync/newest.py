"""Keeping up with a stream that is too fast to be worked through: only its newest stretch is."""

import time
from concurrent.futures import Future, ThreadPoolExecutor, wait

import numpy as np

from scattermap.blocks.dsp.sync.cutting import Cut
from scattermap.blocks.dsp.sync.sampling import Backlog
from scattermap.blocks.dsp.sync.synchronizer import Synchronizer

# The clocks are measured this often even if nobody takes their bursts. A drift that is known to 0.4 ppm then
# predicts the timing to a tenth of a chip at 2.5 million chips a second.
_FOLLOW_EVERY_S = 0.1


class Newest:
    """Runs `synchronizer` in a thread, so that samples are still taken in while it learns the stream.

    Nothing else may touch the synchronizer while this is `working`.
    """

    def __init__(self, synchronizer: Synchronizer, channels: int, first: int) -> None:
        self._synchronizer, self._channels = synchronizer, channels
        self._pool = ThreadPoolExecutor(1, "framer")
        self._job: Future[list[Cut]] | None = None
        self._began = time.monotonic()
        self._backlog = Backlog(channels, first)
        self._given: int | None = None
        """The sample up to which the synchronizer has had this run."""

    def restart(self, first: int) -> None:
        """Begin an unbroken run at the sample `first`."""
        # Gaps may come so often that no run holds a whole stretch.
        if self.overdue and not self.working and self._backlog.end > self._backlog.first:
            self.begin(final=True)
        self._backlog, self._given = Backlog(self._channels, first), None

    def append(self, samples: np.ndarray) -> None:
        self._backlog.append(samples)
        self._backlog.forget(self._backlog.end - len(samples) - self._synchronizer.most_needed)

    @property
    def working(self) -> bool:
        return self._job is not None

    @property
    def has_stretch(self) -> bool:
        """A stretch has come that is newer than the last one."""
        if self._given is None:
            return self._backlog.end - self._backlog.first >= self._synchronizer.needed
        return self._backlog.end >= self._synchronizer.wanted_until

    @property
    def overdue(self) -> bool:
        return time.monotonic() > self._began + _FOLLOW_EVERY_S

    def begin(self, final: bool = False) -> None:
        """Work on the newest stretch; if it is the `final` one, up to the last sample."""
        backlog, synchronizer, given = self._backlog, self._synchronizer, self._given
        first = max(backlog.end - synchronizer.needed, backlog.first)
        unbroken = given is not None and given >= first
        samples = backlog.read(max(first, given or 0), backlog.end)

        def work() -> list[Cut]:
            if not unbroken:
                synchronizer.restart(
                    first, timed=given is not None, skipping=len(samples) >= synchronizer.needed
                )
            return [*synchronizer.push(samples), *(synchronizer.flush() if final else ())]

        self._job, self._given, self._began = self._pool.submit(work), backlog.end, time.monotonic()

    def collect(self, timeout_s: float | None) -> list[Cut]:
        """The bursts of the stretch in work, if they are ready in time."""
        if self._job is None or not (self._job.done() or wait([self._job], timeout_s).done):
            return []
        job, self._job = self._job, None
        return job.result()

    def close(self) -> None:
        self._pool.shutdown()
