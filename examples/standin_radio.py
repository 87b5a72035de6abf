"""A stand-in for a radio that combines in hardware, to try `scattermap run hardware` without one.

It passes an emulated array through the weights that controller.py hands it, and sends the chains' samples
as GNU Radio's PUSH sink would. Unlike a real radio it never runs ahead of its commands.
"""

import argparse
from collections import deque
from contextlib import suppress

import numpy as np
import zmq
from controller import ADDRESS, Controller

from scattermap.blocks import Samples, System
from scattermap.flowgraphs import find_block

SETTLING = 12
"""Samples that are rubbish after each change of weights."""


class StandInRadio:
    def __init__(self, system):
        self._emulator = find_block("stream_emulator")(system, snr_db=20, delay=41)
        self._waiting = np.empty((0, system.antennas), np.complex64)
        self._factors = np.zeros((system.chains, system.antennas))
        self._commands = deque()
        self._index = self._commanded_until = self._settled_from = 0

    def now(self):
        return self._index

    def command(self, sample_index, until, factors):
        self._commands.append((sample_index, factors))
        self._commanded_until = until

    @property
    def has_orders(self):
        return self._index < self._commanded_until

    @property
    def was_commanded(self):
        return self._commanded_until > 0

    def read(self):
        """The next (time, chain) samples, all through one set of weights. One only, before the first."""
        while self._commands and self._commands[0][0] <= self._index:
            self._factors = self._commands.popleft()[1]
            self._settled_from = self._index + SETTLING
        if not len(self._waiting):
            frames = self._emulator.produce()
            self._waiting = np.concatenate([each.samples for each in frames if isinstance(each, Samples)])
        end = self._commands[0][0] if self._commands else self._commanded_until
        count = min(max(end - self._index, 1), 1000)
        samples, self._waiting = self._waiting[:count] @ self._factors.T, self._waiting[count:]
        samples[: max(self._settled_from - self._index, 0)] = 1000
        self._index += len(samples)
        return samples.astype(np.complex64)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", default="tcp://127.0.0.1:5555", help="where to offer the samples")
    parser.add_argument("--weights", default=ADDRESS, help="where the weights are published")
    arguments = parser.parse_args()
    radio = StandInRadio(System())
    controller = Controller(radio, arguments.weights)
    sink = zmq.Context.instance().socket(zmq.PUSH)
    sink.setsockopt(zmq.LINGER, 0)
    sink.bind(arguments.samples)
    while True:
        controller.serve(timeout_ms=0 if radio.has_orders else 100)
        if radio.has_orders or not radio.was_commanded:
            sink.send(radio.read().tobytes())


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
