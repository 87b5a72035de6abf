"""Decides when the page's state is made, so that no browser can cost the chain much."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import Any

from scattermap.blocks import Settings, param
from scattermap.flowgraphs import Chain
from scattermap.tools.dashboard.state import MOST_USERS, State

SAMPLE_S = 0.25
REST_FACTOR = 40
"""After any work the feed rests this many times as long, however many pages are open."""
LONGEST_REST_S = 5.0
FAREWELL_S = 1.0


class View(Settings):
    """What a page asks for."""

    first: int = param(0, "The first user to draw", ge=0)
    count: int = param(MOST_USERS, "Users to draw", ge=1, le=MOST_USERS)
    whole_run: bool = param(False, "Scores of the whole run, not of the last sweeps")
    wait_s: float = param(0.0, "Answer after this long, or when the run ends", unit="s", ge=0, le=10)


class Feed:
    """All work is done in the threads of waiting requests. With no request there is none."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._state = chain, State(chain)
        self._turn = threading.Lock()
        self._closing = threading.Event()
        self._changed = threading.Condition()
        self._waiting = 0
        self._answered_at = self._rested_at = self._sampled_at = -inf
        self._told_of_end = False

    @contextmanager
    def next_state(self, view: View) -> Iterator[dict[str, Any]]:
        """The state, once it is due. Until the caller has sent it, a farewell waits."""
        with self._changed:
            self._waiting += 1
        try:
            self._sample_until(time.monotonic() + view.wait_s)
            with self._turn:
                self._closing.wait(max(self._rested_at - time.monotonic(), 0))
                with self._paying():
                    state = self._state.make(view.first, view.count, view.whole_run, self._ended)
            yield state
            self._told_of_end |= state["ended"]
        finally:
            with self._changed:
                self._waiting -= 1
                self._answered_at = time.monotonic()
                self._changed.notify_all()

    def say_farewell(self) -> None:
        """Give the pages that are open a moment to fetch the last state."""
        self._closing.set()
        with self._changed:
            if self._waiting or time.monotonic() < self._answered_at + FAREWELL_S:
                self._changed.wait_for(lambda: self._told_of_end and not self._waiting, FAREWELL_S)

    @property
    def _ended(self) -> bool:
        return self._closing.is_set() or self._chain.outcome is not None

    def _sample_until(self, due: float) -> None:
        """Tracks need more points than the page has refreshes."""
        while (left := due - time.monotonic()) > 0 and not self._ended:
            self._closing.wait(min(left, SAMPLE_S))
            with self._turn:
                if time.monotonic() > self._sampled_at + SAMPLE_S / 2:
                    self._sampled_at = time.monotonic()
                    with self._paying():
                        self._state.sample()

    @contextmanager
    def _paying(self) -> Iterator[None]:
        began, work_began = time.monotonic(), time.thread_time()
        yield
        rest = REST_FACTOR * (time.thread_time() - work_began)
        # Work may borrow a little from the rest before it, so that an ordinary refresh is not held up.
        self._rested_at = min(max(self._rested_at, began - SAMPLE_S) + rest, began + LONGEST_REST_S)
