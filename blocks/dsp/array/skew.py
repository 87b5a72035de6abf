"""Skew: channels of one array that are some samples out of step.

With a lone wideband source, antenna n hears g_n s(t - d_n). The likeliest d_n, against a reference antenna,
maximises the magnitude of their cross-correlation (Knapp and Carter, IEEE Trans. ASSP 24(4), 1976). For
`count` samples, a correlation coefficient p and a mean-square bandwidth b in radians a sample, its variance
in white noise is (2 p (1 - p) b + (1 - p)^2 pi^2 / 3) / (2 count p^2 b^2).
"""

import numpy as np

# A delay of d samples that is left in errs by at most (pi d)^2 / 3 of the power: -29 dB at this d.
_NEGLIGIBLE = 0.02
# Standard deviations that prove a delay, or a correlation: chance passes 5 about once in a million.
_SIGMAS = 5.0
# A source is wideband if its correlation halves within this many samples. A tone's never does.
_WIDEST_PEAK = 32
# A source that repeats has several peaks of about one height, and the nearest is taken.
_RIVAL_PEAK = 0.8
_FINE_LAGS = np.linspace(-1, 1, 17)
# A Kaiser-windowed sinc of this size is good to -47 dB over 90% of the band.
_TAPS, _KAISER = 32, 5.0


def channel_delays(samples: np.ndarray) -> np.ndarray:
    """(antenna,) how late each channel of `samples` (time, antenna) is, against the middle one.

    A delay is 0 unless the samples prove it. It may be up to a quarter of their length.
    """
    count, antennas = samples.shape
    spectra = np.fft.fft(samples.T, 2 * count)
    norms = np.linalg.norm(spectra, axis=1)
    reference = np.argsort(norms)[antennas // 2]
    delays, doubts = np.zeros(antennas), np.full(antennas, np.inf)
    for antenna in np.flatnonzero(norms * norms[reference]):
        cross = spectra[antenna] * spectra[reference].conj() / (norms[antenna] * norms[reference])
        delays[antenna], doubts[antenna] = (0, 0) if antenna == reference else _delay(cross)
    known = np.isfinite(doubts)
    if known.sum() < 2:
        return np.zeros(antennas)
    delays = np.where(known, delays - np.quantile(delays[known], 0.5, method="lower"), 0)
    doubts[reference] = np.median(doubts[known])
    is_whole = np.abs(delays - np.round(delays)) < np.maximum(_SIGMAS * doubts, _NEGLIGIBLE)
    return np.where(np.abs(delays) < _SIGMAS * doubts, 0, np.where(is_whole, np.round(delays), delays))


def _delay(cross: np.ndarray) -> tuple[float, float]:
    """The delay in a normalised cross-spectrum, and its standard deviation."""
    count = len(cross) // 2
    correlation = np.abs(np.fft.ifft(cross, norm="forward"))
    lags = np.arange(-(count // 4), count // 4 + 1)
    heights = correlation[lags]
    is_peak = (heights >= correlation[lags - 1]) & (heights >= correlation[lags + 1])
    peaks = lags[is_peak & (heights >= _RIVAL_PEAK * heights.max())]
    if not len(peaks) or heights.max() < _SIGMAS / np.sqrt(count):
        return 0.0, np.inf
    lag = peaks[np.argmin(np.abs(peaks))]
    if correlation.take(lag + np.arange(_WIDEST_PEAK + 1), mode="wrap").min() > correlation[lag] / 2:
        return 0.0, np.inf
    turns = 2j * np.pi * np.fft.fftfreq(len(cross))
    fine = np.array([abs(cross @ np.exp(turns * (lag + each))) for each in _FINE_LAGS])
    top, step = int(np.clip(fine.argmax(), 1, len(fine) - 2)), _FINE_LAGS[1] - _FINE_LAGS[0]
    left, peak, right = fine[top - 1 : top + 2]
    bend = 2 * peak - left - right
    if bend <= 0:
        return 0.0, np.inf
    bandwidth, noise = bend / (peak * step**2), max(1 - peak, 0)
    variance = (2 * peak * noise * bandwidth + (noise * np.pi) ** 2 / 3) / (
        2 * count * (peak * bandwidth) ** 2
    )
    return lag + _FINE_LAGS[top] + step * (right - left) / (2 * bend), np.sqrt(variance)


class Deskew:
    """Reads channel n at t + delays[n]. That takes `before` samples before t, and `after` after it."""

    def __init__(self, delays: np.ndarray) -> None:
        whole = np.floor(delays).astype(int)
        self._between = np.flatnonzero(delays != whole)
        self._early, late = (_TAPS // 2 - 1, _TAPS // 2) if len(self._between) else (0, 0)
        distance = np.arange(1 - _TAPS // 2, _TAPS // 2 + 1) - (delays - whole)[:, None]
        window = np.i0(_KAISER * np.sqrt(1 - (2 * distance / _TAPS) ** 2)) / np.i0(_KAISER)
        self._taps = (np.sinc(distance) * window).astype(np.float32)
        self.before, self.after = int(self._early - min(whole.min(), 0)), int(late + max(whole.max(), 0))
        self._starts = whole + self.before

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """(time - before - after, channel) from `samples` (time, channel)."""
        # Most runs have no skew, and need not wait for numba.
        from scattermap.blocks.dsp.array.skew_kernels import interpolate, shift

        samples = np.require(samples, np.complex64, ["C", "A", "W"])
        out = np.empty((max(len(samples) - self.before - self.after, 0), samples.shape[1]), np.complex64)
        shift(samples, self._starts, out)
        for channel in self._between:
            interpolate(samples, self._starts[channel] - self._early, channel, self._taps[channel], out)
        return out

    def padded(self, samples: np.ndarray) -> np.ndarray:
        """The same length as `samples`, with zeros read beyond their ends."""
        return self(np.pad(samples, ((self.before, self.after), (0, 0))))
