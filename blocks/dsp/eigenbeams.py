"""Generalized eigenvectors of low-rank covariances."""

import numpy as np

from scattermap.blocks.dsp import toeplitz

# Up to this many antennas, LAPACK's dense solve beats the Toeplitz one.
DENSE_SOLVE = 300


def low_rank(matrices: np.ndarray, floor: float) -> np.ndarray:
    """Pivoted Cholesky of (n, N, N): rows F (n, rank, N) with R = F^T conj(F), to within `floor`.

    It reads the diagonal and `rank` columns of each matrix, and costs N rank^2 for each.
    """
    count, size = matrices.shape[:2]
    each, left = np.arange(count), np.diagonal(matrices, axis1=1, axis2=2).real.copy()
    rows = np.zeros((count, min(size, 16), size), complex)
    for rank in range(size):
        pivots = left.argmax(axis=1)
        peaks = left[each, pivots]
        if rank and peaks.max() <= floor:
            return rows[:, :rank]
        if rank == rows.shape[1]:
            rows = np.concatenate([rows, np.zeros_like(rows)], axis=1)
        known = rows[each, :rank, pivots].conj()[:, None, :] @ rows[:, :rank]
        row = (matrices[each, :, pivots] - known[:, 0]) * (
            (peaks > floor) / np.sqrt(np.maximum(peaks, floor))
        )[:, None]
        rows[:, rank] = row
        left -= row.real**2 + row.imag**2
    return rows[:, :size]


def eigenbeams(covariances: np.ndarray, noise_power: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's leading generalized eigenpairs against R_y, the sum of all clusters plus noise.

    covariances: Toeplitz lags (cluster, N), or dense (cluster, N, N). Returns eigenvalues (cluster, n) in
    descending order, 0 past a cluster's rank, and eigenvectors (cluster, n, N), for n <= `most`.
    With R = F F^H they are R_y^-1 F times the eigenvectors of the small matrix F^H R_y^-1 F.
    """
    size, is_toeplitz = covariances.shape[1], covariances.ndim == 2
    matrices = toeplitz.view(covariances) if is_toeplitz else covariances
    diagonals = np.diagonal(matrices, axis1=1, axis2=2).real
    # Noiseless input would make R_y singular.
    noise_power = max(noise_power, 1e-9 * diagonals.sum())
    factors = low_rank(matrices, max(1e-5 * noise_power / size, 1e-13 * diagonals.max()))
    total = covariances.sum(axis=0)
    used = np.any(factors, axis=2)
    solved = np.zeros(factors.shape, complex)
    if is_toeplitz and size > DENSE_SOLVE:
        total[0] += noise_power
        solved[used] = toeplitz.solve(total, factors[used])
    else:
        received = (toeplitz.view(total) if is_toeplitz else total) + noise_power * np.eye(size)
        solved[used] = np.linalg.solve(received, factors[used].T).T
    values, vectors = np.linalg.eigh(factors.conj() @ solved.swapaxes(1, 2))
    values, vectors = values[:, ::-1][:, :most], vectors[:, :, ::-1][:, :, :most]
    return np.where(values > 1e-9 * values[:, :1], values, 0), vectors.swapaxes(1, 2) @ solved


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
