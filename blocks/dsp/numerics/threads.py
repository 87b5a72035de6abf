"""Threads that join in on a job where cores are free."""

import ctypes
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from math import inf
from threading import get_native_id

MOST_THREADS = 4
# The other blocks of a chain at full speed keep about this many cores busy.
BUSY_CORES = 4
# A rest this many times as long as the last job shows that the chain is not at full speed.
RESTED = 3


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


class Helpers:
    def __init__(self, threads: int) -> None:
        """`threads` counts the caller's. With 0, they follow the cores and the pace of the jobs."""
        cores = usable_cores()
        self._when_busy = (threads or min(cores - BUSY_CORES, MOST_THREADS)) - 1
        self._when_rested = (threads or min(cores, MOST_THREADS)) - 1
        self._ids: list[int] = []
        self._pool = ThreadPoolExecutor(
            max(self._when_rested, 1), initializer=lambda: self._ids.append(get_native_id())
        )
        self._libc = ctypes.PyDLL(None) if sys.platform == "linux" else None
        self._rested_at = inf

    @contextmanager
    def sharing(self, work: Callable[[], None]) -> Iterator[None]:
        """The helpers call `work` at once, and the caller does after its `with` block.

        `work` takes pieces of the job until none is left.
        """
        began = time.monotonic()
        count = self._when_rested if began > self._rested_at else self._when_busy
        if count > 0:
            self._keep_off_this_core()
        helpers = [self._pool.submit(work) for _ in range(count)]
        yield
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        ended = time.monotonic()
        self._rested_at = ended + RESTED * (ended - began)

    def _keep_off_this_core(self) -> None:
        """In a virtual machine, Linux often queues a woken thread behind its waker while a core sleeps."""
        if self._libc and (others := os.sched_getaffinity(0) - {self._libc.sched_getcpu()}):
            with suppress(OSError):
                for helper in self._ids:
                    os.sched_setaffinity(helper, others)

    def close(self) -> None:
        self._pool.shutdown()
