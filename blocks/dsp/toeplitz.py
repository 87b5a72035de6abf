"""Hermitian Toeplitz matrices, held as their first column ("lags")."""

import numpy as np


def dense(lags: np.ndarray) -> np.ndarray:
    """(..., N) to (..., N, N)."""
    size = lags.shape[-1]
    both_sides = np.concatenate([lags[..., :0:-1].conj(), lags], axis=-1)
    return both_sides[..., size - 1 + np.arange(size)[:, None] - np.arange(size)]


def project(lags: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """W^H R W for each of (path, N) lags and W (N, D), through R's circulant embedding: (path, D, D)."""
    size, chains = weights.shape
    spectra = np.fft.hfft(lags, 2 * size, axis=-1) / (2 * size)
    patterns = np.fft.fft(weights, 2 * size, axis=0)
    if chains > len(lags) or chains > 32:
        return (patterns.conj().T * spectra[:, None, :]) @ patterns
    pairs = np.ascontiguousarray((patterns.conj()[:, :, None] * patterns[:, None, :]).reshape(2 * size, -1))
    return (spectra @ pairs.view(np.float64)).view(np.complex128).reshape(len(lags), chains, chains)
