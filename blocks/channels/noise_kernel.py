"""The numba kernel behind `fading.complex_normal`."""

import numpy as np
from numba import complex64, float32, njit, uint16, void

_ANY_LAYOUT = complex64[:, :, :].copy(readonly=True)


# Without fastmath, each product is rounded before its sum, on every processor.
@njit(
    void(complex64[::1], uint16[:, ::1], float32, _ANY_LAYOUT, complex64[:, :, ::1]), cache=True, nogil=True
)
def add_points(
    points: np.ndarray, picks: np.ndarray, scale: float, mean: np.ndarray, out: np.ndarray
) -> None:
    """out = `mean` + `scale` `points[picks]`, where a row of `picks` runs over the two last axes."""
    blocks, rows, columns = out.shape
    for block in range(blocks):
        for row in range(rows):
            own = picks[block, row * columns :]
            for column in range(columns):
                point, centre = points[own[column]], mean[block, row, column]
                out[block, row, column] = complex(
                    point.real * scale + centre.real, point.imag * scale + centre.imag
                )
