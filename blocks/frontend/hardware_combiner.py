"""The combiner's place, for a radio that combines in hardware."""

import logging
from collections import deque
from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

import numpy as np

from scattermap.blocks import Beams, Block, FastBursts, Frame, InputError, Samples, Sweep, param
from scattermap.blocks.core.air import TimingSettings, burst_chips, check_stream
from scattermap.blocks.core.system import MAX_FRAME_VALUES
from scattermap.blocks.dsp.sync.sampling import Backlog
from scattermap.blocks.io.radios.weights_link import WeightsLink, check_address

_WARN_AFTER_SAMPLES = 200_000


class _Dwell(NamedTuple):
    """The settled samples first:until, taken through one set of weights."""

    first: int
    until: int
    subsector: int | None
    beams: Beams | None


class HardwareCombiner(Block):
    """Steers a radio's analog network, and cuts bursts from the D channels behind it.

    The users send a burst every `period` chips. Each set of weights holds for whole periods, so the
    dwells of a sweep line up, and their channels together give the burst timing. A set is published
    `lead` samples ahead. The fast bursts take the newest beams there are, and are skipped until some come.
    """

    inputs = {"samples": Samples, "beams": Beams}
    outputs = {"sweep": Sweep, "fast": FastBursts}
    feedback = ("beams",)
    optional = ("beams",)

    class Params(TimingSettings):
        period: int = param(128, "From one burst's start to the next", unit="chips", ge=2)
        settle: int = param(16, "Samples discarded after each change of weights", unit="samples", ge=0)
        lead: int = param(20_000, "How far ahead weights are published", unit="samples", ge=0, le=2**24)
        address: str = param("tcp://127.0.0.1:5560", "Where the controller subscribes")

    params: Params

    def check(self) -> None:
        params, system = self.params, self.system
        params.check(system)
        check_address(params.address)
        if params.period < self._length:
            raise InputError(f"period: {params.period} is shorter than a burst of {self._length} chips")
        if abs(params.period * params.oversampling - self._period) > 1e-6:
            raise InputError("period: period x oversampling must be a whole number of samples")
        dwells = (len(system.subsector_edges) - 1) * self._duration(system.search_bursts)
        values = system.chains * (dwells + self._duration(system.fast_bursts))
        if values > MAX_FRAME_VALUES:
            raise InputError(
                f"period: a sweep takes {values:,} values, past the limit of {MAX_FRAME_VALUES:,}"
            )

    @property
    def _length(self) -> int:
        return burst_chips(self.system, fast=bool(self.system.fast_bursts)).shape[1]

    @property
    def _period(self) -> int:
        return round(self.params.period * self.params.oversampling)

    def _duration(self, bursts: int) -> int:
        """Whole periods that hold `bursts` settled bursts, wherever in a period they lie."""
        params = self.params
        spare = params.settle + 2 * params.sampling.reach + self._length * params.oversampling
        return self._period * (bursts + ceil(spare / self._period))

    def warm_up(self) -> None:
        self.params.load_kernels()

    def start(self) -> None:
        self.params.load_kernels()
        self._address = self.params.address
        self._link = WeightsLink(self._address)
        self._backlog = Backlog(self.system.chains)
        self._beams: Beams | None = None
        self._sweeps = self._free_from = 0
        self._warned: set[str] = set()
        self.retuned()

    def retuned(self) -> None:
        system = self.system
        if self.params.address != self._address:
            raise InputError("address: cannot change while the block runs")
        channels = system.chains * len(system.search.weights)
        self._synchronizer = self.params.synchronizer(system, bool(system.fast_bursts), channels)
        self._start_over()

    def _start_over(self) -> None:
        self._dwells: deque[_Dwell] = deque()
        self._parts: list[tuple[int, np.ndarray]] = []
        self._turn = 0
        self._swept = False
        self._timing: float | None = None
        """Where in a period a burst's first sample after the precursors lies."""

    def resume(self, last: Frame) -> None:
        self._sweeps = last.sweep + 1

    def close(self) -> None:
        self._link.close()

    def process(self, frame: Samples | Beams) -> list[Sweep | FastBursts]:
        if isinstance(frame, Beams):
            self._beams = frame
            return []
        check_stream(frame, self.system.chains, "system.chains")
        if frame.sample_index != self._backlog.end:
            self.counters["gaps"] += bool(self._backlog.end)
            if frame.sample_index < self._backlog.end:
                self._free_from = 0
                self._start_over()
            self._backlog = Backlog(self.system.chains, frame.sample_index)
        elif frame.gap:
            self.counters["gaps"] += 1
            self._warn("an unknown number of samples was lost; the controller must count as the stream does")
            self._start_over()
        self._backlog.append(frame.samples)
        self._schedule(len(frame.samples))
        return list(self._collect())

    def _schedule(self, chunk: int) -> None:
        """Publish every set that would be late after another such chunk."""
        if not self._link.has_listener():
            self._start_over()
            if self._backlog.end > _WARN_AFTER_SAMPLES:
                self._warn(f"no controller has subscribed at {self._address}")
            return
        search, earliest = self.system.search.weights, self._backlog.end + self.params.lead
        while self._free_from < earliest + 2 * chunk:
            searching = self._turn < len(search)
            if searching:
                self._publish(search[self._turn], self.system.search_bursts, self._turn, None)
            elif self._beams is not None and self.system.fast_bursts:
                self._publish(self._beams.weights, self.system.fast_bursts, None, self._beams)
            self._turn = self._turn + 1 if searching else 0

    def _publish(self, weights: np.ndarray, bursts: int, subsector: int | None, beams: Beams | None) -> None:
        first = max(
            self._free_from, ceil((self._backlog.end + self.params.lead) / self._period) * self._period
        )
        self._free_from = until = first + self._duration(bursts)
        if self._link.publish(weights, "fast" if beams else "search", first, until):
            self._dwells.append(_Dwell(first + self.params.settle, until, subsector, beams))
        else:
            self._warn("the controller has stopped reading")

    def _collect(self) -> Iterator[Sweep | FastBursts]:
        while self._dwells and self._dwells[0].until <= self._backlog.end:
            first, until, subsector, beams = self._dwells.popleft()
            whole, samples = first >= self._backlog.first, self._backlog.read(first, until)
            swept, self._swept = self._swept, False
            if beams is not None:
                if whole and swept:
                    fast = self._cut(samples, self.system.fast_bursts, self.system.fast_length)
                    yield FastBursts(sweep=self._sweeps - 1, sample_index=first, samples=fast, beams=beams)
                else:
                    self.counters["dropped"] += 1
                continue
            if subsector == 0:
                self._parts = []
            if whole and subsector == len(self._parts):
                self._parts.append((first, samples))
            if subsector == len(self.system.search.weights) - 1:
                yield from self._sweep()
        needed = self._dwells[0].first if self._dwells else self._backlog.end
        if needed > self._backlog.first:
            self._backlog.forget(needed)

    def _sweep(self) -> Iterator[Sweep]:
        system, parts = self.system, self._parts
        if len(parts) < len(system.search.weights):
            self.counters["dropped"] += 1
            return
        stacked = np.concatenate([samples for _, samples in parts], axis=1)
        self._find_timing(stacked)
        if self._timing is None:
            self.counters["sweeps_without_pilots"] += 1
            self._warn(
                "no pilots in a sweep: check the pilots, period, oversampling, lead and the controller"
            )
            return
        bursts = self._cut(stacked, system.search_bursts, system.burst_length)
        samples = bursts.reshape(system.search_bursts, len(parts), system.chains, -1).swapaxes(0, 1)
        yield Sweep(sweep=self._sweeps, sample_index=parts[0][0], samples=samples, rolloff=self.params.shape)
        self._sweeps += 1
        self._swept = True

    def _find_timing(self, stacked: np.ndarray) -> None:
        """While nobody sends, the last timing is kept."""
        synchronizer, period = self._synchronizer, self._period
        synchronizer.restart(0)
        cuts = [*synchronizer.push(stacked), *synchronizer.flush()]
        positions = np.concatenate([np.empty(0), *(each.positions for each in cuts)])
        if not len(positions):
            return
        if synchronizer.lock and len(synchronizer.lock.clocks) > 1:
            self._warn("the users do not share a clock, which a radio that combines in hardware needs")
        middle = positions[len(positions) // 2]
        apart = (positions - middle + period / 2) % period - period / 2
        agree = np.abs(apart) < self.params.oversampling
        if 2 * agree.sum() > len(positions):
            self._timing = float(middle + apart[agree].mean()) % period
        else:
            self._warn(f"the bursts do not come every {self.params.period} chips; set period")

    def _cut(self, samples: np.ndarray, count: int, length: int) -> np.ndarray:
        """(burst, channel, time) the first whole bursts of a dwell's `samples`."""
        sampling, lock = self.params.sampling, self._synchronizer.lock
        assert self._timing is not None and lock is not None
        first = (self._timing - sampling.reach) % self._period + sampling.reach
        starts, chips = first + self._period * np.arange(count), self._length - self.system.taps + 1
        return sampling.chips(samples, starts, chips, lock.clocks[0].certain_offset)[:, :length].swapaxes(
            1, 2
        )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            logging.getLogger(__name__).warning("combiner: %s", message)
