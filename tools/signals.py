"""Ctrl-C and SIGTERM, for the commands that run a chain."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NoReturn

# `timeout` and other launchers pass a signal on to a process that has already had it, within moments.
SAME_SIGNAL_S = 0.1
# A command that has not looked at its flag this long after a signal is stuck.
UNANSWERED_S = 15

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# Reads a byte for each signal, and a zero for each answer. It kills a parent that leaves one signal
# unanswered for long, or two for a second.
_GUARD = f"""
import os, select, signal
parent, unanswered = os.getppid(), 0
while select.select([0], [], [], [None, {UNANSWERED_S}, 1][min(unanswered, 2)])[0]:
    if not (byte := os.read(0, 1)):
        break
    unanswered = unanswered + (byte[0] in {tuple(map(int, _SIGNALS))}) if byte[0] else 0
else:
    os.write(2, b"scattermap: a block keeps Python from handling signals, so the run is killed\\n")
    os.kill(parent, signal.SIGKILL)
"""


class StoppedEarly(Exception):
    """A job was interrupted before it had its results. Commands exit with code 130."""


@contextmanager
def stop_requests(polled: bool = False, guarded: bool = False) -> Iterator[Callable[[], bool]]:
    """Turns Ctrl-C or SIGTERM into a flag, so that the chain drains. A second one ends the process at once.

    A command that promises to keep the flag `polled` is ended if it fails to. If blocks run in this process,
    have it `guarded`: one that is stuck in compiled code can keep Python from ever running a handler.
    """
    first_at = 0.0

    def handle(*_: object) -> None:
        nonlocal first_at
        if guard:
            os.write(guard, b"\0")
        if first_at and time.monotonic() - first_at > SAME_SIGNAL_S:
            exit_at_once("ended at once, without its results", 130)
        if polled and not first_at:
            signal.signal(signal.SIGALRM, handle)
            signal.alarm(UNANSWERED_S)
        first_at = first_at or time.monotonic()

    def is_requested() -> bool:
        if polled and first_at:
            signal.alarm(0)
        return bool(first_at)

    with ExitStack() as stack:
        guard = stack.enter_context(_guard()) if guarded else None
        before = {each: signal.signal(each, handle) for each in _SIGNALS}
        try:
            yield is_requested
        finally:
            # A repeated signal must not spoil an exit that is already under way.
            for each, handler in before.items():
                signal.signal(each, signal.SIG_IGN if is_requested() else handler)


def exit_at_once(reason: str, code: int) -> NoReturn:
    """Leave without waiting for any thread. Workers end with this process."""
    from scattermap.flowgraphs.engine.net.folders import run_folders

    with suppress(Exception):
        show_cursor = "\x1b[?25h\n" if sys.stdout.isatty() and sys.stderr.isatty() else ""
        os.write(2, f"{show_cursor}scattermap: {reason}\n".encode())
        for folder, pid in run_folders().items():
            if pid == os.getpid():
                shutil.rmtree(folder, ignore_errors=True)
    os._exit(code)


@contextmanager
def _guard() -> Iterator[int]:
    command = [sys.executable, "-I", "-S", "-c", _GUARD]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
    ) as guard:
        assert guard.stdin is not None
        os.set_blocking(guard.stdin.fileno(), False)
        before = signal.set_wakeup_fd(guard.stdin.fileno())
        try:
            yield guard.stdin.fileno()
        finally:
            signal.set_wakeup_fd(before)
            guard.kill()
