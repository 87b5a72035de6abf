"""From an unbroken stream of a 5G uplink to the bursts of its SRS."""

import logging
from collections import deque
from collections.abc import Iterator
from typing import Literal

import numpy as np

from scattermap.blocks import Block, Bursts, Frame, InputError, Samples, param
from scattermap.blocks.dsp.sounding.srs_schedule import Gatherer, Schedule
from scattermap.blocks.dsp.sounding.srs_sounding import SrsSounding
from scattermap.blocks.dsp.sync.ofdm_sync import OfdmSynchronizer, Slot
from scattermap.blocks.io.ofdm.options import UplinkSettings

# The slots' numbers rest on this many of the latest. Sequence hopping gives one bit a symbol, of the 7
# needed.
_REMEMBERED_SLOTS = 64
_WARN_AFTER_CYCLES = 4


class OfdmFramer(Block):
    """Finds the OFDM symbols and the carrier offset in a stream, and makes a burst of each round of SRS.

    The stream has the sample rate of system.srs. The first path is put at delay 0, unless the stream starts
    with a slot. Bursts take their roles in turn: a sweep's, then any fast ones.
    """

    inputs = {"samples": Samples}
    outputs = {"bursts": Bursts}
    patient = True  # A search of a large array takes seconds.

    class Params(UplinkSettings):
        fast: bool = param(False, "Take system.fast_bursts bursts after each sweep as fast ones")

    params: Params

    def check(self) -> None:
        if not isinstance(sounding := self.system.ofdm, SrsSounding):
            raise InputError("it needs system.srs; for pilots of chips, use 'framer'")
        self._sounding = sounding

    def start(self) -> None:
        self._schedule = Schedule(self._sounding)
        self._sweep = self._next_index = self._heard_at = 0
        self._role: Literal["shared", "fast"] = "shared"
        self._warned = False
        self.retuned()

    def retuned(self) -> None:
        self._synchronizer = OfdmSynchronizer(self._sounding, self.params.max_offset)
        self._synchronizer.restart(self._next_index)
        self._lock = 0
        self._bursts: list[tuple[int, np.ndarray]] = []
        self._waiting: list[Slot] = []

    def resume(self, last: Frame) -> None:
        self._sweep = last.sweep + 1

    def process(self, frame: Samples) -> list[Bursts]:
        if frame.samples.shape[1] != self.system.antennas:
            raise InputError(
                f"the stream has {frame.samples.shape[1]} channels, but system.antennas is "
                f"{self.system.antennas}"
            )
        synchronizer, slots = self._synchronizer, []
        if frame.gap or frame.sample_index != self._next_index:
            self.counters["gaps"] += bool(self._next_index)
            slots += synchronizer.flush()
            synchronizer.restart(frame.sample_index)
            self._heard_at = frame.sample_index
        self._next_index = frame.sample_index + len(frame.samples)
        slots += synchronizer.push(frame.samples)
        frames = [each for slot in slots for each in self._take(slot)]
        carrier = self._sounding.config.carrier
        quiet = (self._next_index - self._heard_at) / carrier.sample_rate_hz * 1e3 * carrier.slots_in_subframe
        silent = quiet > _WARN_AFTER_CYCLES * self._sounding.cycle + carrier.slots_in_frame
        if silent and not self._warned:
            logging.getLogger(__name__).warning("ofdm_framer: no SRS in the stream: %s", synchronizer.cause())
        self._warned = silent
        return frames

    def _take(self, slot: Slot) -> Iterator[Bursts]:
        if slot.lock != self._lock:
            self._lock, self._gatherer, self._waiting = slot.lock, Gatherer(self._sounding), []
            self._recent: deque[tuple[int, np.ndarray]] = deque(
                maxlen=max(_REMEMBERED_SLOTS, self._sounding.cycle)
            )
            self.counters["locks"] += 1
        self._recent.append((slot.number, slot.evidence))
        if slot.heard:
            self._heard_at = slot.sample_index
        # Who sent in a slot is known only once a whole cycle has been seen.
        self._waiting.append(slot)
        if len(self._recent) < self._sounding.cycle:
            return
        numbers, evidence = (np.array(each) for each in zip(*self._recent, strict=True))
        first = self.params.first_slot
        if first is None or self._lock > 1:
            first = self._schedule.first_slot(numbers, evidence)
        waiting, self._waiting = self._waiting, []
        for each in waiting:
            if self._schedule.is_missed(first + each.number, each.evidence, evidence):
                self.counters["missed"] += 1
            elif (burst := self._gatherer.add(each.grid, first + each.number)) is not None:
                yield from self._deal(each.sample_index, burst)

    def _deal(self, sample_index: int, burst: np.ndarray) -> Iterator[Bursts]:
        self.counters["bursts"] += 1
        self._bursts.append((sample_index, burst))
        if len(self._bursts) < (
            self.system.fast_bursts if self._role == "fast" else self.system.search_bursts
        ):
            return
        held, self._bursts = self._bursts, []
        yield Bursts(
            sweep=self._sweep,
            sample_index=held[0][0],
            samples=np.array([each for _, each in held]),
            role=self._role,
        )
        self._role = (
            "fast" if self._role == "shared" and self.params.fast and self.system.fast_bursts else "shared"
        )
        self._sweep += self._role == "shared"

    def finish(self) -> list[Bursts]:
        frames = [each for slot in self._synchronizer.flush() for each in self._take(slot)]
        if not self._synchronizer.locks and self._next_index:
            raise InputError(f"no SRS was found in the stream: {self._synchronizer.cause()}")
        return frames
