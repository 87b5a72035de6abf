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
from scattermap.blocks.dsp.link import ray_covariance_kernels as kernels
from scattermap.blocks.dsp.link.covariance import CovarianceSet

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
        looks = self.points(azimuths_deg, elevations_deg)
        steps = np.sum((looks[neighbours] - looks[:, None]) ** 2, axis=2) * (neighbours >= 0)
        # A lobe must reach the nearest look direction, however coarse their grid is.
        self._looks = np.vstack([looks.T, 1 / np.maximum(steps.max(axis=1, initial=0), 1)]).copy()
        self._taper = np.exp(-2 * (np.pi * BLUR_BEAMWIDTHS * np.arange(array.antennas) / array.antennas) ** 2)

    def points(self, azimuths_deg: np.ndarray, elevations_deg: np.ndarray) -> np.ndarray:
        """(direction, 3)."""
        towards = direction(azimuths_deg, elevations_deg)
        if self._array.is_measured:
            return towards / np.deg2rad(np.array(self._array.beamwidth_deg)[[0, 0, 1]])
        return towards @ self._scale

    def spectra(self, points: np.ndarray, power: np.ndarray, row: np.ndarray, rows: int) -> np.ndarray:
        """(row, look) the power of each row's rays, each spread over its main lobe."""
        return kernels.spectra(points, power, row, rows, self._looks)

    def lobe_sums(self, points: np.ndarray, looks: np.ndarray, row: np.ndarray) -> np.ndarray:
        """(ray,) its main lobe, 1 at the peak, summed over the `looks` (ray,) of its row's rays."""
        return kernels.lobe_sums(points, np.ascontiguousarray(looks), row, self._looks)

    def on_a_line(
        self, cosines: np.ndarray, power: np.ndarray, row: np.ndarray, points: np.ndarray | None
    ) -> CovarianceSet:
        """R of each row, for rays in ascending order of `row`, at these `cosines` to the line.

        Without their `points`, no ray is blurred.
        """
        blurred = np.zeros(len(row))
        if points is not None:
            blurred = np.interp(
                kernels.shares_outside(points, power, row, CLUSTER_BEAMWIDTHS), BLUR_RAMP, (0, 1)
            )
        return CovarianceSet.of(
            kernels.line_lags(cosines * self._array.spacing, power, blurred, row, self._taper)
        )

    def on_any_array(self, responses: np.ndarray, power: np.ndarray, row: np.ndarray) -> CovarianceSet:
        """The same, for rays with unit-norm `responses` (ray, antenna)."""
        vectors = (responses * np.sqrt(power)[:, None]).astype(np.complex64)
        return CovarianceSet(np.zeros((row[-1] + 1, self._array.antennas), complex), vectors, row)
