"""Passes a frame's arrays between two processes of one machine, which costs a fifth of what a socket does.

Each link has a region of memory that all the machine's workers inherit. The sender copies the arrays into it
and names the place in the header. The receiver reads them there, and holds the place for as long as any of
them lives. It also notes how far it has got, so a sender needs an acknowledgement only while it waits.
"""

import mmap
import os
import weakref
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

import numpy as np

# As large as a queue is by default. A page takes memory only once it has been written.
REGION_BYTES = 2**25
# Places are given out in units of about one burst. An array starts on a cache line.
UNIT_BYTES, LINE_BYTES = 2**15, 64
# The last unit is the ledger: a byte for each other unit that the receiver holds, and two positions.
UNITS = REGION_BYTES // UNIT_BYTES - 1
SETTLED, AWAITED = range(2)
# A frame past this many units is copied out, so that a block that keeps its frames cannot fill the region.
HELD_UNITS = UNITS // 2
# A frame under one unit is sooner copied than held. One above this, which the frames of a line of 100
# antennas are not, is copied and unmapped, or its pages would count in the memory of both processes.
LARGE_BYTES = 2**21

_MADV_POPULATE_WRITE = 23  # From Linux 5.14 on.
_leases: dict[int, weakref.ref[np.ndarray]] = {}
if hasattr(os, "register_at_fork"):
    # A block's forked child may still read the frames that its parent lets go, so they stay held for good.
    os.register_at_fork(before=_leases.clear)


def make_memory(links: int) -> int | None:
    """A file descriptor for the regions of `links` links. None where the system offers no such memory."""
    with suppress(AttributeError, OSError):
        os.ftruncate(descriptor := os.memfd_create("scattermap"), links * REGION_BYTES)
        return descriptor
    return None


class Region:
    def __init__(self, descriptor: int, link: int) -> None:
        self._memory = mmap.mmap(descriptor, REGION_BYTES, offset=link * REGION_BYTES)
        self._view = memoryview(self._memory)
        ledger = self._view[-UNIT_BYTES:]
        self._held, self.positions = ledger[:UNITS], ledger[-LINE_BYTES:].cast("q")
        """The receiver's position at SETTLED, and at AWAITED the one that the sender waits for."""


class Writer(Region):
    def __init__(self, descriptor: int, link: int, sent: int) -> None:
        """The frames that an earlier process has `sent` may lie anywhere until they are settled."""
        super().__init__(descriptor, link)
        self._unsettled = deque([(sent - 1, _mask(0, UNITS))] if sent else [])
        self._taken, self._mapped = _mask(0, UNITS if sent else 0), 0

    def write(self, sequence: int, arrays: Sequence[np.ndarray]) -> int:
        """The arrays' first unit, or -1 if there is no room. Low ones go first, as they are in cache."""
        # The receiver holds a frame before it settles it, so the two are read in the other order.
        settled = self.positions[SETTLED]
        while self._unsettled and self._unsettled[0][0] < settled:
            self._taken ^= self._unsettled.popleft()[1]
        used = self._taken | int.from_bytes(self._held, "little")
        *starts, size = _starts([each.nbytes for each in arrays])
        count = _units(size)
        if (place := used.to_bytes(UNITS, "little").find(bytes(count))) >= 0:
            self._unsettled.append((sequence, mask := _mask(place, count)))
            self._taken |= mask
            self._map_up_to(place + count)
            for start, array in zip(starts, arrays, strict=True):
                self._memory.seek(place * UNIT_BYTES + start)
                self._memory.write(array)  # type: ignore[arg-type]
        return place

    def reserve(self, size: int) -> None:
        """Take the page faults of the first `size` bytes now."""
        self._map_up_to(_units(size))

    def _map_up_to(self, stop: int) -> None:
        """One call makes new pages several times as fast as a fault for each."""
        if stop > self._mapped:
            with suppress(OSError):
                self._memory.madvise(
                    _MADV_POPULATE_WRITE, self._mapped * UNIT_BYTES, (stop - self._mapped) * UNIT_BYTES
                )
            self._mapped = stop


class Reader(Region):
    def __init__(self, descriptor: int, link: int) -> None:
        super().__init__(descriptor, link)
        self._held[:] = bytes(UNITS)  # What an earlier process held.

    def read(self, place: int, sizes: list[int]) -> list[Any]:
        """The buffers of these `sizes` at `place`. They stay as they are for as long as they live."""
        *starts, size = _starts(sizes)
        memory, units = self._view[place * UNIT_BYTES :][:size], slice(place, place + _units(size))
        if UNIT_BYTES <= size <= LARGE_BYTES and units.stop <= HELD_UNITS:
            memory = self._lease(memory, units)
            return [memory[start : start + each] for start, each in zip(starts, sizes, strict=True)]
        copies = [bytearray(memory[start : start + each]) for start, each in zip(starts, sizes, strict=True)]
        if size > LARGE_BYTES:
            self._memory.madvise(mmap.MADV_DONTNEED)
        return copies

    def _lease(self, memory: memoryview, units: slice) -> memoryview:
        """`memory`, seen through an object that every array over it keeps alive."""
        held, owner = self._held[units], np.frombuffer(memory, np.uint8)

        def release(lease: weakref.ref[np.ndarray]) -> None:
            _leases.pop(id(lease), None)
            held[:] = bytes(len(held))

        held[:] = b"\1" * len(held)
        lease = weakref.ref(owner, release)
        _leases[id(lease)] = lease
        return owner.data


def _starts(sizes: list[int]) -> list[int]:
    """Where each array begins, and where the last one ends."""
    return list(accumulate([size + -size % LINE_BYTES for size in sizes], initial=0))


def _units(size: int) -> int:
    return -(-size // UNIT_BYTES)


def _mask(first: int, count: int) -> int:
    """Those units, as the integer that the ledger's bytes would give."""
    return int.from_bytes(b"\1" * count, "little") << 8 * first
