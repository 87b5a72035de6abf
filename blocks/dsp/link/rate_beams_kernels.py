"""The numba kernels of `rate_beams`. Matrices are planar (row, column, part, user), so users fill vectors."""

import numpy as np

from scattermap.blocks.dsp.numerics.compiled import factor, kernel


@kernel
def _whiten_rows(whiten: np.ndarray, matrices: np.ndarray, out: np.ndarray) -> None:
    """out = (`whiten` M)^H for each M of `matrices`, where `whiten` is lower triangular."""
    size, users = len(whiten), out.shape[3]
    out[:] = 0
    for i in range(size):
        for j in range(size):
            for n in range(i + 1):
                re, im = whiten[i, n].real, whiten[i, n].imag
                for k in range(users):
                    x, y = matrices[n, j, 0, k], matrices[n, j, 1, k]
                    out[j, i, 0, k] += re * x - im * y
                    out[j, i, 1, k] -= re * y + im * x


@kernel
def _received_factor(behind: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The inverse of Cholesky's factor of I + sum gains[k] `behind[k]`, for complex (user, chain, chain)."""
    users, chains, _ = behind.shape
    total = np.zeros((1, chains, chains), np.complex128)
    for i in range(chains):
        total[0, i, i] = 1
        for k in range(users):
            for j in range(i + 1):
                total[0, i, j] += gains[k] * behind[k, i, j]
    return factor(total)[1][0]


@kernel
def _newton_system(behind: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """tr S_k and tr S_k S_l, for S_k = (I + sum of all W)^-1 W_k and W_k = gains[k] `behind[k]`."""
    users, chains, _ = behind.shape
    shares, half = np.empty((chains, chains, 2, users)), np.empty((chains, chains, 2, users))
    for k in range(users):
        for i in range(chains):
            for j in range(chains):
                shares[i, j, 0, k] = gains[k] * behind[k, i, j].real
                shares[i, j, 1, k] = gains[k] * behind[k, i, j].imag
    # Whitened on both sides, the S_k keep their traces and are Hermitian.
    whiten = _received_factor(behind, gains)
    _whiten_rows(whiten, shares, half)
    _whiten_rows(whiten, half, shares)
    traces, coupling = np.zeros(users), np.zeros((users, users))
    for k in range(users):
        for i in range(chains):
            traces[k] += shares[i, i, 0, k]
            for j in range(i + 1):
                count = 1 if i == j else 2
                re, im = count * shares[i, j, 0, k], count * shares[i, j, 1, k]
                for other in range(users):
                    coupling[k, other] += re * shares[i, j, 0, other] + im * shares[i, j, 1, other]
    return traces, coupling


@kernel
def newton_step(behind: np.ndarray, x: np.ndarray, ridge: float) -> np.ndarray:
    """The change of `x` to the least of the rate's quadratic model, with `ridge` added to its curvature."""
    users, gains = len(x), np.exp(-x)
    traces, coupling = _newton_system(behind, gains)
    curvature, change = np.zeros((1, users, users), np.complex128), np.zeros(users)
    for k in range(users):
        for other in range(k):
            curvature[0, k, other] = -coupling[k, other]
        curvature[0, k, k] = traces[k] + gains[k] + ridge - coupling[k, k]
    inverse = factor(curvature)[1][0]
    for k in range(users):
        half = 0.0
        for other in range(k + 1):
            half += inverse[k, other].real * (traces[other] + gains[other] - 1)
        for other in range(k + 1):
            change[other] += inverse[k, other].real * half
    return change


@kernel
def rate_at(behind: np.ndarray, x: np.ndarray) -> float:
    """The expression that the deterministic equivalent minimises, in nats."""
    whiten, rate = _received_factor(behind, np.exp(-x)), 0.0
    for i in range(len(whiten)):
        rate -= 2 * np.log(whiten[i, i].real)
    for each in x:
        rate += each + np.expm1(-each)
    return rate
