"""Takes out the timing error that each of a user's channel estimates has of its own, as on Wi-Fi cards.

An estimate that is d late is H(f) exp(-j 2 pi f d) on all antennas. Its phase does not matter, since rays
fade anyway. With P(b, t) the estimate's power in beam b at delay t, and M(b, t) the mean of that over the
aligned estimates, d minimises Whittle's negative log-likelihood, the sum of P(b, t + d) / M(b, t).
"""

import numpy as np

from scattermap.blocks.dsp.sounding.tones import delay_spectrum

_BEAMS = 4
# The power of a band-limited signal needs two samples a tap. Four make a parabola fit its peaks.
_STEPS = 4
_ROUNDS = 3
# M is floored 20 dB below its peak, so that the side lobes of strong paths, which fade, do not count.
_FLOOR = 1e-2
# Aligning also gathers paths that only fade. On TR 38.901's UMi and UMa, with 4 to 64 antennas, that raised
# the sum of M^2 by up to 1.17 on 25 estimates and 1.38 on 3, and errors of +-3 taps by 1.5 or more on 25.
_LEAST_SHARPENING = 1.15, 1.0
"""It must pass the first plus the second over the number of estimates."""
# Smaller errors show on a steady channel, where aligning cuts the estimates' scatter around M by a large
# factor.
_LEAST_STEADYING = 2.0, 8.0
# The strongest delay must stand this far above the median in most estimates, or noise would be aligned.
_LEAST_PEAK = 20.0


class Aligner:
    """Learns one user's profile from `estimates` (snapshot, antenna, tone) at `frequencies`."""

    def __init__(self, estimates: np.ndarray, frequencies: np.ndarray, period: int) -> None:
        self._period, self._spectrum = period, delay_spectrum(frequencies, period, _STEPS)
        self._scale = 1 / max(float(np.abs(estimates).max()), np.finfo(np.float32).tiny.item())
        columns = estimates[..., :: max(estimates.shape[2] // 64, 1)].swapaxes(0, 1) * self._scale
        columns = columns.reshape(len(columns), -1)
        self._beams = np.linalg.eigh(columns @ columns.conj().T)[1][:, -_BEAMS:].conj().T
        power = self._power(estimates)
        spectra = np.fft.rfft(power)
        self._weights = np.fft.rfft(power[power.max(axis=(1, 2)).argmax()])
        for _ in range(_ROUNDS):
            late = self._late(spectra)
            late -= np.median(late - late[0] - period * np.rint((late - late[0]) / period)) + late[0]
            turns = np.outer(late, np.arange(spectra.shape[2]) / period)[:, None]
            aligned = np.fft.irfft(spectra * np.exp(2j * np.pi * turns))
            mean = aligned.mean(axis=0)
            self._weights = np.fft.rfft(-1 / (np.abs(mean) + _FLOOR * mean.max() + np.finfo(float).tiny))
        self.need = 0.0
        """Above 1, the estimates plainly have timing errors."""
        if np.median(power.max(axis=(1, 2))) > _LEAST_PEAK * np.median(power):
            sharpening = np.sum(mean**2) / np.sum(power.mean(axis=0) ** 2)
            steadying = _scatter(power) / _scatter(aligned)
            gains = (sharpening, _LEAST_SHARPENING), (steadying, _LEAST_STEADYING)
            self.need = max(float(gain) / (least + more / len(power)) for gain, (least, more) in gains)

    def _power(self, estimates: np.ndarray) -> np.ndarray:
        return np.abs(self._spectrum(self._beams @ estimates * self._scale)).astype(float) ** 2

    def _late(self, spectra: np.ndarray) -> np.ndarray:
        likelihood = np.fft.irfft(np.sum(spectra * self._weights.conj(), axis=1))
        late = np.array([peak_position(each) for each in likelihood]) / _STEPS
        return late - self._period * np.rint(late / self._period)

    def late(self, estimates: np.ndarray) -> np.ndarray:
        """(snapshot,) the taps by which each estimate is later than the middle one of those learnt from."""
        return self._late(np.fft.rfft(self._power(estimates)))


def _scatter(power: np.ndarray) -> float:
    """The variance of the profiles' shapes, above that of float32's rounding."""
    shapes = power / np.maximum(power.sum(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    return float(np.sum(shapes.var(axis=0)) + 1e-8 * np.sum(shapes.mean(axis=0) ** 2))


def peak_position(values: np.ndarray) -> float:
    """The fractional index of the largest of periodic `values`, by a parabola through three of them."""
    top = int(values.argmax())
    before, at, after = values[top - 1], values[top], values[(top + 1) % len(values)]
    curvature = 2 * at - before - after
    return top + (float((after - before) / (2 * curvature)) if curvature > 0 else 0.0)
