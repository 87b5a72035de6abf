"""Hermitian Toeplitz matrices, held as their first column ("lags").

    R[m, n] = lags[m - n] for m >= n

R is a corner of a circulant matrix of twice its size, so its products go through FFTs (Golub and Van Loan,
Matrix Computations, sections 4.7 and 4.8).
"""

from functools import lru_cache
from typing import Any

import numpy as np


def view(lags: np.ndarray) -> np.ndarray:
    """(..., N) to a read-only (..., N, N) that takes the memory of 2 N values for each matrix."""
    both_sides = np.concatenate([lags[..., :0:-1].conj(), lags], axis=-1)
    size, step = lags.shape[-1], both_sides.strides[-1]
    strides = (*both_sides.strides[:-1], step, -step)
    return np.lib.stride_tricks.as_strided(
        both_sides[..., size - 1 :], (*lags.shape, size), strides, writeable=False
    )


def dense(lags: np.ndarray) -> np.ndarray:
    """(..., N) to (..., N, N)."""
    return view(lags).copy()


class RealForm:
    """Indexes as the real symmetric Q^H R Q would, without forming it. Q = (I + j J) / sqrt(2), J reverses.

    Factors, solves and eigenvectors cost a quarter as many products in this form.
    """

    def __init__(self, lags: np.ndarray) -> None:
        matrices = view(lags)
        self._toeplitz, self._hankel = matrices.real, matrices.imag[..., ::-1]

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._toeplitz[index] - self._hankel[index]


def from_real_form(rows: np.ndarray) -> np.ndarray:
    """sqrt(2) Q x for each x in rows (..., N). Its real part is x again."""
    return rows + 1j * rows[..., ::-1]


def spectra(lags: np.ndarray) -> np.ndarray:
    """(..., 2 N) the eigenvalues of the circulant matrix that has R as its top left corner."""
    return np.fft.hfft(lags, 2 * lags.shape[-1])


def project(lags: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """W^H R W for each of (path, N) lags and W (N, D): (path, D, D)."""
    if not lags.any():
        return np.zeros((len(lags), weights.shape[1], weights.shape[1]), complex)
    return project_spectra(spectra(lags), weights)


def project_spectra(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`project`, given the `spectra` (path, 2 N)."""
    (paths, size), chains = values.shape, weights.shape[1]
    if chains > paths or chains > 32:
        patterns = np.fft.fft(weights.T, size, norm="ortho")
        return (patterns.conj() * values[:, None, :]) @ patterns.T
    pairs = _pattern_pairs(weights.astype(complex, copy=False).tobytes(), chains, size)
    sums = (values @ pairs).reshape(paths, chains, chains)
    return sums * (0.5 + 0.5j) + sums.swapaxes(1, 2) * (0.5 - 0.5j)


@lru_cache(maxsize=3)
def _pattern_pairs(weights: bytes, chains: int, size: int) -> np.ndarray:
    """(size, D^2) p^H p for the beams' patterns p at each frequency. A design's beams come up several times.

    A Hermitian matrix is known from the sum of its real and imaginary parts, which halves the products.
    """
    patterns = np.fft.fft(np.frombuffer(weights, complex).reshape(-1, chains).T, size, norm="ortho")
    x, y = patterns.real.copy(), patterns.imag.copy()
    pairs = x[:, None] * (y + x)
    pairs += y[:, None] * (y - x)
    return pairs.reshape(-1, size).T


def multiply(lags: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """R V for each of (..., N) lags and V (N, D): (..., N, D)."""
    if not lags.any():
        return np.zeros((*lags.shape, vectors.shape[1]), complex)
    return multiply_spectra(spectra(lags), vectors)


def multiply_spectra(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """`multiply`, given the `spectra` (..., 2 N)."""
    size = len(vectors)
    return np.fft.ifft(values[..., None, :] * np.fft.fft(vectors.T, 2 * size))[..., :size].swapaxes(-1, -2)


def solve(lags: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """R^-1 v for each v in rows (..., N), for positive definite R, at a cost of N^2 + N log N for each v."""
    size = len(lags)
    # Levinson's recursion gives the first column of the inverse, as predictor / error.
    predictor, error = np.zeros(size, complex), lags[0].real
    predictor[0] = 1
    for order in range(1, size):
        reflection = -(lags[order:0:-1] @ predictor[:order]) / error
        predictor[: order + 1] += reflection * predictor[order::-1].conj()
        error *= 1 - abs(reflection) ** 2
    # Gohberg and Semencul: the inverse is (A A^H - B B^H) / error, with triangular Toeplitz A and B.
    forward, backward = np.fft.fft([predictor, np.append(0, predictor[:0:-1].conj())], 2 * size)
    spectra = np.fft.fft(rows, 2 * size)

    def there_and_back(triangle: np.ndarray) -> np.ndarray:
        return triangle * np.fft.fft(np.fft.ifft(triangle.conj() * spectra)[..., :size], 2 * size)

    return np.fft.ifft(there_and_back(forward) - there_and_back(backward))[..., :size] / error
