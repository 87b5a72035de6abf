"""The sum rate behind a set of beams.

    rate = mean of log2 det(I + H^H H / N0)

It is the sum capacity of the multiple-access channel H (Tse and Viswanath, Fundamentals of Wireless
Communication, section 10.1).
"""

from functools import lru_cache

import numpy as np

# A direction that the beams pass 90 dB below the best one is two of them being alike.
LEAST_GAIN = 1e-9
# Some hundreds of times the rounding of double precision.
ROUNDING = 1e-13


def orthonormalizer(weights: np.ndarray) -> np.ndarray:
    """(chain, rank) A such that W A is an orthonormal basis of the columns of W (antenna, chain)."""
    gains, axes = np.linalg.eigh(weights.conj().T @ weights)
    kept = gains > LEAST_GAIN * gains.max(initial=0)
    return axes[:, kept] / np.sqrt(gains[kept])


@lru_cache(maxsize=2)
def _phases(taps: int, lanes: int) -> np.ndarray:
    """The DFT as `log_determinants` takes it."""
    matrix = np.pad(np.fft.fft(np.eye(taps)), ((0, 0), (0, -taps % lanes))).reshape(taps, -1, lanes)
    return np.stack([matrix.real, matrix.imag], axis=2).swapaxes(0, 1).copy()


def sum_rate(channel: np.ndarray, noise_power: float) -> float:
    """The mean over bursts and L frequencies of log2 det(I + H^H H / N0), in bit/s/Hz.

    `channel` is (burst, user, tap, chain), behind orthonormal beams.
    """
    from scattermap.blocks.dsp.link.rate_kernel import LANES, log_determinants

    bursts, _, taps, _ = channel.shape
    rows, phases = np.ascontiguousarray(channel, np.complex64), _phases(taps, LANES)
    total = log_determinants(rows, phases, float(noise_power), ROUNDING)
    return float(total / np.log(2) / (bursts * taps))


def loaded(gram: np.ndarray, noise_power: float = 1.0) -> np.ndarray:
    """gram + N0 I, in place. The diagonal grows by a small part of itself too, lest N0 round away."""
    diagonal = np.einsum("...kk->...k", gram)
    diagonal += noise_power + ROUNDING * diagonal.real
    return gram
