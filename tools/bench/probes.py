"""Blocks that feed or time a chain for the benchmark."""

import time
from collections.abc import Iterator

import numpy as np

from scattermap.blocks import Beams, Block, Bursts, Frame, Outputs, Score, Settings, Source, param
from scattermap.blocks.beams.eigenbeams import Eigenbeams
from scattermap.blocks.covariances.ccm import Ccm
from scattermap.blocks.detectors.cfar import Cfar
from scattermap.blocks.frontend.combiner import Combiner
from scattermap.blocks.scanners.scanner import Scanner
from scattermap.blocks.sources.emulator import Emulator


def _clock(name: str, frame: Frame, at: float) -> Score:
    return Score(**frame.stamp, metrics={name: (at, 1)})


class TimedEmulator(Emulator):
    """Reports when each sweep's last search burst is ready."""

    outputs = Emulator.outputs | {"clock": Score}

    def produce(self) -> Iterator[Frame]:
        ready = 0.0
        for frame in super().produce():
            if isinstance(frame, Bursts) and frame.role != "fast":
                ready = time.monotonic()
            yield frame
        yield _clock("last_burst", frame, ready)


class TimedCombiner(Combiner):
    """Reports when each set of weights comes back."""

    outputs = Combiner.outputs | {"clock": Score}

    def process(self, frame: Bursts | Beams) -> Outputs:
        arrived, outputs = time.monotonic(), super().process(frame)
        if isinstance(frame, Beams) and isinstance(outputs, list):
            return [*outputs, _clock("new_beams", frame, arrived)]
        return outputs


class FastReplay(Source):
    """Designs one set of beams, then sends one frame of fast bursts over and over."""

    outputs = {"bursts": Bursts, "beams": Beams}

    def start(self) -> None:
        *search, self._fast = (each for each in Emulator(self.system).produce() if isinstance(each, Bursts))
        stages = [kind(self.system) for kind in (Combiner, Scanner, Cfar, Ccm, Eigenbeams)]
        frames: list = search
        for stage in stages:
            stage.start()
            frames = list(filter(None, map(stage.process, frames)))
        self._beams, self._sent = frames, 0

    def produce(self) -> list[Frame]:
        beams, self._beams = self._beams, []
        self._sent += 1
        return [*beams, Bursts(sweep=self._sent - 1, role="fast", samples=self._fast.samples)]


class Repeater(Source):
    """Sends the same samples over and over."""

    outputs = {"bursts": Bursts}

    class Params(Settings):
        bursts: int = param(1, "Bursts in a frame", ge=1)

    params: Params

    def start(self) -> None:
        shape = (self.params.bursts, self.system.antennas, self.system.burst_length)
        self._samples, self._sent = np.ones(shape, np.complex64), 0

    def produce(self) -> Bursts:
        self._sent += 1
        return Bursts(sweep=self._sent - 1, samples=self._samples)


class Drain(Block):
    """Takes any frame."""

    inputs = {"frames": Frame}

    def process(self, frame: Frame) -> None:
        return None
