"""Locking on to the bursts in one stretch of a stream: their template, timing and carrier offset."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from scattermap.blocks.dsp.sync import burst_search
from scattermap.blocks.dsp.sync.burst_paths import Error, PathFit, delay_origin, holds_pilots
from scattermap.blocks.dsp.sync.burst_search import NO_STARTS, Matcher, Template
from scattermap.blocks.dsp.sync.sampling import Sampling

LEARNING_BURSTS = 24
_DIRECTIONS, _BEAMS = 128, 72
_TESTED_BEAMS = 8
_NEGLIGIBLE_OFFSET = 3e-5


class Signal(NamedTuple):
    """What is known of the stream beforehand."""

    pilots: np.ndarray
    """(user, chip) one whole burst."""
    taps: int
    sampling: Sampling = Sampling()
    max_offset: float = 0.02
    first_tap: int = 0
    line_array: bool = True
    """The channels are antennas, whose DFT gathers each path into a few beams."""

    @property
    def length(self) -> int:
        return self.pilots.shape[1]

    @property
    def slack(self) -> int:
        """Chips around a burst in which its paths may be sought."""
        return 3 * self.taps + 8

    @property
    def margin(self) -> int:
        """Chips on each side of a stretch, to see its outermost bursts and their neighbours whole."""
        return 2 * self.length + self.slack


class Lock(NamedTuple):
    beams: np.ndarray
    """The beams that the template's `beam` counts."""
    template: Template
    offset: float
    """The carrier offset, in cycles a chip."""
    precision: float = 0.0
    """The inverse of the offset's variance."""

    @property
    def certain_offset(self) -> float:
        """The offset, or 0 if it may well be: a stream without one then passes untouched."""
        matters = abs(self.offset) > _NEGLIGIBLE_OFFSET and self.offset**2 * self.precision > 16
        return self.offset if matters else 0.0


class Stretch:
    """`count` chips of `samples` (time, channel) from the position `first`, with margins on both sides.

    After `follow` or `learn`, `starts` (in chips) and `shifts` (fractions of one) place its bursts.
    """

    def __init__(self, signal: Signal, samples: np.ndarray, first: float, count: int) -> None:
        self.signal, self._first, self._count = signal, first, count
        beams = fft.fft(samples, axis=1) if signal.line_array else samples
        parts = beams.view(np.float32)
        self._beams = (parts / max(parts.max(), -parts.min(), np.float32(1e-30))).view(np.complex64)
        self.starts, self.shifts = NO_STARTS, np.empty(0)
        self.phase = 0.0
        """The shift that the bursts have in common."""
        self.likeness = 0.0
        """Their score over the usual one. It falls when users leave or move."""

    def _view(self, beams: np.ndarray, offset: float) -> np.ndarray:
        """(beam, chip), each burst at its own timing."""
        chips = np.arange(self._count + 2 * self.signal.margin)
        shifts: np.ndarray | float = self.phase
        if len(self.starts):
            idle = np.maximum(np.diff(self.starts) - self.signal.length, 0)
            shifts = self.shifts[np.searchsorted(self.starts[1:] - idle // 3, chips, side="right")]
        positions = self._first + (chips + shifts) * self.signal.sampling.oversampling
        return self.signal.sampling.chips(self._beams[:, beams], positions, offset)

    def _matcher(self, beams: np.ndarray, offset: float) -> Matcher:
        return Matcher(self._view(beams, offset), self.signal.pilots)

    def _loudest(self) -> np.ndarray:
        """The beams with the most power, in the bursts if they are known, and one for each direction."""
        beams = self._beams
        if len(self.starts):
            chips = self.starts[:, None] + np.arange(self.signal.length)
            beams = beams[(self._first + chips.ravel() * self.signal.sampling.oversampling).astype(int)]
        if self.signal.line_array and beams.shape[1] > _BEAMS:
            # A Hann taper across the array keeps a strong user's sidelobes from crowding out a weak user.
            beams = beams - (np.roll(beams, 1, axis=1) + np.roll(beams, -1, axis=1)) / 2
        power = np.sum(np.abs(beams) ** 2, axis=0)
        runs = np.array_split(np.arange(len(power)), min(len(power), _DIRECTIONS))
        leaders = np.array([run[power[run].argmax()] for run in runs])
        return leaders[np.argsort(-power[leaders], kind="stable")[:_BEAMS]]

    def find(self, lock: Lock, lenient: bool = False) -> int:
        """Look for the lock's bursts at the common timing, and count them."""
        self.starts, slack = NO_STARTS, self.signal.slack
        matcher = self._matcher(lock.beams, lock.offset)
        starts, self.likeness = burst_search.find(matcher, lock.template, lenient)
        self.starts = starts[(starts >= slack) & (starts < matcher.positions - slack)]
        self.shifts = np.full(len(self.starts), self.phase)
        return len(self.starts)

    def guess(self) -> Lock | None:
        """A rough lock from nothing, over a grid of carrier offsets and of timings."""
        self.starts = NO_STARTS
        beams, length = self._loudest(), self.signal.length
        steps = int(np.ceil(self.signal.max_offset * length / 0.55 - 0.5))
        offsets = np.arange(-steps, steps + 1) * self.signal.max_offset / (steps + 0.5)
        trials = [self._matcher(beams, offset).best_tracks() for offset in offsets]
        # A chirp that is shifted in frequency looks delayed, so a larger offset must be clearly better.
        best = np.argmax([each[2] for each in trials] / (1 + 0.3 * length * np.abs(offsets)))
        (beam, user, _), offset = trials[best], float(offsets[best])
        if self.signal.sampling.filtered:
            phases, sharpness = (0.0, 0.25, 0.5, -0.25), []
            for self.phase in phases:
                sharpness.append(np.sum(self._matcher(beams, offset).match(beam, user) ** 3))
            self.phase = phases[np.argmax(sharpness)]
        template = burst_search.guess(self._matcher(beams, offset), beam, user, self.signal.taps)
        return None if template is None else Lock(beams, template, offset)

    def follow(self, lock: Lock, rounds: int = 1, leakage: float = 1 / 16) -> Lock:
        """Refine the timing of the bursts that were found, and the lock's carrier offset."""
        filtered = self.signal.sampling.filtered
        template = lock.template.without_leakage(leakage) if filtered else lock.template
        delays = range(template.delay.min() - 1, template.delay.max() + 2)
        remembered, prior = lock.precision / 2, lock.offset
        for done in range(rounds + 3):
            fit = PathFit(self._view(lock.beams, lock.offset), self.signal.pilots, self.starts, delays)
            error = fit.include(template).carrier_error()
            precision = remembered + error.precision.sum()
            change = (error.value @ error.precision + remembered * (prior - lock.offset)) / precision
            lock = lock._replace(offset=lock.offset + change, precision=precision)
            moved = self._retime(fit.timing_error()) if filtered else 0.0
            if done + 1 >= rounds and moved < 0.03:
                break
        return lock

    def _retime(self, error: Error) -> float:
        """Bursts share one timing, except as far as they differ by more than their noise."""
        measured = np.clip(self.shifts + np.clip(error.value, -0.4, 0.4), -1.5, 1.5)
        self.phase = float(np.angle(error.precision @ np.exp(2j * np.pi * measured)) / (2 * np.pi))
        apart = (measured - self.phase + 0.5) % 1 - 0.5
        spread = max(apart**2 @ error.precision - 2 * len(apart), 0) / error.precision.sum()
        shifts = measured - apart / (1 + spread * error.precision)
        moved, self.shifts = np.abs(shifts - self.shifts).max(), shifts
        return float(moved)

    def learn(self, lock: Lock, held: bool) -> tuple[Lock, int] | None:
        """A full lock from the bursts that `lock` found, and how far it moves the delay origin.

        None if they turn out not to hold the pilots. `held` says that `lock` is a full one already.
        """
        signal = self.signal
        self.starts, self.shifts = self.starts[: 2 * LEARNING_BURSTS], self.shifts[: 2 * LEARNING_BURSTS]
        lock = self.follow(lock) if held else self.follow(lock, rounds=3, leakage=1)
        middle = (lock.template.delay.min() + lock.template.delay.max() + 1) // 2
        # A wider range would take a back-to-back neighbour's paths for this burst's.
        reach = min(signal.taps + 2, (signal.length - 1) // 2)
        delays = range(middle - reach, middle + reach + 1)
        beams, starts = self._loudest(), self.starts[:LEARNING_BURSTS]
        for _ in range(1 if held else 2):
            view = self._view(beams, lock.offset)
            paths, power = PathFit(view, signal.pilots, starts, delays).pursue().paths(signal.taps)
            if not len(power):
                return None
            used, beam = np.unique(paths.beam, return_inverse=True)
            template = burst_search.measure(Matcher(view, signal.pilots), paths, starts)._replace(beam=beam)
            lock = self.follow(Lock(beams[used], template, lock.offset), rounds=2)
        tested = np.argsort(-np.bincount(paths.beam, power), kind="stable")[:_TESTED_BEAMS]
        if not holds_pilots(view[tested], signal.pilots, starts, delays):
            return None
        origin = delay_origin(paths, power, signal.taps, signal.first_tap, held)
        return lock._replace(template=template._replace(delay=template.delay - origin)), origin
