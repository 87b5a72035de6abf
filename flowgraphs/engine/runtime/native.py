"""Requests to Linux about memory, scheduling and a process's life. Elsewhere they do nothing."""

import ctypes
import os
import signal
import struct
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_PR_SET_PDEATHSIG, _PR_SET_NAME, _PR_SET_CHILD_SUBREAPER = 1, 15, 36
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
# size, policy, flags, niceness, priority, time slice in ns, deadline, period
_SCHED_ATTR = struct.Struct("IIQiIQQQ")


def keep_freed_memory() -> None:
    """glibc would hand each large array back to the kernel, and page faults take a third of the time."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_M_MMAP_THRESHOLD, 2**25)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**28)


def reserve_memory(size: int) -> None:
    """Take the page faults of the first `size` bytes of arrays now. `keep_freed_memory` keeps the pages."""
    b"\1" * size


def ask_for_slice(seconds: float) -> None:
    """Let this thread run so long before an equal one gets its turn. Linux heeds this from 6.12 on."""
    is_known = sys.platform == "linux" and sys.maxsize > 2**32 and os.uname().machine in _SCHED_SETATTR
    if is_known and os.sched_getscheduler(0) == os.SCHED_OTHER:
        size, number = _SCHED_ATTR.size, ctypes.c_long(_SCHED_SETATTR[os.uname().machine])
        wanted = _SCHED_ATTR.pack(size, os.SCHED_OTHER, 0, os.nice(0), 0, int(seconds * 1e9), 0, 0)
        ctypes.CDLL(None).syscall(number, ctypes.c_long(0), wanted, ctypes.c_long(0))


def die_with_parent() -> None:
    """This also ends a process that is stopped, or stuck in compiled code."""
    _prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))


def name_process(name: str) -> None:
    _prctl(_PR_SET_NAME, name.encode())


def adopt_orphans(adopts: bool) -> bool:
    """Have the children of a child that ends become this process's own. False if that cannot be done."""
    return _prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(adopts))


def _prctl(option: int, value: object) -> bool:
    return sys.platform == "linux" and not ctypes.CDLL(None).prctl(option, value)
