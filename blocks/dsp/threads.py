"""Threads that join in on a job where cores are free."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from math import inf

MOST_THREADS = 4
# The other blocks of a chain at full speed keep about this many cores busy.
BUSY_CORES = 4
# A rest this many times as long as the last job shows that the chain is not at full speed.
RESTED = 3


class Helpers:
    def __init__(self, threads: int) -> None:
        """`threads` counts the caller's. With 0, they follow the cores and the pace of the jobs."""
        cores = os.cpu_count() or 1
        self._when_busy = (threads or min(cores - BUSY_CORES, MOST_THREADS)) - 1
        self._when_rested = (threads or min(cores, MOST_THREADS)) - 1
        self._pool = ThreadPoolExecutor(max(self._when_rested, 1))
        self._rested_at = inf

    def run(self, work: Callable[[], None]) -> None:
        """Each thread calls `work`, which takes pieces of the job until none is left."""
        began = time.monotonic()
        count = self._when_rested if began > self._rested_at else self._when_busy
        helpers = [self._pool.submit(work) for _ in range(count)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        ended = time.monotonic()
        self._rested_at = ended + RESTED * (ended - began)

    def close(self) -> None:
        self._pool.shutdown()
