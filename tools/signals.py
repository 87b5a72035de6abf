"""Ctrl-C and SIGTERM, for the commands that run a chain."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class StoppedEarly(Exception):
    """A job was interrupted before it had its results. Commands exit with code 130."""


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Turns Ctrl-C and SIGTERM into a flag, so that the chain drains and the results are saved."""
    received: list[int] = []
    before = {
        each: signal.signal(each, lambda number, _: received.append(number))
        for each in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield lambda: bool(received)
    finally:
        # A repeated signal must not spoil an exit that is already under way.
        for each, handler in before.items():
            signal.signal(each, signal.SIG_IGN if received else handler)
