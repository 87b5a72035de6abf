"""The numba kernels that visit every sample of a view.

Samples are planar: float32 (burst, dimension, part, time), where part 0 is real and part 1 imaginary, and
time is padded with zeros to whole blocks. A waveform is (part, time), and a real one has only part 0.
"""

import numpy as np

from scattermap.blocks.dsp.numerics import simd
from scattermap.blocks.dsp.numerics.compiled import kernel
from scattermap.blocks.dsp.numerics.simd import item

# The float32 values in the widest registers, AVX-512's.
LANES = 16
load = simd.loader(LANES)
# Four sums of two registers each keep the multiply-add units of a core busy.
BLOCK = 2 * LANES
wide = simd.loader(BLOCK)


def planar(values: np.ndarray) -> np.ndarray:
    """Complex (..., time) as (..., part, padded time)."""
    length = values.shape[-1]
    parts = np.zeros((*values.shape[:-1], 2, length + -length % BLOCK), np.float32)
    parts[..., 0, :length], parts[..., 1, :length] = values.real, values.imag
    return parts


@kernel
def transform(matrix: np.ndarray, samples: np.ndarray, out: np.ndarray) -> None:
    """out = `matrix` (d, d) complex64 times each sample."""
    bursts, size, _, length = samples.shape
    for b in range(bursts):
        for t in range(0, length, LANES):
            for i in range(size):
                rr = ii = ri = ir = simd.zeros_like(load(samples, (b, 0, 0, t)))
                for j in range(size):
                    weight, x, y = matrix[i, j], load(samples, (b, j, 0, t)), load(samples, (b, j, 1, t))
                    rr, ii = rr + x * weight.real, ii + y * weight.imag
                    ri, ir = ri + y * weight.real, ir + x * weight.imag
                simd.store(out, (b, i, 0, t), rr - ii)
                simd.store(out, (b, i, 1, t), ri + ir)


@kernel
def second_moments(samples: np.ndarray) -> np.ndarray:
    """(view, d, d) the sum of y y^H over all samples of each view."""
    views, bursts, size, _, length = samples.shape
    moments = np.zeros((views, size, size), np.complex128)
    for view in range(views):
        own = samples[view]
        for i in range(size):
            for j in range(i + 1):
                xx = yy = yx = xy = simd.zeros_like(load(own, (0, 0, 0, 0)))
                for b in range(bursts):
                    for t in range(0, length, LANES):
                        xi, yi = load(own, (b, i, 0, t)), load(own, (b, i, 1, t))
                        xj, yj = load(own, (b, j, 0, t)), load(own, (b, j, 1, t))
                        xx, yy, yx, xy = xx + xi * xj, yy + yi * yj, yx + yi * xj, xy + xi * yj
                moments[view, i, j] = complex(simd.total(xx + yy), simd.total(yx - xy))
                moments[view, j, i] = moments[view, i, j].conjugate()
    return moments


@kernel
def energies(samples: np.ndarray) -> np.ndarray:
    """(burst, d) the energy along each dimension."""
    bursts, size, _, length = samples.shape
    found = np.zeros((bursts, size))
    for b in range(bursts):
        for i in range(size):
            sums = simd.zeros_like(load(samples, (0, 0, 0, 0)))
            for t in range(0, length, LANES):
                x, y = load(samples, (b, i, 0, t)), load(samples, (b, i, 1, t))
                sums += x * x + y * y
            found[b, i] = simd.total(sums)
    return found


@kernel
def match(series: np.ndarray, block: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
    """out (row, part, column) = `series` (row, part, time) times conj(`block`) (part, time, column).

    The block has BLOCK columns, and only the times start:stop count.
    """
    for row in range(0, len(series), 2):
        other = min(row + 1, len(series) - 1)
        re0 = im0 = re1 = im1 = simd.zeros_like(wide(out, (0, 0, 0)))
        for t in range(start, stop):
            w = wide(block, (0, t, 0))
            re0, im0 = re0 + w * item(series, (row, 0, t)), im0 + w * item(series, (row, 1, t))
            re1, im1 = re1 + w * item(series, (other, 0, t)), im1 + w * item(series, (other, 1, t))
        for t in range(start, stop if len(block) > 1 else start):
            w = wide(block, (1, t, 0))
            re0, im0 = re0 + w * item(series, (row, 1, t)), im0 - w * item(series, (row, 0, t))
            re1, im1 = re1 + w * item(series, (other, 1, t)), im1 - w * item(series, (other, 0, t))
        simd.store(out, (row, 0, 0), re0)
        simd.store(out, (row, 1, 0), im0)
        simd.store(out, (other, 0, 0), re1)
        simd.store(out, (other, 1, 0), im1)


@kernel
def side_by_side(values: np.ndarray, rays: np.ndarray, out: np.ndarray) -> None:
    """out (n, part, column) = the `rays`' rows of complex `values` (ray, n), one in each column."""
    for column in range(len(rays)):
        row = values[rays[column]]
        for i in range(len(row)):
            out[i, 0, column], out[i, 1, column] = row[i].real, row[i].imag


@kernel
def correlate(samples: np.ndarray, seen: np.ndarray, waveforms: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(ray, burst) Phi^H Y, where ray r's column of Phi is `seen[r]` (d,) times `waveforms[rows[r]]`."""
    bursts, size, _, length = samples.shape
    series, matched = samples.reshape(-1, 2, length), np.empty((len(rows), bursts), np.complex128)
    block, responses = (
        np.zeros((waveforms.shape[1], length, BLOCK), np.float32),
        np.zeros((size, 2, BLOCK), np.float32),
    )
    outputs, sums = np.empty((len(series), 2, BLOCK), np.float32), np.empty((2, BLOCK), np.float32)
    for first in range(0, len(rows), BLOCK):
        count = min(BLOCK, len(rows) - first)
        side_by_side(seen, np.arange(first, first + count), responses)
        for column in range(count):
            waveform = waveforms[rows[first + column]]
            for part in range(len(block)):
                for t in range(length):
                    block[part, t, column] = waveform[part, t]
        match(series, block, 0, length, outputs)
        for b in range(bursts):
            re = im = simd.zeros_like(wide(sums, (0, 0)))
            for i in range(size):
                u, v = wide(responses, (i, 0, 0)), wide(responses, (i, 1, 0))
                x, y = wide(outputs, (b * size + i, 0, 0)), wide(outputs, (b * size + i, 1, 0))
                re, im = re + u * x + v * y, im + u * y - v * x
            simd.store(sums, (0, 0), re)
            simd.store(sums, (1, 0), im)
            for column in range(count):
                matched[first + column, b] = complex(sums[0, column], sums[1, column])
    return matched


@kernel
def subtract(
    samples: np.ndarray, amplitudes: np.ndarray, seen: np.ndarray, waveforms: np.ndarray, rows: np.ndarray
) -> None:
    """Take Phi times `amplitudes` (ray, burst) from the samples, in place. Phi is as in `correlate`."""
    bursts, size, _, length = samples.shape
    rays = np.array([ray for ray in range(len(rows)) if amplitudes[ray].any()])
    columns = len(rays) + -len(rays) % LANES
    gains, responses = np.zeros((bursts, 2, columns), np.float32), np.zeros((size, 2, columns), np.float32)
    side_by_side(amplitudes, rays, gains)
    side_by_side(seen, rays, responses)
    weights = np.empty((bursts * size, 2, columns), np.float32)
    for b in range(bursts):
        for i in range(size):
            for c in range(0, columns, LANES):
                u, v = load(responses, (i, 0, c)), load(responses, (i, 1, c))
                x, y = load(gains, (b, 0, c)), load(gains, (b, 1, c))
                simd.store(weights, (b * size + i, 0, c), u * x - v * y)
                simd.store(weights, (b * size + i, 1, c), u * y + v * x)
    series, block = (
        samples.reshape(-1, 2, length),
        np.empty((waveforms.shape[1], len(rays), BLOCK), np.float32),
    )
    signal = np.empty((len(series), 2, BLOCK), np.float32)
    for t in range(0, length, BLOCK):
        for part in range(len(block)):
            for n in range(len(rays)):
                # `match` conjugates the block, so it gets the conjugate.
                simd.store(block, (part, n, 0), wide(waveforms, (rows[rays[n]], part, t)) * (1 - 2 * part))
        match(weights, block, 0, len(rays), signal)
        for row in range(len(series)):
            for part in range(2):
                simd.store(
                    series, (row, part, t), wide(series, (row, part, t)) - wide(signal, (row, part, 0))
                )
