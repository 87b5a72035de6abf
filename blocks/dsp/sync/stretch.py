"""One stretch of a stream, in beams and without its front end's faults, and the following of known clocks.

Another network's packets are outliers in time. They are met by iteratively reweighted least squares (Huber,
Robust Statistics, section 7.8): a sample whose residual is loud gets a weight of the inverse of its power.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from scattermap.blocks.dsp.sync import burst_search, echoes, timing
from scattermap.blocks.dsp.sync.burst_fit import ClockFit, Fit, power_of
from scattermap.blocks.dsp.sync.burst_search import Matcher, Template
from scattermap.blocks.dsp.sync.lock import Clock, FrontEnd
from scattermap.blocks.dsp.sync.sent import Signal
from scattermap.blocks.dsp.sync.tones import BLOCK_CHIPS, Tones, new_tone

# The residual's power is averaged over this many values, and over 8 chips at least. Noise then reaches
# `LOUD` times its lower quartile less than once in a million samples.
_SMOOTHED_VALUES, _SMOOTHED_CHIPS = 32, 8
LOUD = 3.0
# A fit has settled when a step gains less in a burst than the noise puts into one of its gains, twice.
_SETTLED, _MOST_STEPS, _STEPS_WHEN_FORETOLD = 2.0, 8, 4
# A clock that is this much stronger than the weakest is taken out before the others are searched for.
_DOMINANT = 8.0
# Cells are kept until their matches add up to this, twenty times what noise reaches.
_AMPLE_MATCH, _FEWEST_CELLS = 300.0, 6
# Bursts that score less than this share of the usual are not the ones that were learnt.
LEAST_LIKENESS = 0.6


class Stretch:
    """`samples` (time, channel), from the stream's sample `first`. Those in `held` were really received."""

    def __init__(
        self, signal: Signal, samples: np.ndarray, first: int, held: slice, front_end: FrontEnd
    ) -> None:
        self.signal, self.samples, self.held = signal, samples, held
        self.channels, self.first = samples.shape[1], first
        self.zero = first / signal.sampling.oversampling
        self.block = round(BLOCK_CHIPS * signal.sampling.oversampling)
        # A burst that the stretch's own end cuts through is not found, so the samples there do not count.
        edge = round((signal.length + signal.taps) * signal.sampling.oversampling)
        self.inner = slice(max(held.start, edge), min(held.stop, len(samples) - edge))
        self._received = np.zeros(len(samples), np.float32)
        self._received[self.inner] = 1
        self.weights = self._received
        self.power = np.zeros(len(samples), np.float32)
        """(time,) the last residual's smoothed power."""
        self.level = 0.0
        """Its lower quartile within the bursts."""
        self.use(front_end)

    def use(self, front_end: FrontEnd) -> None:
        self._front_end, samples = front_end, self.samples
        if front_end.image is not None:
            samples = samples - front_end.image * samples.conj()
        self.beams = samples @ front_end.basis
        self.tones = Tones(front_end.tones, len(samples), self.block, self.beams.shape[1])
        if len(front_end.tones):
            amplitudes = np.zeros_like(self.tones.amplitudes)
            # The users' own lines would spoil a first fit, so DC starts from what it was.
            if front_end.dc is None or front_end.tones.any():
                amplitudes = self.tones.fitted_to(self.beams, self.weights)
            if front_end.dc is not None:
                dc = np.flatnonzero(front_end.tones == 0)
                amplitudes[:, dc], amplitudes[:, dc + len(front_end.tones)] = front_end.dc, 0
            self._subtract(amplitudes)

    def _subtract(self, amplitudes: np.ndarray) -> np.ndarray:
        waveform = self.tones.waveform(amplitudes)[self.held]
        self.tones.amplitudes += amplitudes
        self.beams[self.held] -= waveform
        return waveform

    @property
    def front_end(self) -> FrontEnd:
        """As this stretch has refined it."""
        if not len(self.tones.frequencies):
            return self._front_end
        tones = self.tones.refined(self.weights)
        levels = self.tones.amplitudes[:, np.flatnonzero(tones == 0)]
        dc = np.median(levels.view(np.float32), axis=0).view(np.complex64)[0] if levels.size else None
        return replace(self._front_end, tones=tones, dc=dc)

    def add_tone(self, signal: np.ndarray) -> bool:
        """Take out one more line, if `signal` (time, beam) shows one."""
        weighted = signal[self.inner] * self.weights[self.inner, None]
        tone = new_tone(weighted, self.tones.frequencies, self.block)
        if tone is not None:
            front_end = self.front_end
            self.use(replace(front_end, tones=np.append(front_end.tones, tone)))
        return tone is not None

    def drop_tones(self, fit: Fit) -> bool:
        """Give up the lines that are not there while the bursts are. Returns whether there were any."""
        real = self.tones.steady(self.weights * fit.covered, float(fit.level.sum()))
        if not real.all():
            front_end = self.front_end
            self.use(replace(front_end, tones=front_end.tones[real]))
        return not real.all()

    @cached_property
    def _inverse_basis(self) -> np.ndarray:
        basis = self._front_end.basis.astype(complex)
        return (basis.conj().T / np.vdot(basis[0], basis[0]).real).astype(np.complex64)

    def at_channels(self, beams: np.ndarray) -> np.ndarray:
        """(..., channel) for `beams` (..., beam)."""
        flat = beams.reshape(-1, beams.shape[-1]) @ self._inverse_basis
        return flat.reshape(*beams.shape[:-1], self.channels)

    @property
    def untouched(self) -> bool:
        return not len(self.tones.frequencies) and self._front_end.image is None

    @property
    def loud_share(self) -> float:
        weights = self.weights[self.inner]
        return np.count_nonzero(weights < 1) / max(len(weights), 1)

    def smoothed_power(self, signal: np.ndarray) -> np.ndarray:
        chips = max(_SMOOTHED_CHIPS, _SMOOTHED_VALUES / self.channels)
        return uniform_filter1d(
            power_of(signal) * self._received, round(chips * self.signal.sampling.oversampling)
        )

    def fit(self, clocks: list[Clock]) -> Fit:
        present = [clock for clock in clocks if len(clock.times) and len(clock.user)]
        return Fit(self.signal, present, self.beams, self.weights, self.zero, self.channels)

    def _reweigh(self, fit: Fit) -> bool:
        """Renew the weights and the lines from the residual. Returns whether that changes the fit."""
        if not fit.parts:
            return False
        self.power = self.smoothed_power(fit.residual)
        inside = self.power[self.inner][fit.covered[self.inner]][::4]
        quartile = np.partition(inside, len(inside) // 4)[len(inside) // 4] if len(inside) else 0.0
        self.level = max(float(quartile), fit.floor)
        before, loud = self.weights, np.float32(LOUD * self.level)
        self.weights = self._received * loud / np.maximum(self.power, loud)
        ratio = self.weights[self.inner] / before[self.inner]
        changed = bool(np.any(((ratio > LOUD) | (ratio < 1 / LOUD)) & fit.covered[self.inner]))
        if len(self.tones.frequencies):
            taken = self._subtract(self.tones.fitted_to(fit.residual, self.weights))
            fit.residual[self.held] -= taken
            changed |= power_of(taken) @ self.weights[self.held] > 0.1 * fit.floor * len(taken)
        return changed

    def settle(self, clocks: list[Clock], with_delays: bool = False, steps: int = _MOST_STEPS) -> Fit:
        """Fit `clocks`, and refine them until that gains nothing. The fit's clocks are the refined ones."""
        for _ in range(steps):
            fit = self.fit(clocks)
            refined = [part.refined(with_delays) for part in fit.parts]
            clocks = [clock for clock, _ in refined]
            if not self._reweigh(fit) and all(gain < _SETTLED for _, gain in refined):
                break
        for part, clock in zip(fit.parts, clocks, strict=True):
            part.clock = clock
        return fit

    def matcher(self, signal: np.ndarray, beams: np.ndarray) -> Matcher:
        """Of those `beams` in `signal` (time, beam)."""
        sampling = self.signal.sampling
        count = int(len(signal) / sampling.oversampling * sampling.steps)
        chosen = signal if signal.shape[1] <= 8 else signal[:, beams]
        points = sampling.chips(chosen, np.zeros(1), count, steps=sampling.steps)[0].T
        return Matcher(self.signal, points[beams] if chosen is signal else points)

    def template(self, part: ClockFit, signal: np.ndarray) -> Template:
        """The cells in which `part`'s bursts show best in `signal` (time, beam)."""
        clock, steps = part.clock, self.signal.sampling.steps
        spans = np.clip(part.first[:, :1] + self.signal.lead + np.arange(0, self.signal.width, 3), 0, None)
        level = np.mean(np.abs(signal.take(spans.ravel(), axis=0, mode="clip")) ** 2, axis=0) + 1e-12
        promise = part.power * (part.real_share + 1e-3) / level
        best = np.argsort(-promise, axis=None, kind="stable")[: burst_search.MOST_CELLS]
        path, beam = np.divmod(best[promise.flat[best] >= 0.02 * promise.max()], promise.shape[1])
        beams, local = np.unique(beam, return_inverse=True)
        cells = Template(local, clock.user[path], np.round(clock.delay[path] * steps).astype(int), beam)
        starts = np.round((clock.times - self.zero) * steps).astype(int)[part.clean]
        cells = burst_search.measure(self.matcher(signal, beams), cells, clock.offset.value, starts)
        cells = cells._replace(beam=beam).take(np.argsort(-cells.match, kind="stable"))
        kept = np.cumsum(cells.match - 1) < _AMPLE_MATCH
        kept[:_FEWEST_CELLS] = kept[np.unique(cells.user, return_index=True)[1]] = True
        return cells.take(kept)

    def find(
        self, clock: Clock, signal: np.ndarray, lenient: bool = False, others: Sequence[Clock] = ()
    ) -> tuple[Clock, float]:
        """`clock` with its bursts in `signal` (time, beam), and their score over the usual one."""
        assert clock.template is not None
        beams, local = np.unique(clock.template.beam, return_inverse=True)
        template, matcher = clock.template._replace(beam=local), self.matcher(signal, beams)
        alike = {twin for user in clock.users for twin in self.signal.twins(user)} - set(clock.users)
        twins = {user: other.offset.value for other in others for user in alike.intersection(other.users)}
        twins |= dict.fromkeys(clock.users if twins else (), clock.offset.value)
        starts, likeness = burst_search.find(matcher, template, clock.offset.value, lenient, twins)
        if lenient and len(clock.users) > 1:
            # Where most users have left, the bursts are those of any one who stays.
            for user in clock.users:
                own = template.take(template.user == user)
                more, share = burst_search.find(matcher, own, clock.offset.value, False, twins)
                apart = (
                    np.abs(more[:, None] - starts, dtype=float).min(axis=1, initial=np.inf) / matcher.steps
                )
                new = more[apart >= self.signal.length - 2] if share > LEAST_LIKENESS else more[:0]
                starts = np.sort(np.append(starts, new))
        times = self.zero + starts / matcher.steps
        if self.signal.sampling.filtered:
            times = timing.predicted(times, clock.earlier_line)
        return replace(clock, times=times), likeness

    def expect(self, clocks: list[Clock]) -> Fit | None:
        """The fit of `clocks` to the bursts that their periods foretell, if all of those are there."""
        signal, foretold = self.signal, []
        first, last = (self.zero + each / signal.sampling.oversampling for each in (0, len(self.samples)))
        for clock in clocks:
            times = clock.due(first, last - signal.length)
            if signal.sampling.filtered and len(times):
                if not timing.is_known(clock.earlier_line, last):
                    return None
                times = times - timing.wrapped(times - clock.earlier_line.at(times))
            foretold.append(replace(clock, times=times))
        if not all(len(clock.times) for clock in foretold):
            return None
        fit = self.settle(foretold, steps=_STEPS_WHEN_FORETOLD)
        return fit if all(part.is_whole for part in fit.parts) else None

    def follow(self, clocks: list[Clock], lenient: bool = False) -> tuple[Fit, float]:
        """The fit of known `clocks` to their bursts here, and the least of their scores over the usual."""
        signal, found, likeness = self.beams, list(clocks), np.ones(len(clocks))
        weakest = min(clock.power for clock in clocks)
        for index in np.argsort([-clock.power for clock in clocks], kind="stable"):
            found[index], likeness[index] = self.find(clocks[index], signal, lenient, clocks)
            if clocks[index].power > _DOMINANT * weakest and len(found[index].times):
                alone = Fit(self.signal, [found[index]], signal, self.weights, self.zero, self.channels)
                signal = alone.residual
        fit = self.settle(found)
        if len(fit.parts) > 1:
            # A faded burst hides under the other clocks' until they are taken out.
            again = [self.found_again(part.clock, fit.with_only(part), part.clock) for part in fit.parts]
            fit = fit if again == fit.clocks else self.settle(again)
        return self.realigned(fit), float(likeness.min())

    def realigned(self, fit: Fit) -> Fit:
        clocks = [echoes.realigned(fit, part, self._received) for part in fit.parts]
        return fit if clocks == fit.clocks else self.settle(clocks)

    def found_again(self, model: Clock, signal: np.ndarray, clock: Clock) -> Clock:
        """`model` with the bursts that its template finds in `signal`; or `clock`, if they are its own."""
        times, old = self.find(model, signal)[0].times, clock.times
        nearest = old[np.abs(times[:, None] - old).argmin(axis=1)]
        times = np.where(np.abs(times - nearest) < 0.5, nearest, times)
        # A search that shares few bursts with the last one has found something else.
        shared = np.count_nonzero(np.abs(times - nearest) <= self.signal.taps)
        same = np.array_equal(times, old) or 2 * shared <= min(len(times), len(old))
        return clock if same else replace(model, times=times)

    def templates(self, fit: Fit) -> list[Clock]:
        """The clocks of `fit`, ready for `follow`."""
        powers = [float(part.path_power.sum()) for part in fit.parts]
        signal, ready = self.beams, fit.clocks
        for index in np.argsort(powers, kind="stable")[::-1]:
            part = fit.parts[index]
            ready[index] = replace(part.clock, template=self.template(part, signal), power=powers[index])
            if powers[index] > _DOMINANT * min(powers):
                signal = signal.copy()
                part.add_to(signal, -1)
        return ready
