"""Calls into one block: times each call, and gives whatever it raises the block's name."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from scattermap.blocks import Block, Frame, InputError, Outputs, RunError
from scattermap.flowgraphs.engine.graph.failures import failure
from scattermap.flowgraphs.engine.runtime.counts import Pulse, SeatTally

# How fast a long call is forgotten, with each call after it.
FADE = 0.98

_Result = TypeVar("_Result")


class Driver:
    def __init__(self, name: str, pulse: Pulse, tally: SeatTally) -> None:
        self._name, self._pulse, self._tally = name, pulse, tally
        self._idle_since: float | None = None
        self.in_call = False
        self._blocked = False
        self.patient = False
        """The block may wait on something outside for as long as it likes."""

    def call(self, function: Callable[..., _Result], *arguments: Any, lenient: bool = False) -> _Result:
        """A `lenient` call may take long without counting as a hang."""
        self.account()
        began = time.perf_counter()
        self._enter(lenient)
        try:
            return function(*arguments)
        except (Exception, SystemExit) as error:
            raise failure(self._name, error) from error
        finally:
            self._idle_since = time.perf_counter()
            self._leave()
            self._tally.working_s += self._idle_since - began
            self._pulse.longest_s = max(self._pulse.longest_s * FADE, self._idle_since - began)

    def wait_on_output(self, blocked: bool) -> None:
        """Say whether the time from now on is spent waiting for room in an output, or for input."""
        if blocked != self._blocked:
            self.account()
            self._blocked = blocked

    def account(self) -> None:
        """Book the time since the last call as waiting."""
        if self._idle_since is not None and not self._tally.ended:
            now = time.perf_counter()
            waited, self._idle_since = now - self._idle_since, now
            if self._blocked:
                self._tally.waiting_output_s += waited
            else:
                self._tally.waiting_input_s += waited

    @contextmanager
    def untimed(self) -> Iterator[None]:
        """For starting, retuning and closing, which may be slow and are no part of the work on frames."""
        self._enter(lenient=True)
        try:
            yield
        finally:
            self._leave()

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            raise failure(self._name, error) from error

    def _enter(self, lenient: bool) -> None:
        self.in_call, self._pulse.lenient, self._pulse.patient = True, lenient, self.patient
        self._pulse.beats += 1

    def _leave(self) -> None:
        self.in_call = self._pulse.lenient = self._pulse.patient = False
        self._pulse.beats += 1


def frames_of(method: Callable[..., Outputs], *arguments: Any) -> Iterator[Any]:
    """Whatever a block's method returns, one frame at a time. The call itself waits for the first `next`."""
    outputs = method(*arguments)
    if isinstance(outputs, Frame):
        yield outputs
    elif hasattr(outputs, "shape") or not (outputs is None or hasattr(outputs, "__iter__")):
        raise RunError(f"it returned a {type(outputs).__name__}, not a frame")
    elif outputs is not None:
        yield from (each for each in outputs if each is not None)


def forgiving(name: str, frames: Iterator[Any]) -> Iterator[Any]:
    """An input that a stop has cut short is not bad input."""
    try:
        yield from frames
    except InputError as error:
        logging.getLogger(__name__).warning("%s: %s", name, error)


def open_block(block: Block) -> None:
    block.warm_up()
    block.start()
