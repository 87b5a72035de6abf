"""A sweep's chains as small orthonormal views of the array, on the grid of directions.

A view is B^H y for a basis B of a few orthonormal columns, so its noise is white. Many chains are split into
views that each cover a part of the directions, with the leading eigenvectors of the sum of a a^H over that
part. This is beamspace processing (Van Trees, Optimum Array Processing, section 3.10).
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.array.looks import Looks
from scattermap.blocks.dsp.array.search import SearchBeams
from scattermap.blocks.dsp.rays.directions import Directions, places_of

# A view's dimensions. The scan costs their square, and a second angle or polarisation needs twice as many.
LINE_VIEW_SIZE, VIEW_SIZE = 8, 16
# n beams hold 99.7% of each direction over n - 2.6 beamwidths of a line (8 cover 5.4), and 90% over a square
# of sqrt(n) - 1.25 on a panel.
MARGIN_BEAMWIDTHS = {1: 2.6, 2: 1.25}
# All sub-sectors together see past the sector, down to this gain. It lifts float32's rounding to -70 dB.
LEAST_GAIN = 3e-4
# A direction is near to the few views that hold this much of what the best view holds: its own, and one on
# each side.
NEAR_SHARE = 0.25
NEAR_VIEWS = 3
# A direction that is seen 15 dB less than the best one is not searched: a sidelobe could not be told from it.
FAINTEST = 0.03


class Views(NamedTuple):
    """A source is a set of chains that received the same bursts: a sub-sector, or a whole shared sweep."""

    directions: Directions
    """Those that are searched."""
    source: np.ndarray
    """(view,)."""
    mixing: np.ndarray
    """(view, dimension, chain) turns the source's whitened chains into the view."""
    basis: np.ndarray
    """(view, antenna, dimension) orthonormal columns, or zeros where the hardware lost a direction."""
    response: np.ndarray
    """(view, direction, polarization, dimension) each direction's unit-norm responses behind the basis."""
    coverage: np.ndarray
    """(view, direction) the mean power of those responses."""
    near: np.ndarray
    """(view, direction) True where the view is among those that see the direction best."""
    scanned: np.ndarray
    """(view, direction) `near`, but only in the best view of each source, so that no burst counts twice."""

    @classmethod
    def of(cls, directions: Directions, looks: Looks, search: SearchBeams, shared: bool) -> Self:
        views = (_joined if shared else _separate)(search.basis, directions, looks)
        source, mixing, basis = map(np.array, zip(*views, strict=True))
        response = directions.behind(basis)
        coverage = _coverage(response)
        most = coverage.max(axis=0)
        searched = most >= FAINTEST * most.max()
        response, coverage, most = response[:, searched], coverage[:, searched], most[searched]
        near = coverage >= np.maximum(NEAR_SHARE * most, np.sort(coverage, axis=0)[-NEAR_VIEWS:][0])
        best = np.zeros_like(near)
        for each in np.unique(source):
            rows = np.flatnonzero(source == each)
            best[rows[coverage[rows].argmax(axis=0)], np.arange(len(most))] = True
        # Only the mixing of all sub-sectors has gains that need double precision.
        mixing = mixing if shared else mixing.astype(np.complex64)
        tables = map(np.ascontiguousarray, (response, coverage, near, near & best))
        return cls(directions.take(searched), source, mixing, basis, *tables)

    def samples(self, whitened: np.ndarray) -> np.ndarray:
        """(subsector, burst, chain, time) to (view, burst, dimension, time)."""
        _, bursts, chains, length = whitened.shape
        views, size, mixed = self.mixing.shape
        if mixed == chains:
            return self.mixing[:, None] @ (whitened if views == len(whitened) else whitened[self.source])
        joined = self.mixing.reshape(-1, mixed) @ whitened.swapaxes(1, 2).reshape(mixed, -1)
        return joined.reshape(views, size, bursts, length).swapaxes(1, 2)

    def responses(self, direction: np.ndarray, polarization: np.ndarray) -> np.ndarray:
        """(view, ray, dimension) of rays with these directions (ray,) and mixes (ray, polarization)."""
        rows = self.response.take(direction, axis=1)
        if rows.shape[2] == 1:
            return rows[:, :, 0]
        mix = polarization.astype(np.complex64)
        return rows[:, :, 0] * mix[:, :1] + rows[:, :, 1] * mix[:, 1:]


def _coverage(response: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(response).view(np.float32)
    return np.einsum("vgpd,vgpd->vg", parts, parts) / response.shape[2]


def _separate(
    bases: np.ndarray, directions: Directions, looks: Looks
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    look = looks.nearest(directions.azimuth_deg, directions.elevation_deg)
    for source, (basis, (start, stop)) in enumerate(zip(bases, pairwise(looks.edges), strict=True)):
        covered = directions.take((look >= start) & (look < stop))
        # A sub-sector may be narrower than the grid's step, so its own looks are added.
        azimuths = np.append(covered.azimuth_deg, looks.azimuths_deg[start:stop])
        elevations = np.append(covered.elevation_deg, looks.elevations_deg[start:stop])
        seen = directions.array.response(azimuths, elevations) @ basis.conj()
        for axes in _tiles(seen, places_of(directions.array, azimuths, elevations), covered):
            yield source, axes.conj().T, basis @ axes


def _joined(
    bases: np.ndarray, directions: Directions, looks: Looks
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    basis, gains, mixing = np.linalg.svd(np.hstack(list(bases)), full_matrices=False)
    kept = gains > LEAST_GAIN
    basis, mixing = basis[:, kept], mixing[kept] / gains[kept, None]
    seen = directions.behind(basis[None])
    coverage = _coverage(seen)[0]
    inside = looks.nearest(directions.azimuth_deg, directions.elevation_deg) >= 0
    wanted = inside | (coverage >= coverage.max() / 2)
    covered = directions.take(wanted)
    for axes in _tiles(seen[0, wanted].astype(complex), covered.places, covered):
        yield 0, axes.conj().T @ mixing, basis @ axes


def _tiles(seen: np.ndarray, places: np.ndarray, covered: Directions) -> Iterator[np.ndarray]:
    """The axes that best hold each part of the responses `seen` (direction, polarization, d) at `places`."""
    _, polarizations, size = seen.shape
    most, dimensions = LINE_VIEW_SIZE if covered.array.is_line else VIEW_SIZE, covered.dimensions
    side = (most / polarizations) ** (1 / dimensions) - MARGIN_BEAMWIDTHS[dimensions]
    # d beams see no more than about 2 d independent directions, however wide the sector.
    extent = min(len(covered.label) * covered.step**dimensions, 2 * size)
    parts = max(int(np.ceil(extent / side**dimensions)), 1) if size > most else 1
    for part in _bisected(places, np.arange(len(places)), parts):
        rows = seen[part].reshape(-1, size)
        yield np.linalg.svd(rows.T, full_matrices=len(rows) < min(most, size))[0][:, :most]


def _bisected(places: np.ndarray, members: np.ndarray, parts: int) -> list[np.ndarray]:
    """`members` in compact parts of equal size, by cutting across the longest axis again and again."""
    if parts == 1:
        return [members]
    own = places[members]
    members = members[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    cut = len(members) * (parts // 2) // parts
    return _bisected(places, members[:cut], parts // 2) + _bisected(places, members[cut:], parts - parts // 2)
