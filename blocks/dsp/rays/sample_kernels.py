"""The numba kernels that visit every sample of a view.

Samples are planar: float32 (burst, dimension, part, time), where part 0 is real and part 1 imaginary, and time is
padded with zeros to whole vectors. A waveform is (part, time), and a real one has only part 0.
"""

import numpy as np
from numba import njit

from scattermap.blocks.dsp.numerics import simd

kernel = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")

# The float32 values in the widest registers, AVX-512's.
LANES = 16
load = simd.loader(LANES)


def planar(values: np.ndarray, lanes: int = LANES) -> np.ndarray:
    """Complex (..., time) as (..., part, padded time)."""
    length = values.shape[-1]
    parts = np.zeros((*values.shape[:-1], 2, length + -length % lanes), np.float32)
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
    """(d, d) the sum of y y^H over all samples."""
    bursts, size, _, length = samples.shape
    moments = np.zeros((size, size), np.complex128)
    for i in range(size):
        for j in range(i + 1):
            xx = yy = yx = xy = simd.zeros_like(load(samples, (0, 0, 0, 0)))
            for b in range(bursts):
                for t in range(0, length, LANES):
                    xi, yi = load(samples, (b, i, 0, t)), load(samples, (b, i, 1, t))
                    xj, yj = load(samples, (b, j, 0, t)), load(samples, (b, j, 1, t))
                    xx, yy, yx, xy = xx + xi * xj, yy + yi * yj, yx + yi * xj, xy + xi * yj
            moments[i, j] = complex(simd.total(xx + yy), simd.total(yx - xy))
            moments[j, i] = moments[i, j].conjugate()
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
def _signature(response: np.ndarray, waveform: np.ndarray, out: np.ndarray) -> None:
    """out (d, part, time) = `response` (d,) times `waveform`."""
    for t in range(0, waveform.shape[1], LANES):
        x = load(waveform, (0, t))
        y = load(waveform, (1, t)) if len(waveform) > 1 else simd.zeros_like(x)
        for i in range(len(response)):
            simd.store(out, (i, 0, t), x * response[i].real - y * response[i].imag)
            simd.store(out, (i, 1, t), y * response[i].real + x * response[i].imag)


@kernel
def correlate(samples: np.ndarray, seen: np.ndarray, waveforms: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(ray, burst) Phi^H Y, where ray r's column of Phi is `seen[r]` (d,) times `waveforms[rows[r]]`."""
    bursts, size, _, length = samples.shape
    matched, column = np.empty((len(rows), bursts), np.complex128), np.empty(samples.shape[1:], np.float32)
    for ray in range(len(rows)):
        _signature(seen[ray], waveforms[rows[ray]], column)
        for b in range(bursts):
            ux = vy = uy = vx = simd.zeros_like(load(column, (0, 0, 0)))
            for t in range(0, length, LANES):
                for i in range(size):
                    u, v = load(column, (i, 0, t)), load(column, (i, 1, t))
                    x, y = load(samples, (b, i, 0, t)), load(samples, (b, i, 1, t))
                    ux, vy, uy, vx = ux + u * x, vy + v * y, uy + u * y, vx + v * x
            matched[ray, b] = complex(simd.total(ux + vy), simd.total(uy - vx))
    return matched


@kernel
def subtract(
    samples: np.ndarray, amplitudes: np.ndarray, seen: np.ndarray, waveforms: np.ndarray, rows: np.ndarray
) -> None:
    """Take Phi times `amplitudes` (ray, burst) from the samples, in place. Phi is as in `correlate`."""
    bursts, size, _, length = samples.shape
    column = np.empty(samples.shape[1:], np.float32)
    for ray in range(len(rows)):
        if amplitudes[ray, 0] == 0 and not amplitudes[ray].any():
            continue
        _signature(seen[ray], waveforms[rows[ray]], column)
        for b in range(bursts):
            re, im = np.float32(amplitudes[ray, b].real), np.float32(amplitudes[ray, b].imag)
            for i in range(size):
                for t in range(0, length, LANES):
                    u, v = load(column, (i, 0, t)), load(column, (i, 1, t))
                    simd.store(samples, (b, i, 0, t), load(samples, (b, i, 0, t)) - u * re + v * im)
                    simd.store(samples, (b, i, 1, t), load(samples, (b, i, 1, t)) - v * re - u * im)
