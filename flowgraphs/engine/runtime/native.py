"""Requests to Linux about memory and a process's life. Elsewhere they do nothing."""

import ctypes
import signal
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_PR_SET_PDEATHSIG, _PR_SET_NAME, _PR_SET_CHILD_SUBREAPER = 1, 15, 36


def keep_freed_memory() -> None:
    """glibc would hand each large array back to the kernel, and page faults take a third of the time."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_M_MMAP_THRESHOLD, 2**25)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**28)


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
