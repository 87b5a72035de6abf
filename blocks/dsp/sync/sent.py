"""What is known of a stream beforehand: the pilots, and their waveforms at any delay."""

from dataclasses import dataclass, field
from functools import cached_property
from math import ceil

import numpy as np
from scipy import fft

from scattermap.blocks.dsp.sounding import pulse
from scattermap.blocks.dsp.sync import kernels
from scattermap.blocks.dsp.sync.sampling import Sampling

# Rows of a waveform's table in a chip. A straight line between two errs by (π B / 64)² / 2, which is -62 dB
# at the band's edge B of 0.675 cycles a chip and a fifth of that on average.
_TABLE_PHASES = 64
# Carrier offsets are tried this many cycles a pilot apart. One between two of them loses 1.1 dB.
# A chirp matches again at every whole cycle, and needs a finer step for the smallest offset to win.
_OFFSET_STEP, _CHIRP_STEP = 0.55, 0.2
# The correlation from which two pilots count as one sequence, sent at different times.
_TWIN_CORRELATION = 0.8
# Not one that somebody would draw real pilots from, which would then be decoys too.
_DECOY_SEED = 0x9E3779B97F4A7C15


@dataclass(eq=False)
class Signal:
    pilots: np.ndarray
    """(user, chip) one whole burst."""
    taps: int
    sampling: Sampling = field(default_factory=Sampling)
    max_offset: float = 0.05
    first_tap: int = 0

    def __post_init__(self) -> None:
        self.users, self.length = self.pilots.shape
        self.codes = (self.pilots / np.linalg.norm(self.pilots, axis=1, keepdims=True)).astype(np.complex64)
        """The pilots, each of unit energy."""
        self.middle = (self.taps - 1 + self.length - 1) / 2
        """The chip whose carrier phase a burst keeps: the middle of those after the precursors."""
        self.lead = self.sampling.filtered * ceil(pulse.HALF_SPAN * self.sampling.oversampling)
        """The samples of a waveform before its chip 0."""
        self.width = ceil(self.length * self.sampling.oversampling) + 2 * self.lead
        phases = ceil(_TABLE_PHASES / self.sampling.oversampling) if self.sampling.filtered else 1
        self._table = np.zeros((self.users, phases + 1, self.width), np.complex64)
        self._tabulated: set[int] = set()
        self._twins: dict[int, dict[int, int]] = {}

    @cached_property
    def extents(self) -> np.ndarray:
        """(user, 2) each pilot's first chip that is not zero, and the chip after its last."""
        sent = self.codes != 0
        return np.column_stack([sent.argmax(axis=1), self.length - sent[:, ::-1].argmax(axis=1)])

    @cached_property
    def duration(self) -> int:
        """The chips for which a user sends, at most."""
        return int(np.diff(self.extents).max())

    @cached_property
    def _has_chirps(self) -> bool:
        """Whether some pilot that is turned by one cycle still matches itself, at another delay."""
        turned = self.codes * np.exp(2j * np.pi * np.arange(self.length) / self.duration)
        spectra = fft.fft(self.codes, 2 * self.length).conj() * fft.fft(turned, 2 * self.length)
        return bool(np.abs(fft.ifft(spectra)).max() > _TWIN_CORRELATION)

    def offsets_up_to(self, limit: float) -> np.ndarray:
        """The carrier offsets that a search tries, in cycles a chip."""
        steps = ceil(limit * self.duration / (_CHIRP_STEP if self._has_chirps else _OFFSET_STEP) - 0.5)
        return np.arange(-steps, steps + 1) * limit / (steps + 0.5)

    @cached_property
    def signs(self) -> np.ndarray:
        """(decoy, chip) random signs, the same in every run."""
        shape = (int(np.clip(self.users, 4, 8)), self.length)
        return np.random.default_rng(_DECOY_SEED).choice(np.array([-1, 1], np.float32), shape)

    @cached_property
    def decoys(self) -> np.ndarray:
        """Pilots with those signs, which nobody sends. What they match is what chance can."""
        return self.codes[np.arange(len(self.signs)) % self.users] * self.signs

    def twins(self, user: int) -> dict[int, int]:
        """The other users who send `user`'s sequence, and by how many chips each is later."""
        if user not in self._twins:
            spectra = fft.fft(self.codes, 2 * self.length)
            likeness = np.abs(fft.ifft(spectra * spectra[user].conj()))
            lags = (likeness.argmax(axis=1) + self.length) % (2 * self.length) - self.length
            alike = np.flatnonzero(likeness.max(axis=1) > _TWIN_CORRELATION)
            self._twins[user] = {int(other): int(lags[other]) for other in alike if other != user}
        return self._twins[user]

    def atoms(
        self, user: np.ndarray, delay: np.ndarray, times: np.ndarray, offset: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The waveforms of the paths (`user`, `delay`) in the bursts at `times`, all in chips.

        Returns them (burst, path, sample), their slopes in the delay, and the samples (burst, path) at
        which they begin. The carrier `offset` has the phase 0 at each burst's `middle`.
        """
        rate = self.sampling.oversampling
        for each in set(user.tolist()) - self._tabulated:
            self._tabulate(each)
        positions = (times[:, None] + delay) * rate
        whole = np.floor(positions) if self.sampling.filtered else np.round(positions)
        first = whole.astype(np.int64) - self.lead
        carrier = np.exp(2j * np.pi * offset / rate * np.arange(self.width)).astype(np.complex64)
        phasor = np.exp(2j * np.pi * offset * (first / rate - times[:, None] - self.middle))
        atoms, slopes = kernels.interpolate(
            self._table,
            np.tile(user, len(times)),
            np.maximum(positions - whole, 0).ravel(),
            carrier,
            phasor.astype(np.complex64).ravel(),
        )
        slopes *= np.float32(rate)
        return atoms.reshape(*first.shape, self.width), slopes.reshape(*first.shape, self.width), first

    def _tabulate(self, user: int) -> None:
        table, (rate, rolloff) = self._table[user], self.sampling
        if self.sampling.filtered:
            samples = np.arange(self.width)[:, None] - self.lead - np.linspace(1, 0, len(table))
            waveform = pulse.shape(self.codes[user][:, None], samples.ravel() / rate, rolloff)
            table[::-1] = waveform.reshape(samples.shape).T
        else:
            table[:] = self.codes[user]
        self._tabulated.add(user)

    def received(self, user: np.ndarray, delay: np.ndarray, chips: np.ndarray) -> np.ndarray:
        """(path, chip) what the matched filter makes of each path, at the whole `chips` of a burst."""
        lags = np.arange(chips[0] - self.length + 1, chips[-1] + 1) - delay[:, None]
        pulses = pulse.raised_cosine(lags, self.sampling.rolloff).astype(np.float32)
        rows = [np.convolve(each, code, "valid") for each, code in zip(pulses, self.codes[user], strict=True)]
        return np.array(rows, np.complex64).reshape(len(user), len(chips))
