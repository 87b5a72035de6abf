"""What the rays leave unexplained in each view: noise, leakage, and interference that is white in time."""

from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.rays.sample_kernels import second_moments

# The least noise power, against the strongest chain. The fit's arithmetic holds no more.
DYNAMIC_RANGE = 2e-7
# Rays can take nearly all of a view's samples along an axis; what little is left says nothing sure.
LEAST_KEPT = 0.02


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def covariance(samples: np.ndarray, length: int) -> np.ndarray:
    """Planar (view, burst, d, part, time), of `length` without the padding, to the sample covariance (view, d, d)."""
    return np.array([second_moments(each) for each in samples]) / (samples.shape[1] * length)


def unbiased(measured: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The covariance of a white background, from that of a residual that keeps only `kept` (view, d, d) of it."""
    values, axes = np.linalg.eigh(kept)
    restore = (axes / np.sqrt(np.maximum(values, LEAST_KEPT))[:, None, :]) @ adjoint(axes)
    return restore @ measured @ restore


class Background(NamedTuple):
    measured: np.ndarray
    """(view, d, d) a sample covariance."""
    samples: int
    """How many it is the mean of."""
    noise: float

    @classmethod
    def of(cls, measured: np.ndarray, samples: int, live: np.ndarray, noise: float | None) -> Self:
        """Without a given `noise` power, it is the mean of the `live` (view, d) axes that hold no more."""
        if noise is None:
            levels = np.sort(np.diagonal(measured, axis1=1, axis2=2).real[live].clip(0))
            noise = float(levels[len(levels) // 8])
            for _ in range(6):
                noise = float(levels[levels <= noise * (1 + 3 / samples**0.5)].mean())
        return cls(measured, samples, max(noise, DYNAMIC_RANGE))

    def root(self, leakage: np.ndarray, loading: float) -> tuple[np.ndarray, bool]:
        """A square root of the covariance, and whether the loading in it outweighs the noise.

        It is the noise and the `leakage` (view, d, d), plus what was measured above those along the axes
        where chance cannot explain it. So on noise alone a threshold loses nothing to the estimate.
        `loading` spreads that share of the excess over all axes.
        """
        identity = np.eye(leakage.shape[1])
        expected = leakage + self.noise * identity
        root = np.linalg.cholesky(expected)
        whiten = np.linalg.inv(root)
        values, axes = np.linalg.eigh(whiten @ self.measured @ adjoint(whiten))
        # The Marchenko-Pastur edge, with room for the largest eigenvalue's scatter.
        edge = (1 + (np.sqrt(len(identity)) + 0.7) / np.sqrt(self.samples)) ** 2
        factor = root @ (axes * np.sqrt(np.where(values > edge, values - 1, 0))[:, None, :])
        excess = factor @ adjoint(factor)
        load = loading * np.linalg.norm(excess, axis=(1, 2), keepdims=True)
        return np.linalg.cholesky(expected + excess + load * identity), bool(load.max() > self.noise)
