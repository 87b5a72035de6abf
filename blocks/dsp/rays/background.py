"""What the rays leave unexplained in each view: noise, leakage, and interference that is white in time.

The background is the noise and the leakage, plus the sample covariance's excess along those axes only where
chance cannot explain it. With n samples in d dimensions, chance gives eigenvalues up to (1 + sqrt(d / n))^2
(Marchenko and Pastur, 1967; Johnstone, Annals of Statistics 29, 2001).
"""

from enum import Enum
from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.numerics.compiled import factor, kernel
from scattermap.blocks.dsp.rays.sample_kernels import second_moments
from scattermap.blocks.dsp.rays.views import Views

# The least noise power, against the strongest dimension: about twice float32's resolution.
DYNAMIC_RANGE = 2e-7
# Rays can take nearly all of a view's samples along an axis. What is left is magnified by 17 dB at most.
LEAST_KEPT = 0.02
# The root of the largest eigenvalue scatters by a fraction of 1 / sqrt(n). With 8 dimensions it passed the
# edge by this much in 1 of 12,000 views of noise.
EDGE_MARGIN = 0.7
# The noise's axes are those within this many standard deviations of their mean. The search for that mean
# starts an eighth of the way up the sorted levels, so it works while paths fill the other seven eighths.
NOISE_DEVIATIONS, NOISE_START = 3.0, 8
# With T samples in a burst, a ray is at most T times as strong as a background that holds it. Below this many
# the two cannot be told apart, so the background is taken to be white in space too. So it is if a
# covariance has fewer than the 2 d samples that estimate it to 3 dB (Reed, Mallett and Brennan, 1974).
FEWEST_SAMPLES = 4
# What a ray misses of a path 1/8 beamwidth away.
LOADING = 0.05
# A path that is x times the noise in the background loses (1 + x)^2 to its own null: 10 dB from here on.
HIDING_EXCESS = 2.0


class Shape(Enum):
    """How the excess is spread in space. A path in the background is nulled by it, and so hidden."""

    MEASURED = "as it is, which nulls interference best"
    LOADED = "with diagonal loading, so that a ray on the grid fits a path beside it"
    SMOOTHED = "over plane waves, so that several rays fit a path that is none, as on an uncalibrated array"


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def covariance(samples: np.ndarray, length: int) -> np.ndarray:
    """Planar (view, burst, d, part, time), of `length` without padding, to covariances (view, d, d)."""
    return second_moments(samples) / (samples.shape[1] * length)


def unbiased(measured: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The covariance of a white background, from that of a residual that keeps `kept` (view, d, d) of it."""
    values, axes = np.linalg.eigh(kept)
    restore = (axes / np.sqrt(np.maximum(values, LEAST_KEPT))[:, None, :]) @ adjoint(axes)
    return restore @ measured @ restore


class Root(NamedTuple):
    root: np.ndarray
    """(view, d, d) a square root of the background's covariance."""
    whiten: np.ndarray
    """Its inverse."""
    is_shaped: bool
    """The excess is so strong that its `Shape` matters."""


class Background(NamedTuple):
    measured: np.ndarray
    """(view, d, d) a sample covariance."""
    bursts: int
    length: int
    """It is the mean over so many bursts of this length."""
    noise: float

    @classmethod
    def of(
        cls, measured: np.ndarray, bursts: int, length: int, live: np.ndarray, noise: float | None
    ) -> Self:
        """Without a given `noise` power, it is the mean of the `live` (view, d) axes that hold no more."""
        if noise is None:
            noise = _noise_power(measured, bursts * length, live)
        return cls(measured, bursts, length, max(noise, DYNAMIC_RANGE))

    @property
    def log_determinant(self) -> float:
        """Over all views. The fit's likelihood rises as it falls."""
        root = factor(self.measured + DYNAMIC_RANGE * np.eye(self.measured.shape[1]))[0]
        return 2 * float(np.log(np.diagonal(root, axis1=1, axis2=2).real).sum())

    def root(self, leakage: np.ndarray, shape: Shape, views: Views) -> Root:
        """With the `leakage` (view, d, d)."""
        identity = np.eye(leakage.shape[1])
        expected = leakage + self.noise * identity
        root, whiten, _ = factor(expected)
        relative, samples = whiten @ self.measured @ adjoint(whiten), self.bursts * self.length
        if self.length < FEWEST_SAMPLES or samples < 2 * len(identity):
            level = np.einsum("vii->v", relative).real / len(identity)
            level = np.where(level > 1 + NOISE_DEVIATIONS / np.sqrt(samples * len(identity)), level, 1)
            return Root(root * level[:, None, None] ** 0.5, whiten / level[:, None, None] ** 0.5, False)
        edge = (1 + (np.sqrt(len(identity)) + EDGE_MARGIN) / np.sqrt(samples)) ** 2
        above = np.flatnonzero(~factor(edge * identity - relative)[2])
        if not len(above):
            return Root(root, whiten, False)
        values, axes = np.linalg.eigh(relative[above])
        spread = root[above] @ (axes * np.sqrt(np.where(values > edge, values - 1, 0))[:, None, :])
        excess = spread @ adjoint(spread)
        strength = np.linalg.norm(excess, axis=(1, 2), keepdims=True)
        if shape is Shape.LOADED:
            excess += LOADING * strength * identity
        elif shape is Shape.SMOOTHED:
            excess = _smoothed(excess, views.response[above], views.near[above])
        root[above], whiten[above], _ = factor(expected[above] + excess)
        return Root(root, whiten, bool(strength.max() > HIDING_EXCESS * self.noise))


def _smoothed(excess: np.ndarray, responses: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The covariance of the `excess`'s Bartlett spectrum, so strong that the excess itself shows as no ray.

    responses: (view, direction, polarization, d). near: (view, direction) where the view looks for rays.
    """
    views, _, polarizations, size = responses.shape
    rows = responses.reshape(views, -1, size)
    scale = np.einsum("vii->v", excess).real[:, None, None]
    unit = (excess / scale).astype(np.complex64).swapaxes(1, 2)

    def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.einsum("vgi,vgi->vg", left.view(np.float32), right.view(np.float32)).clip(1e-30)

    spectrum = inner(rows, rows @ unit) / inner(rows, rows)
    smooth = ((rows * spectrum[:, :, None]).swapaxes(1, 2) @ rows.conj()).astype(complex)
    smooth = smooth / np.einsum("vii->v", smooth).real.clip(1e-30)[:, None, None] + LOADING / size * np.eye(
        size
    )
    filters = rows @ np.linalg.inv(smooth).astype(np.complex64).swapaxes(1, 2)
    shown = inner(filters, filters @ unit) / inner(filters, rows) * near.repeat(polarizations, axis=1)
    return smooth * scale * shown.max(axis=1)[:, None, None]


def _noise_power(measured: np.ndarray, samples: int, live: np.ndarray) -> float:
    levels = np.sort(np.diagonal(measured, axis1=1, axis2=2).real[live].clip(0))
    noise = _lowest_mean(levels, 1 + NOISE_DEVIATIONS / samples**0.5)
    # One signal can fill all of a view's axes. It then shows in most views, by an eigenvalue 3 dB below the
    # lower edge.
    identity = np.eye(measured.shape[1])
    scatter = (np.sqrt(len(identity)) + EDGE_MARGIN) / np.sqrt(samples)
    completed = measured + noise * identity * ~live[:, None]
    if scatter >= 1 or factor(completed - noise * (1 - scatter) ** 2 / 2 * identity)[2].mean() > 1 / 2:
        return noise
    return _lowest_mean(np.sort(np.linalg.eigvalsh(completed).clip(0), axis=None), (1 + scatter) ** 2)


@kernel
def _lowest_mean(levels: np.ndarray, spread: float) -> float:
    """The mean of the sorted `levels` that are within `spread` times that mean."""
    count = len(levels) // NOISE_START + 1
    mean, total = levels[count - 1], levels[:count].sum()
    while True:
        before = count
        while count < len(levels) and levels[count] <= mean * spread:
            total, count = total + levels[count], count + 1
        mean = total / count
        if count == before:
            return mean
