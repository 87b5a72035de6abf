"""The numba kernel behind `fading.complex_normal`."""

import numpy as np
from numba import float32, njit, uint16, void

from scattermap.blocks.dsp.numerics import simd

_load_pair = simd.loader(2)
# One signature serves every layout of the mean, so nothing compiles after `warm_up`.
_SIGNATURE = void(
    float32[:, ::1], uint16[:, ::1], float32, float32[:, :, :, :].copy(readonly=True), float32[:, :, :, ::1]
)


@njit(_SIGNATURE, cache=True, nogil=True)
def add_points(
    points: np.ndarray, picks: np.ndarray, scale: float, mean: np.ndarray, out: np.ndarray
) -> None:
    """out = `mean` + `scale` `points[picks]`. A row of `picks` runs over the two middle axes.

    Each value's real and imaginary part lie side by side, along a last axis.
    """
    blocks, rows, columns, _ = out.shape
    for block in range(blocks):
        for row in range(rows):
            for column in range(columns):
                point = _load_pair(points, (simd.item(picks, (block, row * columns + column)), 0))
                place = block, row, column, 0
                simd.store(out, place, point * scale + _load_pair(mean, place))
