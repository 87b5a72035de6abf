"""The matched filter for every (direction, user, delay), on what the rays leave of the bursts."""

from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.rays.cell_kernels import LANES, outer_products
from scattermap.blocks.dsp.rays.views import Views


class Scanned(NamedTuple):
    ratio: np.ndarray
    """(direction, user, delay) the filter's output power over its mean on the background alone."""
    sensitivity: np.ndarray
    """(direction,) what a ray of unit power and unit waveform energy would add to the ratio."""
    looks: np.ndarray
    """(direction,) the independent values that the ratio is the mean of."""
    crowding: np.ndarray
    """(direction,) the background over the noise power."""
    kept: np.ndarray
    """(direction,) the share of the background that the rays left in the residual, on average."""


class ResidualScan:
    """Sums |u^H R x|^2 over the bursts R of every view that is scanned for the direction u."""

    def __init__(self, views: Views, waveforms: np.ndarray) -> None:
        """waveforms: (user, delay, time)."""
        scanned = views.scanned
        self._shape = scanned.shape[1], *waveforms.shape[:2]
        self._view, self._direction = np.nonzero(scanned)
        self._runs = np.split(np.arange(len(self._view)), scanned.sum(axis=1).cumsum()[:-1])
        self._responses = views.response[self._view, self._direction]
        self._coverage = self._by_direction(views.coverage[scanned])
        flat = waveforms.reshape(-1, waveforms.shape[2])
        flat = flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-300)
        # Real pilots need half the products.
        self._is_real = not np.iscomplexobj(flat)
        parts = (flat if self._is_real else np.hstack([flat.real, flat.imag])).T.astype(np.float32)
        self._waveforms = np.ascontiguousarray(np.pad(parts, ((0, 0), (0, -len(flat) % LANES))))

    def __call__(self, residual: np.ndarray, whiten: np.ndarray, kept: np.ndarray, noise: float) -> Scanned:
        """residual: (view, burst, d, time) after `whiten` (view, d, d), with expected covariance `kept`."""
        _, bursts, size, _ = residual.shape
        seen = (whiten[self._view] @ self._responses[:, :, None])[:, :, 0]
        pairs = seen[:, :, None] * seen.conj()[:, None, :]
        expected = np.einsum("nij,nji->n", pairs, kept[self._view]).real.clip(0)
        mean, squares = self._by_direction(expected), self._by_direction(expected**2)
        forms = np.where(np.tri(size, dtype=bool), pairs.real, pairs.imag) * (2 - np.eye(size))
        forms = (forms.reshape(len(seen), -1) / (bursts * mean[self._direction, None])).astype(np.float32)

        columns = self._waveforms.shape[1]
        ratio = np.zeros((self._shape[0], self._shape[1] * self._shape[2]), np.float32)
        matched = np.empty((2, bursts, size, columns), np.float32)
        products = np.empty((size * size, columns), np.float32)
        for parts, run in zip(self._real_form(residual), self._runs, strict=True):
            np.matmul(parts.reshape(2 * bursts * size, -1), self._waveforms, out=matched.reshape(-1, columns))
            outer_products(matched, products)
            ratio[self._direction[run]] += forms[run] @ products[:, : ratio.shape[1]]
        whole = self._by_direction(np.sum(np.abs(seen) ** 2, axis=1))
        crowding = self._coverage / (noise * whole)
        looks = bursts * np.maximum(mean**2 / squares, 1)
        return Scanned(ratio.reshape(self._shape), squares / mean, looks, crowding, mean / whole)

    def _by_direction(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._direction, values, self._shape[0]).clip(1e-20)

    def _real_form(self, samples: np.ndarray) -> np.ndarray:
        """(view, 2, burst, d, time or 2 time): times the waveforms, the real and imaginary outputs."""
        re, im = samples.real, samples.imag
        if not self._is_real:
            re, im = np.concatenate([re, im], axis=-1), np.concatenate([im, -re], axis=-1)
        return np.stack([re, im], axis=1)
