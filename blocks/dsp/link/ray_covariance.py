"""From rays to covariances, on any array.

    R = sum over rays of power ((1 - b) u u^H + b (u u^H) o T),   T[m, n] = exp(-2 (pi s |q_m - q_n|)^2)

A ray fit stands a few sharp rays in for a cluster, at places that chance picks. So a share b of each ray is
blurred by a Gaussian of s beamwidths, which is the covariance matrix taper T (Guerci, IEEE Trans. Signal
Processing 47, 1999) for antennas at q, in units of the array's length. b grows with how far the ray's
neighbours lie from it: a line of sight stays sharp.
"""

import numpy as np

from scattermap.blocks.dsp.array.geometry import Array, direction
from scattermap.blocks.dsp.link.covariance import CovarianceSet
from scattermap.blocks.dsp.numerics.labels import stack_by

# Rays of one delay within this distance belong to one cluster: out to the first sidelobe.
CLUSTER_BEAMWIDTHS = 1.5
# The rays of a cluster stand about a beamwidth apart, and Gaussians of this deviation fill the gaps.
BLUR_BEAMWIDTHS = 0.6
# b rises from 0 to 1 as the neighbours' power outside the ray's own beam goes through this range. Two equal
# rays a quarter of a beamwidth apart, which may stand for one ray between them, give 0.1.
BLUR_RAMP = (0.15, 0.5)
# The taper's leading eigenvectors are used until they hold this share of it: 2 on a line, 4 on a panel.
TAPER_SHARE = 0.8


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
        lengths = np.sqrt(12 * variances.clip(0))
        self._scale = axes * lengths
        self._taper = _taper_factors(centred @ axes / np.maximum(lengths, 1)) if not array.is_line else None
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

    def blurred_shares(self, points: np.ndarray, power: np.ndarray, row: np.ndarray) -> np.ndarray:
        """(ray,) b, for rays in ascending order of their `row`, a user's delay."""
        first, stop = np.searchsorted(row, row), np.searchsorted(row, row, "right")
        ray = np.repeat(np.arange(len(row)), stop - first)
        other = np.arange(len(ray)) - np.searchsorted(ray, ray) + first[ray]
        apart = np.linalg.norm(points[ray] - points[other], axis=1)
        near = power[other] * (apart <= CLUSTER_BEAMWIDTHS)
        inside = np.bincount(ray, near * np.sinc(apart) ** 2) / np.bincount(ray, near).clip(1e-300)
        return np.interp(1 - inside, BLUR_RAMP, (0, 1))

    def covariances(
        self, responses: np.ndarray, power: np.ndarray, blurred: np.ndarray, row: np.ndarray, rows: int
    ) -> CovarianceSet:
        """R of each row, for rays with unit-norm `responses` (ray, antenna), in ascending order of `row`."""
        antennas = self._array.antennas
        parts = power[:, None] * np.column_stack([1 - blurred, blurred])
        if self._taper is None:
            columns = responses * responses[:, :1].conj()
            sharp, wide = (stack_by(row, parts, rows).swapaxes(1, 2) @ stack_by(row, columns, rows)).swapaxes(
                0, 1
            )
            return CovarianceSet.of(sharp + wide * _taper((np.arange(antennas) / antennas) ** 2))
        shapes = np.vstack([np.ones(antennas), self._taper], dtype=np.float32)
        ray, shape = np.nonzero(parts[:, np.minimum(np.arange(len(shapes)), 1)])
        scales = np.sqrt(parts[ray, np.minimum(shape, 1)]).astype(np.float32)
        vectors = responses.astype(np.complex64)[ray] * (shapes[shape] * scales[:, None])
        return CovarianceSet(np.zeros((rows, antennas), complex), vectors, row[ray])


def _taper(squared_distance: np.ndarray) -> np.ndarray:
    return np.exp(-2 * (np.pi * BLUR_BEAMWIDTHS) ** 2 * squared_distance)


def _taper_factors(places: np.ndarray) -> np.ndarray:
    """(factor, antenna) t with sum t t^T nearly T, and 1 on its diagonal, for `places` q (antenna, 3)."""
    # Nystrom's method: T is smooth, so a sample of its columns spans it.
    sample = places[np.random.default_rng(0).permutation(len(places))[:256]]
    values, axes = np.linalg.eigh(_taper(np.sum((sample[:, None] - sample) ** 2, axis=2)))
    count = 1 + np.searchsorted(values[::-1].cumsum(), TAPER_SHARE * values.sum())
    columns = _taper(np.sum((sample[:, None] - places) ** 2, axis=2))
    factors = (axes[:, -count:] / np.sqrt(values[-count:])).T @ columns
    return factors / np.linalg.norm(factors, axis=0).clip(1e-150)
