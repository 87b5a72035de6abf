"""Generalized eigenvectors of low-rank covariances: the beams of Kalayci and Guvensen.

    R w = lambda R_y w

R is a cluster's covariance, and R_y that of all that is received. The largest lambda give the beams.
"""

import numpy as np

from scattermap.blocks.dsp.array import toeplitz

# Up to this many antennas, LAPACK's dense solve beats the Toeplitz one.
DENSE_SOLVE = 300
# Against the total power, or a cluster's largest eigenvalue: less than this is taken as nothing. It keeps
# noiseless input from making R_y singular, and leaves seven digits to its solve.
NEGLIGIBLE = 1e-9
# A factor is complete once what it leaves out is this share of the noise, or of the signal's own rounding.
LEFT_OF_NOISE, LEFT_OF_SIGNAL = 1e-5, 1e-13


def low_rank(matrices: np.ndarray | toeplitz.RealForm, diagonals: np.ndarray, floor: float) -> np.ndarray:
    """Pivoted Cholesky of (n, N, N): rows F (n, rank, N) with R = F^T conj(F), to within `floor`.

    Beside `diagonals` (n, N) it reads `rank` columns of each matrix, and costs N rank^2 for each.
    """
    count, size = diagonals.shape
    each, left = np.arange(count), diagonals.real.copy()
    rows = np.zeros((count, min(size, 16), size), diagonals.dtype)
    for rank in range(size):
        pivots = left.argmax(axis=1)
        peaks = left[each, pivots]
        if rank and peaks.max() <= floor:
            return rows[:, :rank]
        if rank == rows.shape[1]:
            rows = np.concatenate([rows, np.zeros_like(rows)], axis=1)
        known = rows[each, :rank, pivots].conj()[:, None, :] @ rows[:, :rank]
        scale = (peaks > floor) / np.sqrt(np.maximum(peaks, floor))
        rows[:, rank] = row = (matrices[each, :, pivots] - known[:, 0]) * scale[:, None]
        left -= (row * row.conj()).real
    return rows[:, :size]


def eigenbeams(covariances: np.ndarray, noise_power: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's leading generalized eigenpairs against R_y, the sum of all clusters plus noise.

    covariances: Toeplitz lags (cluster, N), or dense (cluster, N, N). Returns eigenvalues (cluster, n) in
    descending order, 0 past a cluster's rank, and eigenvectors (cluster, n, N), for n <= `most`.
    With R = F F^H they are R_y^-1 F times the eigenvectors of the small matrix F^H R_y^-1 F.
    """
    size, is_toeplitz = covariances.shape[1], covariances.ndim == 2
    matrices = toeplitz.RealForm(covariances) if is_toeplitz else covariances
    diagonals = matrices[:, np.arange(size), np.arange(size)]
    noise_power = max(noise_power, NEGLIGIBLE * diagonals.real.sum())
    floor = max(LEFT_OF_NOISE * noise_power / size, LEFT_OF_SIGNAL * diagonals.real.max())
    factors = low_rank(matrices, diagonals, floor)
    used = np.any(factors, axis=2)
    solved = np.zeros(factors.shape, factors.dtype)
    solved[used] = _solve_loaded(covariances.sum(axis=0), noise_power, factors[used])
    values, vectors = np.linalg.eigh(factors.conj() @ solved.swapaxes(1, 2))
    values, vectors = values[:, ::-1][:, :most], vectors[:, :, ::-1][:, :, :most].swapaxes(1, 2) @ solved
    values = np.where(values > NEGLIGIBLE * values[:, :1], values, 0)
    return values, toeplitz.from_real_form(vectors) if is_toeplitz else vectors


def _solve_loaded(total: np.ndarray, noise_power: float, rows: np.ndarray) -> np.ndarray:
    """(total + N0 I)^-1 on each row. If `total` is lags, rows and results are in the real form."""
    size = len(total)
    if total.ndim == 2:
        return np.linalg.solve(total + noise_power * np.eye(size), rows.T).T
    received = np.append(total[0] + noise_power, total[1:])
    if size > DENSE_SOLVE:
        return toeplitz.solve(received, toeplitz.from_real_form(rows)).real
    return np.linalg.solve(toeplitz.RealForm(received)[:], rows.T).T


def spare_beam(taken: np.ndarray, toward: np.ndarray) -> np.ndarray:
    """The beam nearest to the steering vector `toward` that adds a direction to the rows of `taken`."""
    size = len(toward)
    basis = np.linalg.qr(taken.T)[0]
    for step in range(size):
        shift = (step + 1) // 2 * (-1) ** step
        beam = toward * np.exp(2j * np.pi * shift * np.arange(size) / size)
        beam -= basis @ (basis.conj().T @ beam)
        # The N shifts are orthonormal, so one of them keeps at least 1 / N of its power.
        if np.vdot(beam, beam).real >= 0.5 / size:
            break
    return beam
