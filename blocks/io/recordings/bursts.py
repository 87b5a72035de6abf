"""Stored bursts of the whole array."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from scattermap.blocks.core.files.regions import CHUNK_BYTES
from scattermap.blocks.core.files.sample_types import checked
from scattermap.blocks.core.frames import Bursts
from scattermap.blocks.core.system import System
from scattermap.blocks.dsp.array.dc_offset import dc_offsets
from scattermap.blocks.io.recordings.recorded_system import Geometry
from scattermap.blocks.io.recordings.streams import Tuning

# DC is measured on at most this many values, at the end of the file, where no calibration source sends.
_DC_VALUES = 2**20
# The fit costs waveforms x samples^2, so it takes only the start of a long burst.
_DC_SAMPLES = 128


@dataclass(frozen=True)
class StoredBursts:
    name: str
    shape: tuple[int, ...]
    """(burst, antenna, time)."""
    read: Callable[[int, int], np.ndarray]
    sample_index: Callable[[int], int]
    tuning: Callable[[int], Tuning] = lambda _: {"tuned_at": 0, "carrier_hz": 0.0}
    """By sample index."""
    geometry: Geometry | None = None
    sample_rate: float | None = None
    remove_dc: bool = True

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "StoredBursts":
        return replace(self, read=lambda start, stop: change(self.read(start, stop)))

    def without_dc(self, system: System, fast: bool = False) -> "StoredBursts":
        """The bursts less each antenna's DC offset, if they have one that the pilots do not explain."""
        if not self.remove_dc or not system.sounding.is_chips:
            return self
        count, length = self.shape[0], system.fast_length if fast else system.burst_length
        start, used = max(count - max(_DC_VALUES // prod(self.shape[1:]), 1), 0), min(length, _DC_SAMPLES)
        bursts = checked(self.read(start, count), self.name, "burst", start)
        offsets = dc_offsets(bursts[..., :used], system.training(length)[..., :used].reshape(-1, used))
        if not offsets.any():
            return self
        logging.getLogger(__name__).info("%s: its DC offset is taken out", self.name)
        column = offsets[:, None].astype(np.complex64)
        return self.mapped(lambda bursts: bursts - column)

    def batches(self, size: int) -> Iterator[tuple[int, np.ndarray]]:
        """The sample index and the samples of each `size` bursts, and then of any that are left."""
        count = self.shape[0]
        step = size * max(CHUNK_BYTES // (8 * size * prod(self.shape[1:])), 1)
        for start in range(0, count, step):
            bursts = checked(self.read(start, min(start + step, count)), self.name, "burst", start)
            for first in range(0, len(bursts), size):
                yield self.sample_index(start + first), bursts[first : first + size]

    def sweeps(self, size: int) -> Iterator[Bursts]:
        """Each `size` bursts as a sweep. Fewer than that in all make one sweep."""
        size = min(size, self.shape[0])
        if spare := self.shape[0] % size:
            text = f"the last {spare} of {self.shape[0]} bursts are left out: a sweep takes {size}"
            logging.getLogger(__name__).info("%s: %s", self.name, text)
        return (
            Bursts(sweep=sweep, sample_index=index, samples=bursts, **self.tuning(index))
            for sweep, (index, bursts) in enumerate(self.batches(size))
            if len(bursts) == size
        )
