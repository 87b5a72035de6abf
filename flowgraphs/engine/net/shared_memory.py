"""Passes a frame's arrays between two processes of one machine, which costs a fifth of what a socket does.

Each link has a region of memory that all the machine's workers inherit. The sender copies the arrays into it
and names the place in the header. The receiver copies them out as the header arrives, and notes there how far
it has got. So a sender needs an acknowledgement on its socket only while it waits for room.
"""

import mmap
import os
from bisect import insort
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

# As large as a queue is by default. A page takes memory only once it has been written.
REGION_BYTES = 2**25
# Above the frames of a line of 100 antennas, whose latency would feel the cost of mapping pages again.
LARGE_BYTES = 2**21
# A region ends in a cache line with two positions: the receiver's, and the one that the sender waits for.
MARK_BYTES = 64
SETTLED, AWAITED = range(2)


def make_memory(links: int) -> int | None:
    """A file descriptor for the regions of `links` links. None where the system offers no such memory."""
    with suppress(AttributeError, OSError):
        os.ftruncate(descriptor := os.memfd_create("scattermap"), links * REGION_BYTES)
        return descriptor
    return None


class Region:
    def __init__(self, descriptor: int, link: int, sent: int) -> None:
        """The frames that an earlier process has `sent` may lie anywhere until they are settled."""
        self._memory = mmap.mmap(descriptor, REGION_BYTES, offset=link * REGION_BYTES)
        whole = memoryview(self._memory)
        self.view, self.marks = whole[:-MARK_BYTES], whole[-MARK_BYTES:].cast("q")
        self._used = [(0, REGION_BYTES, sent - 1)] if sent else []

    def write(self, sequence: int, arrays: Sequence[np.ndarray], size: int) -> int:
        """Where the arrays begin, or -1 if there is no room. Low places go first, as they are in cache."""
        start = 0
        for first, end, _ in self._used:
            if start + size <= first:
                break
            start = end
        if not size or start + size > len(self.view):
            return -1
        insort(self._used, (start, start + size, sequence))
        self._memory.seek(start)
        for array in arrays:
            self._memory.write(array)  # type: ignore[arg-type]
        return start

    def free(self, settled: int) -> None:
        self._used = [each for each in self._used if each[2] >= settled]

    def release(self, size: int) -> None:
        """A receiver unmaps the pages of large frames, or they would show in the memory of both processes."""
        if size > LARGE_BYTES:
            self._memory.madvise(mmap.MADV_DONTNEED)
