"""A line's search beams: analog ones for each sub-sector, and digital ones for each look angle.

Both are the leading eigenvectors of the integral of u(phi) u(phi)^H over a range of angles, as in Kalayci and
Guvensen: U_RF over a sub-sector, and R_phi over the spread around a look angle, behind U_RF.
"""

from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import NamedTuple, Self, TypeAlias

import numpy as np

Steering: TypeAlias = Callable[[np.ndarray], np.ndarray]

COVERAGE = 0.99
"""A look angle then loses at most 0.04 dB. It gives the paper's line 15 sub-sectors."""


class SearchBeams(NamedTuple):
    edges: np.ndarray
    """(subsector + 1,) sub-sector p holds the look angles edges[p]:edges[p + 1]."""
    weights: np.ndarray
    """(subsector, antenna, chain) the applied weights W, the paper's U_RF."""
    whitening: np.ndarray
    """(subsector, chain, chain) turns the chains' signals W^H y into basis^H y, whose noise is white."""
    basis: np.ndarray
    """(subsector, antenna, chain) an orthonormal basis of W. It is W for ideal hardware."""

    @classmethod
    def of(cls, edges: np.ndarray, weights: np.ndarray) -> Self:
        gains, axes = np.linalg.eigh(weights.conj().swapaxes(1, 2) @ weights)
        # Coarse phase steps can make two columns alike; the lost direction is left out.
        scale = np.where(gains > 1e-9, 1 / np.sqrt(np.maximum(gains, 1e-9)), 0)
        whitening = (axes * scale[:, None, :]) @ axes.conj().swapaxes(1, 2)
        return cls(edges, weights, whitening, weights @ whitening)


def split(angles: int, count: int) -> np.ndarray:
    return np.arange(count + 1) * angles // count


@cache
def _quadrature(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes on (0, 1), and the square roots of their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, np.sqrt(weights / 2)


def _leading_beams(start_deg: float, stop_deg: float, steering: Steering, chains: int) -> np.ndarray:
    # An SVD of the integrand's samples resolves tiny eigenvalues that the integral itself rounds away.
    nodes, roots = _quadrature(max(64, 2 * chains))
    samples = steering(start_deg + (stop_deg - start_deg) * nodes).T * roots
    return np.linalg.svd(samples, full_matrices=False)[0][:, :chains]


def subsector_beams(angles_deg: np.ndarray, edges: np.ndarray, steering: Steering, chains: int) -> np.ndarray:
    """(subsector, antenna, chain) leading eigenvectors of the integral of u u^H over each sub-sector."""
    step = angles_deg[1] - angles_deg[0]
    return np.stack(
        [
            _leading_beams(angles_deg[a], angles_deg[b - 1] + step, steering, chains)
            for a, b in pairwise(edges)
        ]
    )


def fewest_subsectors(angles_deg: np.ndarray, steering: Steering, chains: int) -> int:
    """The fewest sub-sectors whose beams hold 99% of each look angle's power; one for each angle at most.

    Up to a tenth more are taken if that makes them equal.
    """
    angles = len(angles_deg)
    step = angles_deg[1] - angles_deg[0]

    def covers(count: int) -> bool:
        edges = split(angles, count)
        starts, stops = angles_deg[edges[:-1]], angles_deg[edges[1:] - 1] + step
        widest = int(np.argmax(np.sin(np.deg2rad(stops)) - np.sin(np.deg2rad(starts))))
        beams = _leading_beams(starts[widest], stops[widest], steering, chains)
        seen = steering(angles_deg[edges[widest] : edges[widest + 1]]) @ beams.conj()
        return bool(np.min(np.sum(np.abs(seen) ** 2, axis=1)) >= COVERAGE)

    fewest = 1 + bisect_left(range(1, angles), True, key=covers)
    return next((count for count in range(fewest, fewest * 11 // 10 + 1) if angles % count == 0), fewest)


def look_beams(
    angles_deg: np.ndarray, search: SearchBeams, steering: Steering, spread_deg: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each look angle's digital beams, and its steering vector behind the sub-sector's basis.

    Returns (angle, chain, chain) eigenvectors of the paper's R_phi, strongest first, and (angle, chain).
    """
    nodes, roots = _quadrature(max(64, 2 * search.basis.shape[2]))
    beams, seen = [], []
    for basis, (start, stop) in zip(search.basis.conj(), pairwise(search.edges), strict=True):
        looks = angles_deg[start:stop]
        samples = steering(looks[:, None] + spread_deg * (nodes - 0.5)) @ basis * roots[:, None]
        beams.append(np.linalg.svd(samples.swapaxes(1, 2), full_matrices=False)[0])
        seen.append(steering(looks) @ basis)
    return np.concatenate(beams), np.concatenate(seen)
