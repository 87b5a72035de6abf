"""Steady spectral lines, DC among them: finding them, and fitting them.

Within each block of samples, a line at f cycles a sample is (a + b t) exp(2πj f t) on each channel, with a
and b by weighted least squares. So its level, phase and frequency may wander. A still user who repeats a
burst also makes lines, a comb of them, so lines are fitted to what the users' paths leave.
"""

import numpy as np
from scipy import fft

# A fit takes 2 / 512 of the noise with each line, and follows a line that is 1e-4 cycles a chip off.
BLOCK_CHIPS = 512
MOST_TONES = 8
# A line must stand this far above the spectrum's peak of this rank. A comb's teeth and noise stay within a
# factor of about 2. DC is expected, and needs less.
_RANK, _PROMINENCE, _DC_PROMINENCE = 12, 4.0, 2.0
# A line is kept if it has four times the power that fitting its two figures takes from the noise.
_LEAST_POWER = 8.0
# A bound on the search's cost. It still finds a line 30 dB below the noise.
_MOST_SAMPLES = 2**15


def new_tone(signal: np.ndarray, known: np.ndarray, block: int) -> float | None:
    """The frequency of the strongest lone line in `signal` (time, channel) that is not `known`."""
    signal = signal[:_MOST_SAMPLES]
    count, size = len(signal), fft.next_fast_len(2 * len(signal))
    spectra = fft.fft(signal.T * np.hanning(count + 2)[1:-1].astype(np.float32), size)
    power = np.sum(np.abs(spectra) ** 2, axis=0, dtype=float) + 1e-60
    peaks = np.flatnonzero((power > np.roll(power, 1)) & (power >= np.roll(power, -1)))
    if len(peaks) < 2 * _RANK or len(known) >= MOST_TONES:
        return None
    peaks = peaks[np.argsort(-power[peaks])]
    ordinary = power[peaks[_RANK]]
    for peak in peaks[:_RANK]:
        before, at, after = np.log(power.take(peak + np.arange(-1, 2), mode="wrap"))
        frequency = ((peak + (after - before) / 2 / (2 * at - before - after)) / size + 0.5) % 1 - 0.5
        is_dc = abs(frequency) * count < 0.25
        prominent = power[peak] > (_DC_PROMINENCE if is_dc else _PROMINENCE) * ordinary
        if prominent and np.all(np.abs(known - frequency) * min(block, count) > 0.5):
            return 0.0 if is_dc else float(frequency)
    return None


class Tones:
    """The lines at `frequencies` in `count` samples, which are cut into equal blocks of about `block`."""

    def __init__(self, frequencies: np.ndarray, count: int, block: int, channels: int) -> None:
        self.frequencies, self._count = frequencies, count
        self._blocks = max(round(count / block), 1)
        self._block = -(-count // self._blocks)
        time = np.arange(self._block) - (self._block - 1) / 2
        carriers = np.exp(2j * np.pi * time[:, None] * frequencies)
        self._columns = np.hstack([carriers, carriers * time[:, None] / self._block]).astype(np.complex64)
        self.amplitudes = np.zeros((self._blocks, 2 * len(frequencies), channels), np.complex64)
        """(block, column, channel): a for each line, then b."""

    def _blocked(self, values: np.ndarray) -> np.ndarray:
        out = np.zeros((self._blocks * self._block, values.shape[1]), values.dtype)
        out[: self._count] = values
        return out.reshape(self._blocks, self._block, -1)

    def fitted_to(self, signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The amplitudes of the lines in `signal` (time, channel)."""
        weighted = (self._blocked(weights[:, None]) * self._columns.conj()).swapaxes(1, 2)
        gram = (weighted @ self._columns).astype(complex)
        # The ridge keeps a block that has few samples from fitting their noise.
        ridge = 1e-6 * np.abs(gram[:, :1, :1]) + 1e-5
        matches = weighted @ self._blocked(signal)
        return np.linalg.solve(gram + ridge * np.eye(gram.shape[1]), matches).astype(np.complex64)

    def waveform(self, amplitudes: np.ndarray) -> np.ndarray:
        """(time, channel)."""
        return (self._columns @ amplitudes).reshape(-1, amplitudes.shape[2])[: self._count]

    def steady(self, weights: np.ndarray, noise_power: float) -> np.ndarray:
        """(line,) whether it stands out of the noise of all channels where the `weights` are."""
        shares = self._blocked(weights[:, None]).sum(axis=(1, 2)) ** 2
        levels = np.sum(np.abs(self.amplitudes[:, : len(self.frequencies)]) ** 2, axis=2, dtype=float)
        power = shares @ levels / max(shares.sum(), 1e-30)
        return (power * self._block > _LEAST_POWER * noise_power) & (power > 0.1 * np.median(levels, axis=0))

    def refined(self, weights: np.ndarray) -> np.ndarray:
        """The frequencies, corrected by the turn within the blocks. DC stays where it is."""
        level, slope = np.split(self.amplitudes.astype(complex), 2, axis=1)
        shares = self._blocked(weights[:, None]).sum(axis=(1, 2)) ** 3
        turn = shares @ np.sum(level.conj() * slope, axis=2).imag
        turn /= shares @ np.sum(np.abs(level) ** 2, axis=2) + 1e-30
        return self.frequencies + (self.frequencies != 0) * turn / (2 * np.pi * self._block)
