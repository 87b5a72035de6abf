"""From rays to covariances, on any array.

    R = sum over rays of power u u^H

A ray fit stands a few sharp rays in for a cluster, at places that chance picks. So on a line, a share of each
ray is blurred by a Gaussian of s beamwidths, the more so the further its neighbours lie; a lone ray stays
sharp. That multiplies lag n by exp(-2 (pi s n / N)^2), a covariance matrix taper (Guerci, IEEE Trans. Signal
Processing 47, 1999). On panels the same blur takes six vectors for each ray and gave no more rate, so other
arrays go without.
"""

import numpy as np

from scattermap.blocks.dsp.array.geometry import Array, direction
from scattermap.blocks.dsp.link.covariance import CovarianceSet
from scattermap.blocks.dsp.numerics.labels import stack_by

# Rays of one delay within this distance belong to one cluster: out to the first sidelobe.
CLUSTER_BEAMWIDTHS = 1.5
# The rays of a cluster stand about a beamwidth apart, and Gaussians of this deviation fill the gaps.
BLUR_BEAMWIDTHS = 0.6
# The blurred share goes from 0 to 1 as the cluster's share outside the ray's beam goes through this range.
# Two equal rays a quarter of a beamwidth apart, which may stand for one ray between them, give 0.1.
BLUR_RAMP = (0.15, 0.5)


class Beamspace:
    """Directions as points whose distance is in beamwidths, and the covariances of rays from them."""

    def __init__(
        self, array: Array, azimuths_deg: np.ndarray, elevations_deg: np.ndarray, neighbours: np.ndarray
    ) -> None:
        """The arguments after `array` are the look directions, as `System` has them."""
        self._array = array
        centred = array.positions - array.positions.mean(axis=0)
        # A uniform aperture of length L has the variance L^2 / 12, and a beamwidth of 1 / L.
        variances, axes = np.linalg.eigh(centred.T @ centred / array.antennas)
        self._scale = axes * np.sqrt(12 * variances.clip(0))
        self._looks = self.points(azimuths_deg, elevations_deg)
        steps = np.sum((self._looks[neighbours] - self._looks[:, None]) ** 2, axis=2) * (neighbours >= 0)
        # A lobe must reach the nearest look direction, however coarse their grid is.
        self._reach_squared = np.maximum(steps.max(axis=1, initial=0), 1)

    def points(self, azimuths_deg: np.ndarray, elevations_deg: np.ndarray) -> np.ndarray:
        """(direction, 3)."""
        towards = direction(azimuths_deg, elevations_deg)
        if self._array.is_measured:
            return towards / np.deg2rad(np.array(self._array.beamwidth_deg)[[0, 0, 1]])
        return towards @ self._scale

    def lobes(self, points: np.ndarray, looks: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """(point, look) the main lobe of a ray at each point, 1 at its peak."""
        centres, reach = self._looks[looks], self._reach_squared[looks]
        # 1 - |p - c|^2 / reach^2, as one product.
        left = np.column_stack([points, np.sum(points**2, axis=1), np.ones(len(points))])
        right = np.vstack([2 * centres.T, -np.ones(len(centres)), reach - np.sum(centres**2, axis=1)]) / reach
        lobes = (left @ right).astype(np.float32)
        np.maximum(lobes, 0, out=lobes)
        return np.square(lobes, out=lobes)

    def _blurred_shares(self, points: np.ndarray, power: np.ndarray, row: np.ndarray) -> np.ndarray:
        """(ray,) for rays in ascending order of their `row`, a user's delay."""
        first, stop = np.searchsorted(row, row), np.searchsorted(row, row, "right")
        ray = np.repeat(np.arange(len(row)), stop - first)
        other = np.arange(len(ray)) - np.searchsorted(ray, ray) + first[ray]
        apart = np.linalg.norm(points[ray] - points[other], axis=1)
        near = power[other] * (apart <= CLUSTER_BEAMWIDTHS)
        inside = np.bincount(ray, near * np.sinc(apart) ** 2) / np.bincount(ray, near).clip(1e-300)
        return np.interp(1 - inside, BLUR_RAMP, (0, 1))

    def covariances(
        self, responses: np.ndarray, power: np.ndarray, row: np.ndarray, points: np.ndarray | None
    ) -> CovarianceSet:
        """R of each row, for rays with unit-norm `responses` (ray, antenna), in ascending order of `row`.

        Without their `points`, no ray is blurred.
        """
        rows, antennas = row[-1] + 1, self._array.antennas
        if not self._array.is_line:
            vectors = (responses * np.sqrt(power)[:, None]).astype(np.complex64)
            return CovarianceSet(np.zeros((rows, antennas), complex), vectors, row)
        blurred = np.zeros(len(row)) if points is None else self._blurred_shares(points, power, row)
        parts = stack_by(row, power[:, None] * np.column_stack([1 - blurred, blurred]), rows)
        lags = parts.swapaxes(1, 2) @ stack_by(row, responses * responses[:, :1].conj(), rows).view(float)
        sharp, wide = lags.view(complex).swapaxes(0, 1)
        taper = np.exp(-2 * (np.pi * BLUR_BEAMWIDTHS * np.arange(antennas) / antennas) ** 2)
        return CovarianceSet.of(sharp + wide * taper)
