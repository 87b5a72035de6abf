"""The MMSE solve at every frequency at once. Frequency is the inner loop, so that it is vectorized."""

import numpy as np

from scattermap.blocks.dsp.numerics.compiled import kernel


@kernel
def _add_product(total: np.ndarray, sign: float, a: np.ndarray, b: np.ndarray) -> None:
    """total += sign a conj(b). Each is (re or im, frequency)."""
    for f in range(total.shape[1]):
        total[0, f] += sign * (a[0, f] * b[0, f] + a[1, f] * b[1, f])
        total[1, f] += sign * (a[1, f] * b[0, f] - a[0, f] * b[1, f])


@kernel
def solve_users(response: np.ndarray, received: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """G^-1 H^H Y and the diagonal of G^-1, each (user, frequency), for G = H^H H + I.

    response: (user, chain, frequency). received: (chain, frequency).
    """
    users, chains, count = response.shape
    columns = np.empty((users + 1, chains, 2, count))
    for k in range(users + 1):
        for d in range(chains):
            values = response[k, d] if k < users else received[d]
            for f in range(count):
                columns[k, d, 0, f], columns[k, d, 1, f] = values[f].real, values[f].imag
    # Cholesky's recursion on G = L L^H, with Y^H H and the identity stacked below, leaves L^-H in their rows.
    rows = np.zeros((2 * users + 1, users, 2, count))
    for j in range(users):
        for i in range(j, users + 1):
            for d in range(chains):
                _add_product(rows[i, j], 1.0, columns[j, d], columns[i, d])
        rows[users + 1 + j, j, 0] = 1
        # As in `rate.loaded`, lest the identity round away beside a strong channel.
        least = 1 + 1e-13 * rows[j, j, 0]
        rows[j, j, 0] += least
        for i in range(j, users + 2 + j):
            for m in range(max(i - users - 1, 0), j):
                _add_product(rows[i, j], -1.0, rows[i, m], rows[j, m])
        scale = 1 / np.sqrt(np.maximum(rows[j, j, 0], least))
        for i in range(j + 1, users + 2 + j):
            for f in range(count):
                rows[i, j, 0, f] *= scale[f]
                rows[i, j, 1, f] *= scale[f]
    estimate, error = np.zeros((users, 2, count)), np.zeros((users, 2, count))
    for k in range(users):
        for m in range(k, users):
            _add_product(estimate[k], 1.0, rows[users + 1 + k, m], rows[users, m])
            _add_product(error[k], 1.0, rows[users + 1 + k, m], rows[users + 1 + k, m])
    return estimate[:, 0] + 1j * estimate[:, 1], error[:, 0]
