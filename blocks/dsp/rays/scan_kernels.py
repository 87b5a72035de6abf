"""The numba kernels of the residual scan: sum over bursts of |s^H R x*|^2, for responses s and waveforms x.

With q = R x* that is the inner product of the Hermitian matrices s s^H and sum q q^H, so the bursts are
visited once for each waveform and not for each cell. Such a matrix is packed in d^2 reals: row i d + j is the
real part of entry (i, j) for j <= i, and the imaginary part for j > i.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from scattermap.blocks.dsp.numerics import simd
from scattermap.blocks.dsp.numerics.compiled import aligned, kernel
from scattermap.blocks.dsp.rays.sample_kernels import BLOCK, LANES, load, match, transform, wide

# A hundred times the square of float32's resolution: a power below this share is rounding.
_ROUNDING = 1e-12


@register_jitable(fastmath=True)
def _add_product(total: Any, left: Any, right: Any) -> Any:
    """total + left conj(right), each a pair of vectors: the real and the imaginary part."""
    return (
        total[0] + left[0] * right[0] + left[1] * right[1],
        total[1] + left[1] * right[0] - left[0] * right[1],
    )


@kernel
def outer_products(vectors: np.ndarray, out: np.ndarray) -> None:
    """out (d^2, column) = the packed sum of q q^H over n, for planar `vectors` (n, d, part, column)."""
    count, size, _, columns = vectors.shape
    # Two rows by two at a time, which halves the loads. An odd size does its last row twice.
    for c in range(0, columns, LANES):
        for i in range(0, size, 2):
            for j in range(i, size, 2):
                k, m = min(i + 1, size - 1), min(j + 1, size - 1)
                zero = simd.zeros_like(load(out, (0, c)))
                ij = im = kj = km = zero, zero
                for n in range(count):
                    qi = load(vectors, (n, i, 0, c)), load(vectors, (n, i, 1, c))
                    qk = load(vectors, (n, k, 0, c)), load(vectors, (n, k, 1, c))
                    qj = load(vectors, (n, j, 0, c)), load(vectors, (n, j, 1, c))
                    qm = load(vectors, (n, m, 0, c)), load(vectors, (n, m, 1, c))
                    ij, im = _add_product(ij, qi, qj), _add_product(im, qi, qm)
                    kj, km = _add_product(kj, qk, qj), _add_product(km, qk, qm)
                for row, column, (real, imag) in ((i, j, ij), (i, m, im), (k, j, kj), (k, m, km)):
                    if row <= column:
                        simd.store(out, (row * size + column, c), imag)
                        simd.store(out, (column * size + row, c), real)


@kernel
def _balance(pairs: np.ndarray) -> None:
    """Make each pair of planar (2, d, part, column) orthogonal and equally strong, with its span and total.

    Otherwise a polarised background leaves nearly all of the weight to the polarisation that it is not in.
    """
    a, b = pairs[0], pairs[1]
    for c in range(pairs.shape[3]):
        first = second = re = im = 0.0
        for i in range(len(a)):
            first += a[i, 0, c] ** 2 + a[i, 1, c] ** 2
            second += b[i, 0, c] ** 2 + b[i, 1, c] ** 2
            re += a[i, 0, c] * b[i, 0, c] + a[i, 1, c] * b[i, 1, c]
            im += a[i, 0, c] * b[i, 1, c] - a[i, 1, c] * b[i, 0, c]
        mean = (first + second) / 2
        if mean > 0:
            first += _ROUNDING * mean
            re, im, rest = re / first, im / first, _ROUNDING * mean
            for i in range(len(a)):
                b[i, 0, c] -= re * a[i, 0, c] - im * a[i, 1, c]
                b[i, 1, c] -= re * a[i, 1, c] + im * a[i, 0, c]
                rest += b[i, 0, c] ** 2 + b[i, 1, c] ** 2
            lift_a, lift_b = np.sqrt(mean / first), np.sqrt(mean / rest)
            for i in range(len(a)):
                for part in range(2):
                    a[i, part, c] *= lift_a
                    b[i, part, c] *= lift_b


@kernel
def filter_forms(
    responses: np.ndarray, whiten: np.ndarray, kept: np.ndarray, forms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fill `forms` (view, d^2, look) with s s^H for s = `whiten` `responses`, doubled off the diagonal.

    responses: planar (view, polarization, d, part, look). Returns (view, look) s^H `kept` s, and s^H s.
    """
    views, _, size, _, looks = responses.shape
    expected, whole = np.zeros((views, looks), np.float32), np.zeros((views, looks), np.float32)
    seen = np.empty(responses.shape[1:], np.float32)
    for view in range(views):
        transform(whiten[view], responses[view], seen)
        if len(seen) == 2:
            _balance(seen)
        outer_products(seen, forms[view])
        for i in range(size):
            for j in range(size):
                entry = kept[view, i, j].real if j <= i else kept[view, i, j].imag
                for c in range(0, looks, LANES):
                    form = load(forms, (view, i * size + j, c)) * (1 if i == j else 2)
                    simd.store(forms, (view, i * size + j, c), form)
                    simd.store(expected, (view, c), load(expected, (view, c)) + form * entry)
                    if i == j:
                        simd.store(whole, (view, c), load(whole, (view, c)) + form)
    return expected, whole


@kernel
def scan_view(
    residual: np.ndarray,
    whiten: np.ndarray,
    blocks: np.ndarray,
    spans: np.ndarray,
    wanted: np.ndarray,
    forms: np.ndarray,
    directions: np.ndarray,
    scale: np.ndarray,
    ratio: np.ndarray,
) -> None:
    """Add one view's matched-filter powers, times `scale` (direction,), to `ratio` (direction, column).

    blocks: (block, part, time, column) the waveforms. spans: (block, 2) the times that each covers.
    Only the `wanted` blocks are scanned.
    directions: (look,) the row of `ratio` for each column of `forms`; a multiple of four of them.
    """
    bursts, size, _, length = residual.shape
    series = aligned(residual.size, np.float32).reshape(bursts * size, 2, length)
    transform(whiten, residual, series.reshape(residual.shape))
    matched = aligned(len(series) * 2 * BLOCK, np.float32).reshape(len(series), 2, BLOCK)
    products = aligned(size * size * BLOCK, np.float32).reshape(size * size, BLOCK)
    by_burst = matched.reshape(bursts, size, 2, BLOCK)
    for block in wanted:
        match(series, blocks[block], spans[block, 0], spans[block, 1], matched)
        outer_products(by_burst, products)
        for look in range(0, len(directions), 4):
            s0 = s1 = s2 = s3 = simd.zeros_like(wide(products, (0, 0)))
            for entry in range(size * size):
                p = wide(products, (entry, 0))
                s0, s1 = (
                    s0 + p * simd.item(forms, (entry, look)),
                    s1 + p * simd.item(forms, (entry, look + 1)),
                )
                s2 += p * simd.item(forms, (entry, look + 2))
                s3 += p * simd.item(forms, (entry, look + 3))
            for offset, power in enumerate((s0, s1, s2, s3)):
                cell = directions[look + offset], block * BLOCK
                simd.store(ratio, cell, wide(ratio, cell) + power * scale[cell[0]])
