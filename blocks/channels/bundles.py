"""A scenario's paths as bundles of rays.

A path's covariance is the integral of G(d) A(d)^T C A(d)^* over its uniform spread, where A is the array's
response and C the covariance of the wave's polarisation. Gauss-Legendre nodes in azimuth and elevation, times
the eigenvectors of C, turn that into a sum over rays with independent gains.
"""

import numpy as np

from scattermap.blocks.channels import propagation
from scattermap.blocks.channels.scenario import ScenarioPath, ScenarioUser
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.system import MAX_FRAME_VALUES
from scattermap.blocks.dsp.array.geometry import Array


class Bundles:
    """Each table is (path, ray). The last ray is the line of sight, and the others are scattered."""

    def __init__(self, array: Array, users: list[ScenarioUser], name: str) -> None:
        paths = [path for user in users for path in user.paths]
        slants = [
            u.slant_deg if path.slant_deg is None else path.slant_deg for u in users for path in u.paths
        ]
        self.array = array
        self.spread_deg = np.array([path.spread_deg for path in paths])
        self.elevation_deg = np.array([path.elevation_deg for path in paths])
        self.elevation_spread_deg = np.array([path.elevation_spread_deg for path in paths])

        widest = self.spread_deg.max(initial=0)
        counts = _ray_count(array, widest), _ray_count(array, self.elevation_spread_deg.max(initial=0))
        rays = counts[0] * counts[1] * array.polarizations
        if rays > propagation.MAX_RAYS or len(paths) * rays * array.antennas > MAX_FRAME_VALUES:
            raise InputError(
                f"{name}: {len(paths)} paths up to {widest:g} degrees wide at {array.antennas} "
                f"antennas are past the limit of {propagation.MAX_RAYS} rays in a path, "
                f"or {MAX_FRAME_VALUES:,} for paths x rays x antennas"
            )
        (across, across_shares), (up, up_shares) = map(propagation.spread_rays, counts)
        column, row, mode = np.indices((*counts, array.polarizations)).reshape(3, -1)
        self.azimuth_offset_deg = self.spread_deg[:, None] * np.append(across[column], 0)
        self.elevation_offset_deg = self.elevation_spread_deg[:, None] * np.append(up[row], 0)

        k_factor = np.array([0 if p.k_factor_db is None else 10 ** (p.k_factor_db / 10) for p in paths])[
            :, None
        ]
        shares = np.tile(across_shares[column] * up_shares[row], (len(paths), 1))
        self.share = np.hstack([shares, k_factor]) / (1 + k_factor)
        mixes = np.array([_mixes(array, *each) for each in zip(paths, slants, strict=True)])
        shape = len(paths), array.polarizations + 1, array.polarizations
        self.mix = mixes.reshape(shape)[:, np.append(mode, -1)]
        """(path, ray, polarization) each ray's mix of the rows of the array's response."""
        self.is_plain = array.element == "isotropic" and not array.is_measured and bool(np.all(self.mix == 1))
        """Every ray is received in full."""

    def directions(self, azimuth_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rays' azimuths and elevations, for paths at `azimuth_deg` (path,)."""
        return azimuth_deg[:, None] + self.azimuth_offset_deg, self.elevation_deg[
            :, None
        ] + self.elevation_offset_deg

    def powers(self, azimuth_deg: np.ndarray) -> np.ndarray:
        """What the array receives of each ray, of paths that arrive with unit power."""
        if self.is_plain:
            return self.share
        return self.share * self.array.gain(*self.directions(azimuth_deg)) * np.sum(self.mix**2, axis=2)

    def responses(self, azimuth_deg: np.ndarray) -> np.ndarray:
        """(path, ray, antenna) of unit norm."""
        if self.array.polarizations == 1:
            return self.array.steering(*self.directions(azimuth_deg))
        mix = self.mix / np.maximum(np.linalg.norm(self.mix, axis=2, keepdims=True), np.finfo(float).tiny)
        return self.array.phases(*self.directions(azimuth_deg)) * (mix @ self.array.port_weights)


def _ray_count(array: Array, spread_deg: float) -> int:
    if array.spacing is not None:
        return propagation.ray_count(spread_deg, array.antennas, array.spacing)
    if array.is_measured:
        # Twice the uniform aperture of its beamwidth, since the elements may lie anywhere.
        return propagation.ray_count(spread_deg, 2, 2 / np.deg2rad(min(array.beamwidth_deg)))
    return propagation.ray_count(spread_deg, 2, float(np.linalg.norm(np.ptp(array.positions, axis=0))))


def _mixes(array: Array, path: ScenarioPath, slant_deg: float | None) -> np.ndarray:
    """(polarization + 1, polarization) the independent parts of the scattered wave, and the direct one.

    Without a slant, the line of sight matches the first row, and scattering fills all rows alike.
    """
    count = array.polarizations
    if slant_deg is None:
        return np.vstack([np.eye(count) / count, np.eye(1, count) / np.sqrt(count)])
    along, across = array.polarized(np.array([slant_deg, slant_deg + 90]))
    crossed = 1 / (1 + 10 ** (path.xpr_db / 10))
    powers, axes = np.linalg.eigh((1 - crossed) * np.outer(along, along) + crossed * np.outer(across, across))
    return np.vstack([(axes * np.sqrt(np.maximum(powers, 0))).T, along])
