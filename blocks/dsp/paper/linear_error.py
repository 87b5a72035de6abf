"""The mean square error of any linear channel estimator, in closed form.

    error = tr R_mmse + tr (W - W_mmse)^H R_y (W - W_mmse)

This is the nMSE of Kalayci and Guvensen, before it is divided by the channel's power.
"""

import numpy as np


def linear_error(
    matrix: np.ndarray, wanted: np.ndarray, training: np.ndarray, covariances: np.ndarray, noise: np.ndarray
) -> float:
    """E sum ‖h[path, wanted] - matrix[path] y‖² for y = sum of h[path] training[path] + noise.

    matrix: (path, wanted chain, chain, time). training: (path, time). The h[path] are independent, with
    `covariances` (path, chain, chain), and `noise` (chain, chain) is white in time. It needs no inverse.
    """
    paths, outputs, chains, length = matrix.shape
    rows = matrix.astype(complex).reshape(-1, chains, length)
    # What each path's channel adds to the error of each estimate.
    leak = (rows @ training.T).transpose(2, 0, 1).reshape(paths, paths, outputs, chains)
    leak[np.arange(paths)[:, None], np.arange(paths)[:, None], np.arange(outputs), wanted] -= 1
    leak = leak.reshape(paths, -1, chains)
    return float(np.vdot(leak, leak @ covariances).real + np.vdot(rows, noise.T @ rows).real)
