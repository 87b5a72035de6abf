"""The numba kernels of `ray_covariance`. Points are (n, 3) in beamwidths, and rays ascend in their `row`."""

import numpy as np

from scattermap.blocks.dsp.numerics.compiled import kernel

# A ray's lags are made this many at a time, each from the one so many before.
STRIDE = 16


@kernel
def _lobe(point: np.ndarray, looks: np.ndarray, look: int) -> float:
    """The main lobe of a ray at `point`. `looks` (4, look) has their points, and 1 / the lobe's reach^2."""
    x, y, z = point[0] - looks[0, look], point[1] - looks[1, look], point[2] - looks[2, look]
    return max(1 - (x * x + y * y + z * z) * looks[3, look], 0.0) ** 2


@kernel
def spectra(
    points: np.ndarray, power: np.ndarray, row: np.ndarray, rows: int, looks: np.ndarray
) -> np.ndarray:
    """(row, look) the rays' power, each spread over its lobe."""
    found, lobe = np.zeros((rows, looks.shape[1]), np.float32), np.empty(looks.shape[1])
    for ray in range(len(row)):
        point, own, total = points[ray], found[row[ray]], 0.0
        for look in range(len(lobe)):
            lobe[look] = _lobe(point, looks, look)
            total += lobe[look]
        scale = power[ray] / max(total, 1e-9)
        for look in range(len(lobe)):
            own[look] += scale * lobe[look]
    return found


@kernel
def lobe_sums(points: np.ndarray, at: np.ndarray, row: np.ndarray, looks: np.ndarray) -> np.ndarray:
    """(ray,) its lobe, summed over the looks that the rays of its row are `at`. Rows need not ascend."""
    sums = np.zeros(len(row))
    for ray in range(len(row)):
        point = points[ray]
        for other in range(len(row)):
            if row[other] == row[ray]:
                sums[ray] += _lobe(point, looks, at[other])
    return sums


@kernel
def shares_outside(points: np.ndarray, power: np.ndarray, row: np.ndarray, reach: float) -> np.ndarray:
    """(ray,) of the power in its row within `reach` of it, the share that a beam toward it misses."""
    shares, first = np.empty(len(row)), 0
    for ray in range(len(row)):
        first = first if row[first] == row[ray] else ray
        inside, near, other = 0.0, 1e-300, first
        while other < len(row) and row[other] == row[ray]:
            square = 0.0
            for axis in range(3):
                square += (points[ray, axis] - points[other, axis]) ** 2
            if square <= reach**2:
                inside, near = inside + power[other] * np.sinc(np.sqrt(square)) ** 2, near + power[other]
            other += 1
        shares[ray] = 1 - inside / near
    return shares


@kernel
def line_lags(
    turns: np.ndarray, power: np.ndarray, blurred: np.ndarray, row: np.ndarray, taper: np.ndarray
) -> np.ndarray:
    """(row, n) the sum of power exp(j 2 pi turns n) / N, with the `blurred` share times `taper` (n,)."""
    antennas = len(taper)
    lags, waves = np.zeros((row[-1] + 1, antennas), np.complex128), np.empty(antennas, np.complex128)
    for ray in range(len(row)):
        step, wave, own = np.exp(2j * np.pi * turns[ray]), 1 + 0j, lags[row[ray]]
        for n in range(min(STRIDE, antennas)):
            waves[n], wave = wave, wave * step
        for n in range(STRIDE, antennas):
            waves[n] = waves[n - STRIDE] * wave
        wide = power[ray] * blurred[ray] / antennas
        sharp = power[ray] / antennas - wide
        for n in range(antennas):
            weight = sharp + wide * taper[n]
            own[n] += complex(weight * waves[n].real, weight * waves[n].imag)
    return lags
