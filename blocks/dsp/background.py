"""What the rays leave unexplained in each view: noise, leakage, and interference that is white in time."""

import numpy as np

# Rays can take nearly all of a view's samples along an axis; what little is left says nothing sure.
LEAST_KEPT = 0.02


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def covariance(bursts: np.ndarray) -> np.ndarray:
    """(view, burst, d, time) to the sample covariance (view, d, d)."""
    views, count, size, length = bursts.shape
    series = bursts.swapaxes(1, 2).astype(np.complex128, order="C").reshape(views, size, -1)
    return series @ adjoint(series) / (count * length)


def unbiased(residual: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The `covariance` of a residual that keeps only `kept` (view, d, d) of a white background."""
    values, axes = np.linalg.eigh(kept)
    restore = (axes / np.sqrt(np.maximum(values, LEAST_KEPT))[:, None, :]) @ adjoint(axes)
    return restore @ covariance(residual) @ restore


def excess(expected: np.ndarray, measured: np.ndarray, samples: int) -> np.ndarray:
    """(view, d, d) what `measured` has above `expected`, along the axes where chance cannot explain it.

    On noise alone it is zero, so a threshold loses nothing to the estimate.
    """
    root = np.linalg.cholesky(expected)
    whiten = np.linalg.inv(root)
    values, axes = np.linalg.eigh(whiten @ measured @ adjoint(whiten))
    # The Marchenko-Pastur edge, with room for the largest eigenvalue's scatter.
    edge = (1 + (np.sqrt(expected.shape[1]) + 0.7) / np.sqrt(samples)) ** 2
    factor = root @ (axes * np.sqrt(np.where(values > edge, values - 1, 0))[:, None, :])
    return factor @ adjoint(factor)


def noise_floor(levels: np.ndarray, samples: int) -> float:
    """The mean of those `levels` that hold noise alone, each being a mean of `samples` powers."""
    floor = np.sort(levels)[len(levels) // 8]
    for _ in range(6):
        floor = levels[levels <= floor * (1 + 3 / np.sqrt(samples))].mean()
    return float(floor)
