"""The settings of the receiver's numba kernels, and the linear algebra that they share."""

from typing import Any

import numpy as np
from numba import njit
from numba.extending import register_jitable

# numba compiles its helpers for `**`, complex `*` and complex `exp` once in a process and for an error model,
# with the fast-math flags of whichever kernel comes first. So a kernel with other flags must not share them,
# or the speed and the last bits of these would depend on the order in which they were compiled.
kernel = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")

CACHE_LINE_BYTES = 64


@register_jitable
def aligned(size: int, dtype: Any) -> np.ndarray:
    """An empty array that starts on a cache line, since a vector across two takes twice as long to load."""
    spare = np.empty(size + CACHE_LINE_BYTES, dtype)
    start = (CACHE_LINE_BYTES - np.int64(spare.ctypes.data) % CACHE_LINE_BYTES) // spare.itemsize
    return spare[start : start + size]


@kernel
def factor(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cholesky's lower factors of (n, d, d), their inverses, and whether each matrix is positive definite.

    NumPy's routines cost ten times as much on such small matrices, and raise where this only reports.
    """
    count, size, _ = matrices.shape
    root, inverse, definite = np.zeros_like(matrices), np.zeros_like(matrices), np.ones(count, np.bool_)
    for n in range(count):
        for i in range(size):
            for j in range(i + 1):
                rest = matrices[n, i, j]
                for k in range(j):
                    rest -= root[n, i, k] * root[n, j, k].conjugate()
                if j < i:
                    root[n, i, j] = rest * inverse[n, j, j].real
                else:
                    definite[n] &= rest.real > 0
                    root[n, i, i] = np.sqrt(rest.real) if rest.real > 0 else 1.0
                    inverse[n, i, i] = 1 / root[n, i, i].real
            for j in range(i):
                rest = 0j
                for k in range(j, i):
                    rest -= root[n, i, k] * inverse[n, k, j]
                inverse[n, i, j] = rest * inverse[n, i, i].real
    return root, inverse, definite
