"""Finds the slots of a 5G uplink in a stream, and turns their SRS symbols into resource grids.

A symbol's prefix repeats its end, so g(t) = sum over the prefix of y[t + N + n] conj(y[t + n]) peaks where
a symbol starts, and its phase is 2 pi times the carrier offset in subcarriers (van de Beek, Sandell and
Borjesson, IEEE Trans. Signal Processing 45(7), 1997). The SRS then tells which symbol that is, the whole
subcarriers of the offset, and the first path. From there on the slots are counted, and the delay profiles
follow a drifting sample clock. A slot is placed by its end, which the longer prefixes do not move.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.sounding import symbols
from scattermap.blocks.dsp.sounding.alignment import peak_position
from scattermap.blocks.dsp.sounding.srs import SYMBOLS
from scattermap.blocks.dsp.sounding.srs_detection import (
    DETECTED,
    SHORTEST_TESTED,
    Heard,
    evidence,
    first_arrival,
    strongest_directions,
)
from scattermap.blocks.dsp.sounding.srs_diagnosis import ARRIVAL_SHARE, what_fits
from scattermap.blocks.dsp.sounding.srs_sounding import PREFIX, SrsSounding

_BEAMS = 8
# On noise |g| is Rayleigh, and passes 3 times its median with the chance 2^-9.
_PEAK_OVER_MEDIAN = 3.0
# A window that takes in a tenth of an SRS matches it with a hundredth of the energy.
_OVERLAP = 10.0
# A guess of the symbol and the offset is judged by the sum of ln(peak) over the users. One that is a whole
# comb step off still matches all tones but one, and a peak between two samples loses up to this. Guesses that
# close are told apart by the energy on their elements.
_NEAR_BEST = 0.3
# Among those, no offset and a stream that starts with a slot are preferred, by this many standard errors.
_PREFERRED = 2.0
# Noise in four beams peaks at about 12 times its power. Twice that keeps absent users out of the sum.
_NOISE_PEAK = 24.0
# An offset or a drift is taken once it is this many standard errors from none.
_SIGMAS = 4.0
# The weight of the past in choosing the slots with a longer prefix. Under a half, one clear slot overrules
# it.
_PAST = 0.4
_DRIFT_SOUNDINGS = (5, 64)
"""The fewest and the most soundings that the clock's drift is fitted to."""
# The lock is given up after this many of the longest period with nothing heard, and a frame's slots besides.
_SILENT_CYCLES = 3
_DIAGNOSED = 4


class Slot(NamedTuple):
    number: int
    """Slots since the start of the stream."""
    sample_index: int
    grid: np.ndarray
    """(antenna, symbol, subcarrier), with zeros but on the SRS's symbols."""
    evidence: np.ndarray
    lock: int
    """Counts the searches. Slots may have been lost between two."""

    @property
    def heard(self) -> bool:
        return bool(self.evidence.max() >= DETECTED)


class OfdmSynchronizer:
    """`max_offset` is in subcarriers. `profiles` of another synchronizer carry its origin of delays over."""

    def __init__(
        self, sounding: SrsSounding, max_offset: float, profiles: dict[int, np.ndarray] | None = None
    ) -> None:
        self.sounding, self._carrier = sounding, sounding.config.carrier
        self._size, self._prefix = self._carrier.fft_size, symbols.prefix_length(self._carrier)
        self._used = sounding.config.symbols
        self._lengths = [
            symbols.slot_length(self._carrier, n) for n in range(max(self._carrier.slots_in_subframe // 2, 1))
        ]
        self._bodies = symbols.body_starts(self._carrier, 0) - self._lengths[0]
        self._whole_offsets = sorted(range(-int(max_offset + 0.499), int(max_offset + 0.499) + 1), key=abs)
        self._room = min(PREFIX, max(sounding.room, 1) / sounding.period)
        self._delays = np.arange(-self._prefix, self._prefix + 1) / self._size
        self.profiles = dict(profiles or {})
        self.locks = 0
        self.offset = 0.0
        """The carrier offset, in subcarriers."""
        self._likeliest: np.ndarray | None = None
        """While nothing is found: a grid that ends with the clearest symbol, to find the cause from."""
        self._clearest = 0.0
        self.restart(0)

    @property
    def offset_hz(self) -> float:
        return self.offset * self._carrier.spacing_hz

    def restart(self, index: int) -> None:
        """The next samples begin at `index`, after a gap."""
        self._chunks: deque[tuple[int, np.ndarray]] = deque()
        self._start = self._stop = self._searched = index
        self._end: int | None = None

    def push(self, samples: np.ndarray) -> list[Slot]:
        """Takes (time, antenna)."""
        self._chunks.append((self._stop, samples))
        self._stop += len(samples)
        return list(self._advance(ended=False))

    def flush(self) -> list[Slot]:
        return list(self._advance(ended=True)) if self._chunks else []

    def cause(self) -> str:
        """The likely reason why no SRS was found."""
        carrier = self._carrier
        if max(each.length for each in self.sounding.config.resources) < SHORTEST_TESTED:
            return (
                f"an SRS of under {SHORTEST_TESTED} tones is found only if it is strong; give a grid instead"
            )
        if self._likeliest is None:
            return (
                f"it shows no OFDM symbols of {carrier.fft_size} samples. It may hold only noise, or its "
                f"rate is not the {carrier.sample_rate_hz / 1e6:g} MHz that the carrier's fft_size and "
                "subcarrierSpacing give"
            )
        for resource in self.sounding.config.resources[:_DIAGNOSED]:
            last = replace(resource, first_symbol=SYMBOLS - 1, symbols=1)
            if fit := what_fits(self.sounding, last, [], self._likeliest):
                return f"it holds OFDM symbols, which would match with {fit}"
        return (
            "it holds OFDM symbols, but none is the configured SRS. Check sequenceId, transmissionComb and "
            "c-SRS, that I and Q are not swapped, and that the carrier offset is within max_offset"
        )

    def _advance(self, ended: bool) -> Iterator[Slot]:
        slot = self._lengths[0]
        while True:
            if self._end is None:
                if self._searched + (self._size if ended else 2 * slot) > self._stop:
                    return
                self._search()
                self._searched += slot
                keep = self._searched - slot
            else:
                ends = self._next_ends()
                last = ends.min() if ended else ends.max() + self._prefix
                if last + self._bodies[self._used[-1]] + self._size - self._prefix > self._stop:
                    return
                keep = int(ends.min()) - slot
                if ends.min() + self._bodies[self._used[0]] >= self._start:
                    yield self._follow(ends)
                self._steps += 1
                if self._steps > _SILENT_CYCLES * self.sounding.cycle + self._carrier.slots_in_frame:
                    self._end, self._searched = None, int(ends.max())
            while len(self._chunks) > 1 and self._chunks[1][0] <= keep:
                self._chunks.popleft()

    def _read(self, start: int, length: int) -> np.ndarray:
        """(antenna, time), with zeros where there are no samples."""
        samples = np.zeros((length, self._chunks[0][1].shape[1]), np.complex64)
        for first, chunk in self._chunks:
            low, high = max(start, first), min(start + length, first + len(chunk))
            if low < high:
                samples[low - start : high - start] = chunk[low - first : high - first]
        return samples.T

    def _grid(
        self, end: float, offset: float, used: list[int], beams: np.ndarray | None = None
    ) -> np.ndarray:
        carrier, size = self._carrier, self._size
        # The FFT opens an eighth of the prefix early, for paths that come before the first.
        opens = int(end) - self._prefix // 8
        bins = symbols.fft_bins(carrier)
        slope = np.exp(2j * np.pi * bins * (end - opens) / size)
        phases = symbols.compensation(carrier, round(end) + self._bodies).conj()
        phases *= np.exp(-2j * np.pi * offset * (self._bodies - self._bodies[used[0]]) / size)
        turning = np.exp(-2j * np.pi * offset * np.arange(size) / size).astype(np.complex64)
        grid = np.zeros(
            (self._chunks[0][1].shape[1] if beams is None else len(beams), SYMBOLS, len(bins)), np.complex64
        )
        for symbol in used:
            samples = self._read(opens + self._bodies[symbol], size)
            spectrum = np.fft.fft((samples if beams is None else beams @ samples) * turning, norm="ortho")
            grid[:, symbol] = spectrum[:, bins] * (slope * phases[symbol]).astype(np.complex64)
        return grid

    def _search(self) -> None:
        """Looks for an SRS symbol whose prefix starts within a slot of `_searched`."""
        size, prefix, slot = self._size, self._prefix, self._lengths[0]
        samples = self._read(self._searched, min(slot + 3 * (size + prefix), self._stop - self._searched))
        samples = samples - samples.mean(axis=1, keepdims=True)
        beams = strongest_directions(samples, _BEAMS)
        narrow = (beams @ samples).astype(complex)
        running = np.cumsum(np.sum(narrow[:, size:] * narrow[:, :-size].conj(), axis=0))
        repeats = running[prefix:] - running[:-prefix]
        sizes = np.abs(repeats)
        if not sizes.any():
            return
        top, least = int(sizes.argmax()), _PEAK_OVER_MEDIAN * np.median(sizes)
        slack = slot - SYMBOLS * (size + prefix) + prefix // 2
        places = range(top % (size + prefix), len(sizes) + slack, size + prefix)
        around = (np.arange(max(place - slack, 0), min(place + slack + 1, len(sizes))) for place in places)
        peaks = [int(near[sizes[near].argmax()]) for near in around]
        symbols_at = [
            (self._searched + peak + 1 + prefix, float(np.angle(repeats[peak]) / (2 * np.pi)), beams)
            for peak in peaks
        ]
        for n, peak in enumerate(peaks):
            if peak < slot + slack and (peak == top or sizes[peak] > least):
                matched = self._matched(*symbols_at[n])
                # The symbol before an SRS can reach into its prefix, and so match a little.
                if matched and not any(
                    self._matched(*each) > _OVERLAP * matched for each in symbols_at[n + 1 : n + 2]
                ):
                    return self._lock(*symbols_at[n])
        if sizes[top] > max(2 * least, self._clearest):
            end = self._searched + top + 1 + prefix + size - prefix // 4
            self._clearest = sizes[top]
            self._likeliest = self._grid(end, np.angle(repeats[top]) / (2 * np.pi), [SYMBOLS - 1], beams)

    def _matched(self, body: int, fraction: float, beams: np.ndarray) -> float:
        """The energy of the strongest path of an SRS in the symbol at `body`; 0 if it holds none."""
        singles = {
            replace(each, first_symbol=each.first_symbol if each.hops else 0, symbols=1, period=1, offset=0)
            for each in self.sounding.config.resources
        }
        energy = 0.0
        for whole in self._whole_offsets:
            grid = self._grid(body - self._bodies[0], fraction + whole, [0], beams)
            for heard in (Heard(each, np.broadcast_to(grid[:, :1], grid.shape)) for each in singles):
                if (found := heard.evidence(self._carrier.slots_in_frame, -PREFIX, PREFIX)).max() >= DETECTED:
                    energy = max(energy, heard.profiles(int(found.argmax()), self._delays).max())
        return energy

    def _matches(self, grid: np.ndarray) -> tuple[list[np.ndarray], float]:
        """Each resource's profiles (port, delay) in its likeliest slot, and the energy on their elements."""
        heard = [Heard(each, grid) for each in self.sounding.config.resources]
        slots = [int(each.evidence(self._carrier.slots_in_frame, -PREFIX, PREFIX).argmax()) for each in heard]
        profiles = [each.profiles(slot, self._delays) for each, slot in zip(heard, slots, strict=True)]
        used = np.zeros(grid.shape[1:], bool)
        for resource, port in self.sounding.config.ports:
            used[
                resource.first_symbol : resource.first_symbol + resource.symbols, resource.subcarriers(port)
            ] = True
        return profiles, float(np.sum(np.abs(grid[:, used].astype(complex)) ** 2))

    def _lock(self, body: int, fraction: float, beams: np.ndarray) -> None:
        # The prefix's peak lies among the strong paths, so the first one is a little before it.
        near = (self._delays >= -0.75 * self._room) & (self._delays <= 0.25 * self._room)
        guesses, noise = [], None
        for whole, symbol in product(self._whole_offsets, self._used):
            end = body - int(self._bodies[symbol])
            grid = self._grid(end, fraction + whole, self._used, beams)
            # The weakest beam holds little else, and the median of an exponential is ln 2 of its mean.
            noise = noise or np.median(np.abs(grid[0, symbol].astype(complex)) ** 2) / np.log(2)
            profiles, energy = self._matches(grid)
            # Two guesses differ by the energy of a tone or two, whose noise is this.
            error = noise * np.sqrt(2 * len(beams) * len(self._used))
            energy -= _PREFERRED * error * (bool(whole) + (abs(self._past_boundary(end)) > self._prefix))
            peaks = np.concatenate(profiles)[:, near].max(axis=1)
            floor = _NOISE_PEAK * noise * len(self._used) + np.finfo(float).tiny
            guesses.append((np.log(peaks + floor).sum(), energy, end, whole, profiles))
        least = max(guess[0] for guess in guesses) - _NEAR_BEST * np.sqrt(self.sounding.users)
        _, _, end, whole, profiles = max(
            (each for each in guesses if each[0] >= least), key=lambda each: each[1]
        )
        late = (
            self._delays[near][first_arrival(np.concatenate(profiles).sum(axis=0)[near], ARRIVAL_SHARE)]
            * self._size
        )
        earliest = self.sounding.first_delay / self.sounding.period * self._size / 2
        if known := {n: each for n, each in enumerate(profiles) if n in self.profiles}:
            late = self._later_by(known, int(self._room * self._size / 2))
        # A stream that starts with a slot has an origin of delays of its own, unless that is already fixed.
        past = self._past_boundary(end + round(late)) + late - round(late)
        if abs(past) < 1 if known else earliest <= past <= self._room * self._size / 3:
            late -= past
        self._end, self._steps, self._shift = end + round(late), 0, late - round(late)
        self._index = max(round(self._end / np.mean(self._lengths)) - 1, 0)
        self._beams, self.offset = beams, fraction + whole
        self._repeat, self._variance = 0j, 0.0
        self._scores = np.zeros(len(self._lengths))
        self._shifts: deque[tuple[int, float]] = deque(maxlen=_DRIFT_SOUNDINGS[1])
        self.locks += 1

    def _past_boundary(self, end: int) -> int:
        """The samples from the nearest end of a slot, if the stream began with a subframe."""
        ends = np.cumsum([0, *self._lengths])
        past = end % ends[-1] - ends
        return int(past[np.abs(past).argmin()])

    def _next_ends(self) -> np.ndarray:
        """(phase,) where the next slot ends, for each place that the longer slots may have."""
        assert self._end is not None
        count = len(self._lengths)
        whole, spare = divmod(self._steps, count)
        after = self._index + 1 + np.arange(count)[:, None] + np.arange(spare)
        return self._end + whole * sum(self._lengths) + np.array(self._lengths)[after % count].sum(axis=1)

    def _products(self, end: int) -> np.ndarray:
        """The terms of g for the slot's SRS symbols."""
        starts = end + round(self._shift) + self._bodies[self._used] - self._prefix
        pairs = [
            [self._beams @ self._read(start + lag, self._prefix) for start in starts]
            for lag in (0, self._size)
        ]
        return np.sum(np.array(pairs[1], complex) * np.conj(pairs[0]), axis=1).ravel()

    def _follow(self, ends: np.ndarray) -> Slot:
        terms = {end: self._products(end) for end in set(ends.tolist())}
        along = np.exp(-2j * np.pi * self.offset)
        scores = _PAST * self._scores + [(terms[end].sum() * along).real for end in ends.tolist()]
        end, index = int(ends[scores.argmax()]), self._index + self._steps
        repeat, variance = (
            self._repeat + terms[end].sum(),
            self._variance + np.sum((terms[end] * along).imag ** 2),
        )
        offset = self.offset + float(np.angle(repeat * along) / (2 * np.pi))
        is_offset = 2 * np.pi * abs(offset * repeat) > _SIGMAS * np.sqrt(variance)
        grid = self._grid(end + self._shift, offset * is_offset, self._used)
        heard = evidence(self.sounding, grid)
        if heard.max() >= DETECTED:
            self._end, self._index, self._steps, self._scores = end, index, 0, scores
            self._repeat, self._variance, self.offset = repeat, variance, offset
            self._follow_clock(index, grid, heard)
        return Slot(index, max(end - self._lengths[0], 0), grid, heard, self.locks)

    def _follow_clock(self, index: int, grid: np.ndarray, heard: np.ndarray) -> None:
        profiles = {
            n: Heard(resource, grid).profiles(int(heard[n].argmax()), self._delays)
            for n, resource in enumerate(self.sounding.config.resources)
            if heard[n].max() >= DETECTED
        }
        self.profiles = profiles | self.profiles
        self._shifts.append((index, self._shift + self._later_by(profiles, int(self._room * self._size / 4))))
        if len(self._shifts) >= _DRIFT_SOUNDINGS[0]:
            times, shifts = np.array(self._shifts).T
            times = times - times.mean()
            slope = times @ shifts / (times @ times)
            error = np.sqrt(np.var(shifts - slope * times) * len(times) / (len(times) - 2) / (times @ times))
            # Few soundings give a poor standard error, so these sigmas are about Student's for the same
            # chance.
            if abs(slope) > _SIGMAS * (1 + 8 / (len(times) - 2)) * error:
                self._shift = float(shifts.mean() + slope * (2 * times[-1] - times[-2]))

    def _later_by(self, profiles: dict[int, np.ndarray], most: int) -> float:
        """The samples by which `profiles` are later than those that were seen first, up to `most`."""
        new, old = (
            np.concatenate([each[n] / each[n].max() for n in profiles]) for each in (profiles, self.profiles)
        )
        lags = np.arange(-most - 1, most + 2)
        likeness = np.array([np.sum(np.roll(new, -lag, axis=1) * old) for lag in lags])
        return float(lags[0] + np.clip(peak_position(likeness), 0, len(lags) - 1))
