"""From an unbroken stream to bursts."""

import logging
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np

from scattermap.blocks import Block, Bursts, Frame, InputError, Samples, param
from scattermap.blocks.core.air import TimingSettings, burst_chips, check_stream

if TYPE_CHECKING:
    from scattermap.blocks.dsp.sync.synchronizer import Burst

WARN_AFTER_CHIPS = 30_000

_log = logging.getLogger(__name__)


class Framer(Block):
    """Finds the bursts in a stream from their pilots, and removes pulse shape and carrier offset.

    The earliest path of any user is put on tap `first_tap`, and stays there. Each burst keeps the carrier
    phase of its middle sample. Bursts take their roles in turn: a sweep's, then any fast ones.
    """

    inputs = {"samples": Samples}
    outputs = {"bursts": Bursts}

    class Params(TimingSettings):
        sweep: Literal["shared", "search"] = param(
            "shared", "A sweep is J bursts that all sub-sectors share, or J for each of them"
        )
        fast: bool = param(False, "Take system.fast_bursts bursts after each sweep as fast ones")

    params: Params

    def check(self) -> None:
        self.params.check(self.system)
        burst_chips(self.system, self._fast)

    @property
    def _fast(self) -> bool:
        return bool(self.params.fast and self.system.fast_bursts)

    def start(self) -> None:
        self._sweep = self._part = self._next_index = 0
        self._energy, self._likeness = 0.0, 0j
        self._warned = False
        self.retuned()

    def retuned(self) -> None:
        system = self.system
        self._synchronizer = self.params.synchronizer(system, self._fast, system.antennas, line_array=True)
        self._synchronizer.restart(self._next_index)
        self._search_parts = 1 if self.params.sweep == "shared" else len(system.subsector_edges) - 1
        self._sweep += bool(self._part)
        self._part = 0
        self._held: list[Burst] = []

    def resume(self, last: Frame) -> None:
        self._sweep = last.sweep + 1

    def process(self, frame: Samples) -> list[Bursts]:
        samples, synchronizer = frame.samples, self._synchronizer
        check_stream(frame, self.system.antennas, "system.antennas")
        found: list[Burst] = []
        if frame.gap or frame.sample_index != self._next_index:
            self.counters["gaps"] += bool(self._next_index)
            found += synchronizer.flush()
            synchronizer.restart(frame.sample_index)
        self._next_index = frame.sample_index + len(samples)
        found += synchronizer.push(samples)
        frames = list(self._deal(found))
        if not self.counters["bursts"]:
            self._describe(samples)
        silent = synchronizer.quiet > WARN_AFTER_CHIPS
        if silent and not self._warned:
            _log.warning("framer: no pilots in the last %d chips: %s", synchronizer.quiet, self._cause())
        self._warned = silent
        return frames

    def finish(self) -> list[Bursts]:
        frames = list(self._deal(self._synchronizer.flush()))
        count = self.counters["bursts"]
        if self._sweep or self._part >= self._search_parts or not self._next_index:
            return frames
        if not count:
            raise InputError(f"no pilots were found in the stream: {self._cause()}")
        if self.params.sweep == "shared":
            return [*frames, self._frame()]
        needed = self._search_parts * self.system.search_bursts
        raise InputError(f'the stream holds {count} bursts, but a sweep needs {needed}; try sweep = "shared"')

    def _deal(self, bursts: Iterable["Burst"]) -> Iterator[Bursts]:
        for burst in bursts:
            self.counters["bursts"] += 1
            self._held.append(burst)
            searching = self._part < self._search_parts
            if len(self._held) == (self.system.search_bursts if searching else self.system.fast_bursts):
                yield self._frame()
        moves = self._synchronizer.origin_moves
        if moves > self.counters["origin_moves"]:
            self.counters["origin_moves"] = moves
            _log.warning("framer: the paths have changed, and the delay origin was chosen again")

    def _frame(self) -> Bursts:
        held, self._held = self._held, []
        searching = self._part < self._search_parts
        length = self.system.burst_length if searching else self.system.fast_length
        frame = Bursts(
            sweep=self._sweep,
            sample_index=max(round(held[0].position), 0),
            samples=np.stack([burst.samples[:, :length] for burst in held]),
            role=self.params.sweep if searching else "fast",
            first_subsector=self._part if searching else 0,
        )
        self._part = (self._part + 1) % (self._search_parts + self._fast)
        self._sweep += not self._part
        return frame

    def _describe(self, samples: np.ndarray) -> None:
        """Gather what `_cause` goes by."""
        wide = samples.astype(complex)
        self._energy += np.vdot(wide, wide).real
        self._likeness += np.vdot(wide[:-1], wide[1:])

    def _cause(self) -> str:
        length = self._synchronizer.signal.length
        if self.counters["bursts"]:
            return "have the users stopped sending?"
        if self._next_index < length * self.params.oversampling:
            return f"its {self._next_index} samples are fewer than one burst of {length} chips needs"
        if not self._energy:
            return "every sample is zero; is the radio's gain up?"
        if self.params.oversampling == 1 and abs(self._likeness) > 0.3 * self._energy:
            return "neighbouring samples are alike, so it may be oversampled; set framer.oversampling"
        return (
            f"check that the users send these pilots in bursts of {length} chips, the channel count "
            f"({self.system.antennas}) and sample type, framer.oversampling ({self.params.oversampling:g}), "
            f"and that the carrier offset is within framer.max_offset ({self.params.max_offset:g})"
        )
