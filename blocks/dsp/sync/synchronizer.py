"""From a stream to bursts, one stretch at a time."""

from collections.abc import Iterator
from math import floor, inf
from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.sync.burst_lock import Lock, Signal, Stretch
from scattermap.blocks.dsp.sync.sampling import Backlog

# Stretches, in burst lengths. One that is learnt from grows until it holds enough bursts.
_SHORTEST, _LONGEST, _GROWTH = 32, 512, 4
_MOST_VALUES = 2**23
_ENOUGH_BURSTS = 12
_RELEARN_AFTER = 500
_LEAST_LIKENESS = 0.6


class Burst(NamedTuple):
    position: float
    """Where the first sample after the precursors lies in the stream."""
    samples: np.ndarray
    """(channel, time)."""


class Synchronizer:
    """Cuts bursts out of a stream. Stretches never depend on the chunks, so neither does the result."""

    def __init__(self, signal: Signal, channels: int) -> None:
        self.signal, self._channels = signal, channels
        fits = int(_MOST_VALUES / channels / signal.sampling.oversampling)
        self._longest = min(_LONGEST * signal.length, max(fits, 4 * signal.length))
        self._shortest = min(_SHORTEST * signal.length, self._longest)
        self.lock: Lock | None = None
        self.origin_moves = 0
        self.quiet = 0
        """Chips searched since the last burst."""
        self._longest_quiet = 0
        self._bursts_until_learning = 0
        self.restart(0)

    def restart(self, first: int) -> None:
        """Begin an unbroken run at the sample `first`. The lock is kept."""
        self._backlog, self._run_start = Backlog(self._channels, first), first
        # A burst is whole even if its precursors came before the run.
        self._position = first - (self.signal.taps + 1) * self.signal.sampling.oversampling
        self._count, self._previous = self._shortest, -inf

    def push(self, samples: np.ndarray) -> Iterator[Burst]:
        """The bursts that are settled once `samples` (time, channel) have come."""
        self._backlog.append(samples)
        while self._bounds(self._count)[1] <= self._backlog.end:
            yield from self._advance(self._count, self._count == self._longest)

    def flush(self) -> Iterator[Burst]:
        """The remaining bursts of the run."""
        step, length = self.signal.sampling.oversampling, self.signal.length
        while (left := int((self._backlog.end - self._position) / step) + 2) >= length:
            yield from self._advance(min(self._count, left), self._count >= min(left, self._longest))

    def _bounds(self, count: int) -> tuple[int, int]:
        """The samples behind the next stretch of `count` chips."""
        sampling, margin = self.signal.sampling, self.signal.margin
        low = floor(self._position - margin * sampling.oversampling) - sampling.reach
        return low, floor(self._position + (count + margin) * sampling.oversampling) + sampling.reach

    def _advance(self, count: int, cannot_grow: bool) -> Iterator[Burst]:
        signal, step = self.signal, self.signal.sampling.oversampling
        low, high = self._bounds(count)
        samples = self._backlog.read(low, high)
        first = self._position - signal.margin * step - low
        stretch = Stretch(signal, samples, first, count)
        if not self._still_locked(stretch):
            if not self._learn(stretch, cannot_grow):
                self._count = min(_GROWTH * count, self._longest)
                return
            if self.lock:
                stretch.find(self.lock)
        self.quiet += count
        if self.lock and len(stretch.starts):
            self.lock = stretch.follow(self.lock)
            # A burst at the border may be seen from both sides, and is never seen from neither.
            ours = stretch.starts <= signal.margin + count + 2
            for start in (stretch.starts + stretch.shifts)[ours]:
                positions = first + (start + np.arange(signal.taps - 1, signal.length)) * step
                if self._accept(low + positions[0], low + positions[-1]):
                    chips = signal.sampling.chips(samples, positions, self.lock.certain_offset)
                    yield Burst(low + positions[0], chips)
        self._position += (count + stretch.phase) * step
        self._backlog.forget(self._bounds(0)[0])
        self._count = self._shortest if self.lock else self._longest

    def _accept(self, first: float, last: float) -> bool:
        """Whether the burst between these positions is whole and new; if so, it is counted."""
        step = self.signal.sampling.oversampling
        whole = first > self._run_start - step / 2 and last < self._backlog.end - 1 + step / 2
        spacing = (first - self._previous) / step
        if not whole or spacing < self.signal.length / 2:
            return False
        if spacing < inf:
            self._longest_quiet = max(self._longest_quiet, min(int(spacing), self._longest))
        self._previous, self.quiet = first, 0
        self._bursts_until_learning -= 1
        return True

    def _still_locked(self, stretch: Stretch) -> bool:
        """Whether the lock is fresh, and `stretch` holds the usual bursts or a usual pause."""
        if not self.lock or self._bursts_until_learning <= 0:
            return False
        if stretch.find(self.lock):
            return stretch.likeness > _LEAST_LIKENESS
        return self._count + self.quiet < 2 * self._longest_quiet and not stretch.find(
            self.lock, lenient=True
        )

    def _learn(self, stretch: Stretch, cannot_grow: bool) -> bool:
        """Renew the lock from `stretch`, with its delay origin if any path is left. False asks for more."""
        for held in (True, False):
            rough = self.lock if held else stretch.guess()
            found = stretch.find(rough, lenient=held) if rough else 0
            if not rough or not found:
                continue
            if found < _ENOUGH_BURSTS and not cannot_grow:
                return False
            if learnt := stretch.learn(rough, held):
                self.origin_moves += self.lock is not None and (not held or learnt[1] != 0)
                self.lock = learnt[0]
                self._bursts_until_learning = (
                    _RELEARN_AFTER if found >= _ENOUGH_BURSTS else 4 * _ENOUGH_BURSTS
                )
                return True
        return cannot_grow
