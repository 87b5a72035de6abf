"""From a stream to bursts, one stretch at a time: following known clocks, and learning them when needed."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from math import ceil, inf

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.dsp.sync.beamspace import basis_for
from scattermap.blocks.dsp.sync.burst_fit import Fit
from scattermap.blocks.dsp.sync.clipping import clipped_share
from scattermap.blocks.dsp.sync.cutting import Cut, cut
from scattermap.blocks.dsp.sync.lock import FrontEnd, Lock
from scattermap.blocks.dsp.sync.sampling import Backlog
from scattermap.blocks.dsp.sync.sent import Signal
from scattermap.blocks.dsp.sync.stretch import LEAST_LIKENESS, Stretch
from scattermap.blocks.dsp.sync.survey import Survey
from scattermap.blocks.dsp.sync.timing import median

# Stretches, in burst lengths. They begin short, so that the first bursts come soon, and lengthen as the lock
# holds, which is faster. One that is learnt from grows until it holds enough bursts.
_SHORTEST, _USUAL, _LONGEST, _GROWTH = 32, 256, 512, 4
# Samples times channels in a stretch: as a rule, and at most.
_USUAL_VALUES, _MOST_VALUES = 2**19, 2**23
# A fading path's power is known to 30% from this many.
_ENOUGH_BURSTS = 12
# Bursts between two surveys of a stream that does not seem to change. Each doubles the wait, up to the last.
_SURVEY_AFTER, _LONGEST_WAIT = 500, 4000
# A survey is also due if the residual grows by this factor, or its loud share by that and one in a hundred.
_MORE_RESIDUAL = 1.5
# Enough for 10 samples on each side of the converter's square, at the share that is warned of.
_CLIPPING_SAMPLES = 8192


class Synchronizer:
    """Cuts bursts out of a stream. Stretches never depend on the chunks, so neither does the result."""

    def __init__(self, signal: Signal, channels: int) -> None:
        self.signal, self._channels = signal, channels
        self._rate = signal.sampling.oversampling
        length = ceil(signal.length * self._rate)
        self._longest = min(_LONGEST * length, max(_MOST_VALUES // channels, 4 * length))
        self._shortest = min(_SHORTEST * length, self._longest)
        self._usual = max(min(_USUAL * length, _USUAL_VALUES // channels), self._shortest)
        self._spacing = 0
        """Samples between the bursts of the slowest of several clocks."""
        self.lock: Lock | None = None
        self.counts: Counter[str] = Counter()
        """Of surveys, origin_moves, and the bursts that were spoilt or repaired."""
        self.starts: dict[int, float] = {}
        """For each user, the chip of the stream at the origin of its first burst."""
        self.clipped = np.zeros(channels)
        """(channel,) the share of the samples that had clipped, at the last survey."""
        self.out_of_range: tuple[int, float] | None = None
        """A user who was seen beyond `max_offset`, and its offset."""
        self.quiet = 0
        """Samples searched since the last burst."""
        self._longest_quiet = self._bursts_until_survey = 0
        self._wait, self._count = _SURVEY_AFTER, self._shortest
        self.restart(0)

    def restart(self, first: int, timed: bool = False, skipping: bool = False) -> None:
        """Begin an unbroken run at the sample `first`. The lock is kept, and its timing if it is `timed`.

        When `skipping`, the first `needed` samples make one stretch, and later ones are as short as may be.
        """
        self._backlog, self._run_start = Backlog(self._channels, first), first
        # A burst is whole even if its precursors came before the run.
        self._position = first + (self._margin if skipping else -ceil((self.signal.taps + 1) * self._rate))
        self._count, self._previous = self._count if skipping else self._shortest, -inf
        self._skipping = skipping
        if self.lock and not timed:
            clocks = [clock.untimed() for clock in self.lock.clocks]
            self.lock = replace(self.lock, clocks=clocks)

    @property
    def _margin(self) -> int:
        """Samples on each side of a stretch, to see its outermost bursts and their neighbours whole."""
        chips = 2 * self.signal.length + 3 * self.signal.taps + 8
        return ceil(chips * self._rate) + self.signal.sampling.reach + self._spacing

    @property
    def needed(self) -> int:
        """The samples of a run that are enough for the next stretch."""
        return self._count + 2 * self._margin

    @property
    def most_needed(self) -> int:
        return self._longest + 2 * self._margin

    @property
    def wanted_until(self) -> int:
        """The sample up to which the next stretch reaches."""
        return self._position + self._count + self._margin

    def push(self, samples: np.ndarray) -> Iterator[Cut]:
        """The bursts that are settled once `samples` (time, channel) have come."""
        self._backlog.append(samples)
        while self.wanted_until <= self._backlog.end:
            yield from self._advance(self._count, self._count == self._longest)

    def flush(self) -> Iterator[Cut]:
        """The remaining bursts of the run."""
        while (left := self._backlog.end - self._position + 2) >= (self.signal.length - 1) * self._rate:
            yield from self._advance(min(self._count, left), self._count >= min(left, self._longest))

    def _stretch(self, count: int, front_end: FrontEnd | None) -> Stretch:
        low, high = self._position - self._margin, self._position + count + self._margin
        held = slice(max(self._backlog.first - low, 0), min(self._backlog.end, high) - low)
        samples = self._backlog.read(low, high)
        if not np.isfinite(samples.view(np.float32)).all():
            raise InputError("the stream holds NaN or infinity: is its sample type right?")
        if front_end:
            return Stretch(self.signal, samples, low, held, front_end)
        stretch = Stretch(self.signal, samples, low, held, FrontEnd(basis_for(samples[held])))
        while stretch.add_tone(stretch.beams):
            pass
        if stretch.untouched:
            return stretch
        basis = basis_for(stretch.at_channels(stretch.beams[held]))
        return Stretch(self.signal, samples, low, held, FrontEnd(basis, stretch.front_end.tones))

    def _advance(self, count: int, cannot_grow: bool) -> Iterator[Cut]:
        found = self._follow(count) or self._learn(count, cannot_grow)
        if not found:
            self._count = min(_GROWTH * count, self._longest)
            return
        stretch, fit = found
        self.quiet += count
        if fit.parts:
            assert self.lock
            clocks = [clock.carried() for clock in fit.clocks]
            self.lock = replace(self.lock, front_end=stretch.front_end, clocks=clocks)
            yield from self._cut(stretch, fit, count)
            spacings = [median(np.diff(each.times)) for each in fit.clocks if len(each.times) > 1]
            slowest = max(spacings, default=0) * self._rate * (len(clocks) > 1)
            self._spacing = min(int(slowest) // 2, self._longest // 4)
        self._position += count
        self._backlog.forget(self._position - self._margin - self._shortest)
        so_far = min(max(self._position - self._run_start, self._shortest), self._usual)
        short = self._skipping or self._bursts_until_survey <= 0
        self._count = self._longest if not self.lock else self._shortest if short else so_far

    def _cut(self, stretch: Stretch, fit: Fit, count: int) -> Iterator[Cut]:
        """The stretch's own bursts that are whole and new."""
        signal, rate = self.signal, self._rate
        began = fit.clocks[0].times * rate
        firsts, lasts = began + (signal.taps - 1) * rate, began + (signal.length - 1) * rate
        # A burst at the border may be seen from both sides, and is never seen from neither.
        owned = np.flatnonzero(
            (firsts > max(self._run_start - rate / 2, self._previous + signal.length * rate / 2))
            & (lasts < self._backlog.end - 1 + rate / 2)
            & (began > self._position - 2 * signal.taps * rate)
            & (began <= self._position + count + 2 * rate)
        )
        if not len(owned):
            return
        spacings = np.diff(firsts[owned], prepend=self._previous)
        longest = int(spacings[np.isfinite(spacings)].max(initial=0))
        self._longest_quiet = max(self._longest_quiet, min(longest, self._longest))
        self._previous, self.quiet = float(firsts[owned[-1]]), 0
        self._bursts_until_survey -= len(owned)
        bursts = cut(stretch, fit, owned)
        for clock in fit.clocks:
            for user in set(clock.users) - self.starts.keys():
                self.starts[user] = float(clock.times[0])
        self.counts.update(spoilt=int(bursts.spoilt.sum()), repaired=int(bursts.repaired.sum()))
        yield bursts.take(~bursts.spoilt) if bursts.spoilt.any() else bursts

    def _follow(self, count: int) -> tuple[Stretch, Fit] | None:
        """The fit of the lock, if it is fresh and the stretch holds the usual bursts or a usual pause."""
        lock = self.lock
        if not lock or self._bursts_until_survey <= 0:
            return None
        stretch = self._stretch(count, lock.front_end)

        def is_calm() -> bool:
            quiet = stretch.level < _MORE_RESIDUAL * lock.level
            return quiet and stretch.loud_share < _MORE_RESIDUAL * lock.loud_share + 0.01

        if all(clock.period for clock in lock.clocks):
            if (fit := stretch.expect(lock.clocks)) and is_calm():
                return stretch, fit
            stretch = self._stretch(count, lock.front_end)
        fit, likeness = stretch.follow(lock.clocks)
        if fit.parts:
            usual = likeness > LEAST_LIKENESS and is_calm()
        else:
            pause = count + self.quiet < 2 * self._longest_quiet
            usual = pause and not stretch.follow(lock.clocks, lenient=True)[0].parts
        return (stretch, fit) if usual else None

    def _learn(self, count: int, cannot_grow: bool) -> tuple[Stretch, Fit] | None:
        """Renew the lock, with its delay origins if any path is left. None asks for a longer stretch."""
        lock, fit = self.lock, None
        self.counts["surveys"] += 1
        if lock:
            stretch = self._stretch(count, lock.front_end)
            if (known := stretch.follow(lock.clocks, lenient=True)[0]).parts:
                survey = Survey(stretch, known)
                fit = survey.discover()
        if not fit or not fit.parts:
            stretch = self._stretch(count, None)
            survey = Survey(stretch, stretch.fit([]))
            fit = survey.discover()
        if not lock or len(fit.parts) != len(lock.clocks) or self._bursts_until_survey > 0:
            self.out_of_range = survey.out_of_range()
        if not fit.parts:
            return (stretch, fit) if cannot_grow else None
        bursts = min(np.count_nonzero(part.clean) for part in fit.parts)
        if bursts < _ENOUGH_BURSTS and not cannot_grow:
            return None
        lost = lock is not None and not any(clock.has_origin for clock in fit.clocks)
        fit = survey.conclude()
        self.counts["origin_moves"] += lost or survey.moved
        self.clipped = clipped_share(stretch.samples[stretch.held][:_CLIPPING_SAMPLES])
        loud_share = max(stretch.loud_share, 0.9 * lock.loud_share if lock else 0)
        self.lock = Lock(stretch.front_end, fit.clocks, stretch.level, loud_share)
        self._wait = min(2 * self._wait, _LONGEST_WAIT) if self._bursts_until_survey < 0 else _SURVEY_AFTER
        self._bursts_until_survey = self._wait if bursts >= _ENOUGH_BURSTS else 4 * _ENOUGH_BURSTS
        return stretch, fit
