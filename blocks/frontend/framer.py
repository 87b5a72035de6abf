"""From an unbroken stream to bursts."""

import logging
import time
from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from scattermap.blocks import Block, Bursts, Frame, InputError, Samples, System, param
from scattermap.blocks.core.air import TimingSettings, burst_chips, check_stream
from scattermap.blocks.core.frames.transmitters import Transmitters
from scattermap.blocks.dsp.numerics.threads import usable_cores

if TYPE_CHECKING:
    from scattermap.blocks.dsp.sync.cutting import Cut
    from scattermap.blocks.dsp.sync.newest import Newest

# More than 200 periods of 128 chips: no usual pause is that long.
WARN_AFTER_CHIPS = 30_000
# Gaussian samples that clip this often are distorted by -32 dB.
_CLIPPED_SHARE = 0.005
# The samples that a message's likely cause is judged by.
_DESCRIBED_SAMPLES = 2**18
# With `keep_up`, the framer waits for its thread for as long as it last waited for samples, up to this.
_LONGEST_WAIT_S = 0.1
# Behind 8 channels at 5 million samples a second, two cores are full at 35 sweeps a second. Sweeps then
# queue at every block, and a map can be over 100 ms old.
_SWEEPS_PER_CORE_S = 12.5

_log = logging.getLogger(__name__)


class Framer(Block):
    """Finds the bursts in a stream from their pilots, and hands them on as if all users shared one clock.

    Each user may have its own start, carrier offset and clock; `transmitters` reports them. The earliest
    path of the users who share a clock is put on tap `first_tap`, and stays there. DC, steady tones, IQ
    images and other networks' packets are taken out. Each burst keeps the carrier phase of its middle sample.
    Bursts take their roles in turn: a sweep's, then any fast ones.
    """

    inputs = {"samples": Samples}
    outputs = {"bursts": Bursts, "transmitters": Transmitters}
    patient = True  # A search of a large array takes seconds.

    class Params(TimingSettings):
        sweep: Literal["shared", "search"] = param(
            "shared", "A sweep is J bursts that all sub-sectors share, or J for each of them"
        )
        fast: bool = param(False, "Take system.fast_bursts bursts after each sweep as fast ones")
        keep_up: bool | None = param(
            None,
            "Hand on only the newest bursts, as fast as the receiver takes them, and count the rest as "
            "skipped. If unset, it is on behind a source that cannot be held back, such as a radio",
        )
        max_rate: float | None = param(
            None,
            "With keep_up, the most sweeps that are handed on. If unset, 12.5 for each processor core, "
            "since a receiver that keeps every core busy answers late",
            unit="sweeps/s",
            gt=0,
        )

    params: Params

    _newest: "Newest | None" = None

    def __init__(self, system: System | None = None, **params: Any) -> None:
        super().__init__(system, **params)
        # A program that calls `process` itself gets bursts alone, unless it adds the other port.
        self.connected = {"samples", "bursts"}

    def check(self) -> None:
        self.params.check(self.system)
        burst_chips(self.system, self._fast)

    @property
    def keeps_up(self) -> bool:
        return self.live_input if self.params.keep_up is None else self.params.keep_up

    @property
    def _fast(self) -> bool:
        return bool(self.params.fast and self.system.fast_bursts)

    def warm_up(self) -> None:
        self.params.load_kernels()

    def start(self) -> None:
        self.params.load_kernels()
        self._sweep = self._part = self._next_index = self._described = 0
        self._energy, self._likeness = 0.0, 0j
        self._warned: set[str] = set()
        self._idle_since = time.monotonic()
        self.retuned()

    def retuned(self) -> None:
        from scattermap.blocks.dsp.sync.newest import Newest

        system = self.system
        self.close()
        self._synchronizer = self.params.synchronizer(system, self._fast, system.antennas)
        self._synchronizer.restart(self._next_index)
        self._newest = (
            Newest(self._synchronizer, system.antennas, self._next_index) if self.keeps_up else None
        )
        self._search_parts = 1 if self.params.sweep == "shared" else len(system.search.weights)
        self._sweep_bursts = self._search_parts * system.search_bursts + self._fast * system.fast_bursts
        self._sweep += bool(self._part)
        self._part = 0
        self._held: deque[tuple[float, np.ndarray, np.ndarray]] = deque()
        self._last_position: float | None = None
        self._surveyed, self._due = False, 0.0
        self._interval_s = 1 / (self.params.max_rate or _SWEEPS_PER_CORE_S * usable_cores())

    def close(self) -> None:
        if self._newest:
            self._newest.close()

    def resume(self, last: Frame) -> None:
        self._sweep = last.sweep + 1

    def process(self, frame: Samples) -> list[Frame]:
        samples, synchronizer = frame.samples, self._synchronizer
        check_stream(frame, self.system.antennas, "system.antennas")
        if not self.counters["bursts"]:
            self._describe(samples)
        broken = frame.gap or frame.sample_index != self._next_index
        if broken and self._next_index:
            self.counters["gaps"] += 1
            if self.live_input and not self.keeps_up:
                self._warn("lost", "samples were lost; if the receiver is too slow, set framer.keep_up=true")
        self._next_index = frame.sample_index + len(samples)
        if self._newest:
            if broken:
                self._newest.restart(frame.sample_index)
                self._last_position = None
            return self._keep_up(self._newest, samples)
        if broken:
            self._take(synchronizer.flush())
            synchronizer.restart(frame.sample_index)
        self._take(synchronizer.push(samples))
        return self._deal(len(self._held))

    def _keep_up(self, newest: "Newest", samples: np.ndarray) -> list[Frame]:
        idle_s = min(time.monotonic() - self._idle_since, _LONGEST_WAIT_S)
        newest.append(samples)
        cuts, wanted = newest.collect(0), not self.reader_busy and time.monotonic() >= self._due
        if not cuts and not newest.working and newest.has_stretch and (wanted or newest.overdue):
            newest.begin()
            cuts = newest.collect(idle_s)
        frames: list[Frame] = []
        if not newest.working:
            if cuts:
                self._skip_all_but(max(self._sweep_bursts - sum(len(cut.positions) for cut in cuts), 0))
            # A survey is slow, so its bursts are old. But a stream that needs one every time is not held up.
            stale = bool(cuts and self._synchronizer.counts["surveys"]) and not self._surveyed
            self._surveyed = stale if cuts else self._surveyed
            self._take(cuts)
            if stale and newest.has_stretch:
                self._skip_all_but(0)
            if wanted and len(self._held) >= self._sweep_bursts:
                if newest.has_stretch:
                    self._skip_all_but(self._sweep_bursts)
                frames = self._deal(self._sweep_bursts)
                self._due = max(self._due + self._interval_s, time.monotonic() + self._interval_s / 2)
        self._idle_since = time.monotonic()
        return frames

    def finish(self) -> list[Frame]:
        if newest := self._newest:
            self._take(newest.collect(None))
            newest.begin(final=True)
            self._take(newest.collect(None))
            self._skip_all_but(self._sweep_bursts)
        else:
            self._take(self._synchronizer.flush())
        frames = self._deal(len(self._held))
        if self._sweep or self._part >= self._search_parts or not self._next_index:
            return frames
        count = self.counters["bursts"]
        if not count:
            raise InputError(f"no pilots were found in the stream: {self._cause()}")
        if self.params.sweep == "shared":
            return self._reported([*frames, self._frame(len(self._held))])
        needed = self._search_parts * self.system.search_bursts
        raise InputError(f'the stream holds {count} bursts, but a sweep needs {needed}; try sweep = "shared"')

    def _take(self, cuts: Iterable["Cut"]) -> None:
        for cut in cuts:
            if self._newest and len(cut.positions) > 1:
                if self._last_position is not None:
                    periods = (cut.positions[0] - self._last_position) / np.diff(cut.positions).mean()
                    self.counters["skipped"] += max(round(periods) - 1, 0)
                self._last_position = float(cut.positions[-1])
            self.counters["bursts"] += len(cut.positions)
            self._held += zip(cut.positions.tolist(), cut.samples, cut.heard, strict=True)
        self._review()

    def _skip_all_but(self, count: int) -> None:
        while len(self._held) > count:
            self._held.popleft()
            self.counters["bursts"] -= 1
            self.counters["skipped"] += 1

    def _deal(self, most: int) -> list[Frame]:
        """The frames that the oldest bursts fill, `most` of them at most."""
        frames: list[Bursts] = []
        while True:
            count = self.system.search_bursts if self._part < self._search_parts else self.system.fast_bursts
            if (most := most - count) < 0:
                return self._reported(frames)
            frames.append(self._frame(count))

    def _frame(self, count: int) -> Bursts:
        positions, bursts, heard = zip(*(self._held.popleft() for _ in range(count)), strict=True)
        searching = self._part < self._search_parts
        length = self.system.burst_length if searching else self.system.fast_length
        frame = Bursts(
            sweep=self._sweep,
            sample_index=max(round(positions[0]), 0),
            samples=np.array(bursts)[..., :length],
            role=self.params.sweep if searching else "fast",
            first_subsector=self._part if searching else 0,
            rolloff=self.params.shape,
            heard=np.array(heard).max(axis=0),
        )
        self._part = (self._part + 1) % (self._search_parts + self._fast)
        self._sweep += not self._part
        return frame

    def _reported(self, frames: list[Any]) -> list[Frame]:
        """`frames`, and before the last of them what is known of the transmitters."""
        lock = self._synchronizer.lock
        if not frames or not lock or "transmitters" not in self.connected:
            return frames
        number = np.full(self.system.users, -1)
        start, offset, clock_ppm = np.full((3, self.system.users), np.nan)
        for index, clock in enumerate(sorted(lock.clocks, key=lambda each: each.users)):
            users, drift = clock.users, clock.line.drift
            number[users], offset[users] = index, clock.offset.value
            start[users] = [self._synchronizer.starts.get(user, np.nan) for user in users]
            clock_ppm[users] = -1e6 * drift.value if drift.precision else np.nan
        report = Transmitters(
            **frames[-1].stamp,
            found=number >= 0,
            start=start,
            offset=offset,
            clock_ppm=clock_ppm,
            clock=number,
        )
        return [*frames[:-1], report, frames[-1]]

    def _review(self) -> None:
        """Pass on the synchronizer's counts and doubts."""
        synchronizer, counts = self._synchronizer, self._synchronizer.counts
        if counts["origin_moves"]:
            _log.warning("framer: the paths have changed, and the delay origin was chosen again")
        self.counters.update(+counts)
        counts.clear()
        if (clipped := np.flatnonzero(synchronizer.clipped > _CLIPPED_SHARE)).size:
            self._warn(
                "clipping",
                f"the radio is clipping, on {len(clipped)} of {self.system.antennas} channels (the first is "
                f"{clipped[0]}, from 0), so weak paths may be false; turn its gain down",
            )
        if synchronizer.out_of_range and synchronizer.lock:
            self._warn("range", f"a user is left out: {self._out_of_range(*synchronizer.out_of_range)}")
        quiet = int(synchronizer.quiet / self.params.oversampling)
        if quiet > WARN_AFTER_CHIPS:
            self._warn("silence", f"no pilots in the last {quiet} chips: {self._cause()}")
        else:
            self._warned.discard("silence")

    def _out_of_range(self, user: int, offset: float) -> str:
        return (
            f"user {user} (from 0) has a carrier offset of about {offset:+.2f} cycles a chip, beyond "
            f"framer.max_offset ({self.params.max_offset:g}); raise that, or retune the transmitter"
        )

    def _warn(self, doubt: str, message: str) -> None:
        if doubt not in self._warned:
            self._warned.add(doubt)
            _log.warning("framer: %s", message)

    def _describe(self, samples: np.ndarray) -> None:
        """Gather what `_cause` goes by."""
        if self._described < _DESCRIBED_SAMPLES or not self._energy:
            self._described += len(samples)
            wide = samples.astype(complex)
            self._energy += np.vdot(wide, wide).real
            self._likeness += np.vdot(wide[:-1], wide[1:])

    def _cause(self) -> str:
        length = self._synchronizer.signal.length
        if self.counters["bursts"]:
            return "have the users stopped sending?"
        if self._synchronizer.out_of_range:
            return self._out_of_range(*self._synchronizer.out_of_range)
        if self.counters["spoilt"]:
            return "another network's packets, or the ends of the stream, hid every burst"
        if self._next_index < length * self.params.oversampling:
            return f"its {self._next_index} samples are fewer than one burst of {length} chips needs"
        if not self._energy:
            return "every sample is zero; is the radio's gain up?"
        if self.params.oversampling == 1 and abs(self._likeness) > 0.3 * self._energy:
            return "neighbouring samples are alike, so it may be oversampled; set framer.oversampling"
        swapped = ", whether I and Q are swapped (source.swap_iq)" * bool(self.system.chips.imag.any())
        return (
            f"check that the users send these pilots in bursts of {length} chips, the channel count "
            f"({self.system.antennas}) and sample type{swapped}, framer.oversampling "
            f"({self.params.oversampling:g}), and that the carrier offset is within framer.max_offset "
            f"({self.params.max_offset:g})"
        )
