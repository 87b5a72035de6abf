"""Light blocks that stand in for the receiver in tests of the engine."""

import logging
import os
import signal
import sys
import time
from pathlib import Path
from typing import Literal

import numpy as np

from scattermap.blocks import Block, Frame, InputError, Score, Settings, Source, array, param


class Tick(Frame):
    value: float
    data: np.ndarray = array("uint8", "byte")


class Echo(Frame):
    pass


class Clock(Source):
    """One frame for each sweep, whose value is the sweep's number."""

    outputs = {"ticks": Tick}

    class Params(Settings):
        count: int | None = param(None, "Sweeps in the stream")
        size: int = param(8, "Bytes in a frame")
        silent: bool = param(False, "Send nothing")
        label: str = param("", "Any text")
        file: str = param("", "Any file", path=True)

    next_sweep = 0

    def produce(self):
        if self.params.silent:
            return None
        sweep, self.next_sweep = self.next_sweep, self.next_sweep + 1
        self.ended = self.next_sweep == self.params.count
        return Tick(sweep=sweep, value=sweep, data=np.zeros(self.params.size, np.uint8))

    def resume(self, last):
        self.next_sweep = last.sweep + 1


class Gain(Block):
    inputs = {"ticks": Tick}
    outputs = {"scaled": Tick}
    stateless = True

    class Params(Settings):
        gain: float = param(1.0, "Factor", ge=0)
        pause_s: float = param(0.0, "Time for each frame")
        skip: list[int] = param([], "Sweeps that get no answer")
        copies: int = param(1, "Answers to each frame")

    def process(self, frame):
        time.sleep(self.params.pause_s)
        for copy in range(0 if frame.sweep in self.params.skip else self.params.copies):
            yield Tick(**frame.stamp, value=frame.value * self.params.gain + copy / 10, data=frame.data)


class Negate(Block):
    """Its ports have other names than Gain's."""

    inputs = {"a": Tick}
    outputs = {"b": Tick}

    class Params(Settings):
        gain: float = param(1.0, "Factor")
        can_start: bool = param(True, "Whether start succeeds")

    def start(self):
        if not self.params.can_start:
            raise OSError("no such device")

    def process(self, frame):
        return Tick(**frame.stamp, value=-frame.value * self.params.gain, data=frame.data)


class Faulty(Block):
    inputs = {"ticks": Tick}
    outputs = {"scaled": Tick}

    class Params(Settings):
        fault: Literal["raise", "refuse", "exit", "sleep", "spin", "chatter", "stray"] = param(..., "What")
        sweep: int = param(3, "When")
        always: bool = param(False, "At every later sweep too")

    def start(self):
        if self.params.fault == "refuse":
            raise InputError("taps.npy: no such file")

    def process(self, frame):
        if frame.sweep == self.params.sweep or (self.params.always and frame.sweep > self.params.sweep):
            return getattr(self, f"_{self.params.fault}")() or frame
        return frame

    def _raise(self):
        raise ZeroDivisionError("the gain is zero")

    def _exit(self):
        os._exit(7)

    def _sleep(self):
        time.sleep(600)

    def _spin(self):
        print("stuck", file=sys.stderr, flush=True)
        sum(range(10**11))

    def _chatter(self):
        print("chatter from Python")
        os.write(1, b"chatter from C\n")
        logging.getLogger(__name__).warning("the gain drifts")

    def _stray(self):
        return Echo()


class Unread(Gain):
    """Waits on a peer for ever from sweep 3, as a sink that nobody reads does."""

    patient = True

    def process(self, frame):
        if frame.sweep == 3:
            print("stuck", file=sys.stderr, flush=True)
            time.sleep(600)
        return frame


class Freezing(Block):
    """Stops its own process in sweep 3, since a signal from outside may land at any point of a frame."""

    inputs = {"ticks": Tick}
    outputs = {"scaled": Tick}

    class Params(Settings):
        answers_first: bool = param(..., "Send the answer before freezing")

    def process(self, frame):
        if frame.sweep != 3 or self.params.answers_first:
            yield frame
        if frame.sweep == 3:
            os.kill(os.getpid(), signal.SIGSTOP)


class Meter(Block):
    """Turns each frame into a score, so that the run's history shows what arrived."""

    inputs = {"ticks": Tick}

    class Params(Settings):
        closed: Path | None = param(None, "A file to make on closing", path=True)

    def process(self, frame):
        return Score(**frame.stamp, metrics={"value": (frame.value, 1)})

    def close(self):
        if self.params.closed:
            self.params.closed.touch()


class Gate(Block):
    """Closes a loop: takes no tick until the last one has come back, and scores whether it did."""

    inputs = {"ticks": Tick, "echo": Echo}
    outputs = {"passed": Tick}
    feedback = ("echo",)

    awaited = None

    def process(self, frame):
        if isinstance(frame, Tick):
            self.awaited = frame.sweep
            return frame
        return self._settle(1) if frame.sweep == self.awaited else None

    def waits_for(self):
        return None if self.awaited is None else "echo"

    def release(self):
        return self._settle(0)

    def _settle(self, value):
        sweep, self.awaited = self.awaited, None
        return Score(sweep=sweep, metrics={"value": (value, 1)})


class Mirror(Block):
    inputs = {"ticks": Tick}
    outputs = {"echo": Echo}

    def process(self, frame):
        return Echo(**frame.stamp)
