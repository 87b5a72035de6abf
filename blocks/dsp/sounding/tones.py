"""Brings the pilot tones that some users share to a short window of delays.

On tone m, at the frequency f[m], a ray of user k with the delay d gives

    z[m] = c_k[m] exp(-j 2 pi (f[m] - centre_k) d),

where c_k is the user's code, f is in units of the bandwidth, and d is in taps. The window's samples are
Q^H z, for a matrix Q whose orthonormal columns span these signals over the delays of interest. So white noise
stays white, and a ray's samples are known exactly, even if it lies outside the window.

On M evenly spaced tones Q is part of a DFT, and a ray x bins late gives the Dirichlet kernel
sin(pi (n - x)) / (sqrt(M) sin(pi (n - x) / M)) in bin n. Other tones get their Q from an SVD.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

# Directions of the SVD that are 60 dB below the strongest hold nothing of a ray that is worth a sample.
_LEAST_SINGULAR_VALUE = 1e-3
# Tones this far from an even grid, in steps, turn a ray at the longest delay by 2 pi 1e-6.
_EVEN_WITHIN = 1e-6
# A survey of delays follows them to -50 dB, which a thousandth of a step leaves alone.
ON_GRID_WITHIN = 1e-3


class Tones(NamedTuple):
    """The resource elements of one slot, and what each of its users sends on them."""

    users: np.ndarray
    subcarriers: np.ndarray
    """(tone,) the subcarrier of each element."""
    shifts: np.ndarray | None = None
    """(user,) the code is exp(j 2 pi shift m): a cyclic shift, in cycles a tone. None is no shift."""
    repeats: int = 1
    """The symbols on which the same tones are sent."""
    codes: np.ndarray | None = None
    """(user, tone) any other codes, which are 0 where a user is silent."""

    def code(self, row: int) -> np.ndarray:
        if self.codes is not None:
            return self.codes[row]
        shift = 0 if self.shifts is None else self.shifts[row]
        return np.exp(2j * np.pi * shift * np.arange(len(self.subcarriers)))


class Window(ABC):
    """The transform of one slot. `row` counts the slot's own users."""

    length: int

    def __init__(self, tones: Tones, frequencies: np.ndarray) -> None:
        self.tones, self.frequencies = tones, frequencies[tones.subcarriers]
        used = [self.frequencies[tones.code(row) != 0] for row in range(len(tones.users))]
        self.centres = np.array([(each.min() + each.max()) / 2 for each in used])
        self.energy = tones.repeats * np.array([len(each) for each in used], float)

    def signals(self, row: int, delays: np.ndarray) -> np.ndarray:
        """(delay, tone) z above, for the sum of the repeats over the root of their number."""
        turns = np.multiply.outer(delays, self.frequencies - self.centres[row])
        return np.sqrt(self.tones.repeats) * self.tones.code(row) * np.exp(-2j * np.pi * turns)

    @abstractmethod
    def compress(self, values: np.ndarray) -> np.ndarray:
        """(..., tone) to (..., time)."""

    @abstractmethod
    def expand(self, samples: np.ndarray) -> np.ndarray:
        """(..., time) to (..., tone): the adjoint of `compress`."""

    def waveforms(self, row: int, delays: np.ndarray) -> np.ndarray:
        return self.compress(self.signals(row, delays))


class _EvenWindow(Window):
    def __init__(self, tones: Tones, frequencies: np.ndarray, first: int, last: int, margin: int) -> None:
        super().__init__(tones, frequencies)
        self._count = count = len(self.frequencies)
        self._bins_per_tap = np.ptp(self.frequencies) * count / max(count - 1, 1)
        self._shifts = np.zeros(len(tones.users)) if tones.shifts is None else tones.shifts
        low = int(np.floor(first * self._bins_per_tap)) - margin
        own = np.arange(low, int(np.ceil(last * self._bins_per_tap)) + margin + 1)[:count]
        starts = np.sort(np.rint(-self._shifts * count).astype(int) % count)
        bins = np.add.outer(starts, own).ravel()
        self._bins = bins[np.sort(np.unique(bins % count, return_index=True)[1])]
        self._centring = np.exp(-1j * np.pi * (count - 1) * self._bins / count).astype(np.complex64)
        self.length = len(self._bins)

    def compress(self, values: np.ndarray) -> np.ndarray:
        return np.fft.ifft(values, norm="ortho")[..., self._bins % self._count] * self._centring

    def expand(self, samples: np.ndarray) -> np.ndarray:
        bins = np.zeros((*samples.shape[:-1], self._count), np.result_type(samples, np.complex64))
        bins[..., self._bins % self._count] = samples * self._centring.conj()
        return np.fft.fft(bins, norm="ortho")

    def waveforms(self, row: int, delays: np.ndarray) -> np.ndarray:
        count, shift = self._count, self._shifts[row]
        apart = self._bins + shift * count - self._bins_per_tap * delays[..., None]
        periods = np.rint(apart / count)
        apart -= periods * count
        kernel = np.sinc(apart) / np.sinc(apart / count)
        if count % 2 == 0:
            kernel[periods.astype(int) & 1 == 1] *= -1
        return kernel * (np.sqrt(self.energy[row]) * np.exp(1j * np.pi * shift * (count - 1)))


class _UnevenWindow(Window):
    def __init__(self, tones: Tones, frequencies: np.ndarray, first: int, last: int, margin: int) -> None:
        super().__init__(tones, frequencies)
        reach = min(margin, len(self.frequencies))
        self._delays = np.arange(first - reach, last + reach + 1.0)
        self.length = self._basis.shape[1]

    @cached_property
    def _basis(self) -> np.ndarray:
        signals = np.concatenate([self.signals(row, self._delays) for row in range(len(self.centres))]).T
        powers, right = np.linalg.eigh(signals.conj().T @ signals)
        kept = powers > _LEAST_SINGULAR_VALUE**2 * powers[-1]
        right = right[:, kept]
        # Any rotation would do. This one puts the samples in the order of their delays.
        _, in_order = np.linalg.eigh((right.conj().T * np.arange(len(right))) @ right)
        return (signals @ (right / np.sqrt(powers[kept]) @ in_order)).astype(np.complex64)

    def compress(self, values: np.ndarray) -> np.ndarray:
        return values @ self._basis.conj()

    def expand(self, samples: np.ndarray) -> np.ndarray:
        return samples @ self._basis.T


def is_even(frequencies: np.ndarray) -> bool:
    grid = np.linspace(frequencies[0], frequencies[-1], len(frequencies))
    step = (grid[-1] - grid[0]) / max(len(grid) - 1, 1)
    return bool(np.abs(frequencies - grid).max() <= _EVEN_WITHIN * step)


def window(tones: Tones, frequencies: np.ndarray, first: int, last: int, margin: int) -> Window:
    """For the delays `first` to `last`, and `margin` more samples on each side."""
    even = tones.codes is None and is_even(frequencies[tones.subcarriers])
    return (_EvenWindow if even else _UnevenWindow)(tones, frequencies, first, last, margin)


def delay_spectrum(
    frequencies: np.ndarray, period: int, steps: int = 1
) -> Callable[[np.ndarray], np.ndarray]:
    """Takes (..., tone) to the sum of z exp(+j 2 pi f d), at `steps` delays a tap over one period.

    As from an FFT, delay 0 comes first, and the last quarter are the negative delays.
    """
    size, places = steps * period, (frequencies - frequencies[0]) * period
    if np.abs(places - np.rint(places)).max() > ON_GRID_WITHIN or np.any(np.diff(np.rint(places)) == 0):
        delays = np.roll(np.arange(size) - steps * (period // 4), -steps * (period // 4)) / steps
        matrix = np.exp(2j * np.pi * np.outer(places / period, delays)).astype(np.complex64)
        return lambda values: values @ matrix

    def by_fft(values: np.ndarray) -> np.ndarray:
        spread = np.zeros((*values.shape[:-1], size), np.complex64)
        spread[..., np.rint(places).astype(int)] = values
        return np.fft.ifft(spread, norm="forward")

    return by_fft
