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
def _dft(size: int, dtype: np.dtype) -> np.ndarray:
    return np.fft.fft(np.eye(size, dtype=dtype))


def _response(channel: np.ndarray) -> np.ndarray:
    """(burst, user, tap, chain) to (burst, frequency, user, chain): the DFT over taps."""
    bursts, users, taps, chains = channel.shape
    by_tap = channel.swapaxes(1, 2).reshape(bursts, taps, users * chains)
    return (_dft(taps, channel.dtype) @ by_tap).reshape(bursts, taps, users, chains)


def sum_rate(channel: np.ndarray, noise_power: float) -> float:
    """The mean over bursts and L frequencies of log2 det(I + H^H H / N0), in bit/s/Hz.

    `channel` is (burst, user, tap, chain), behind orthonormal beams.
    """
    rows = _response(channel).astype(np.complex128)
    if rows.shape[2] > rows.shape[3]:
        rows = rows.swapaxes(2, 3)
    gram = rows @ rows.conj().swapaxes(2, 3)
    pivots = np.einsum("...kk->...k", np.linalg.cholesky(loaded(gram, noise_power))).real
    return float(np.log2(pivots**2 / noise_power).sum(axis=-1).mean())


def loaded(gram: np.ndarray, noise_power: float = 1.0) -> np.ndarray:
    """gram + N0 I, in place. The diagonal grows by a small part of itself too, lest N0 round away."""
    diagonal = np.einsum("...kk->...k", gram)
    diagonal += noise_power + ROUNDING * diagonal.real
    return gram
