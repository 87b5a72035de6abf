"""A sweep's chains as small orthonormal views of the array, on the grid of directions."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.array.search import SearchBeams
from scattermap.blocks.dsp.rays.grid import direction_count

# More chains than this are split into several views, so that the cost does not grow with their cube.
VIEW_SIZE = 8
VIEW_BEAMWIDTHS = 5.4
# All sub-sectors together see this far past the sector, down to a gain that float32 samples still hold.
OVERHANG_BEAMWIDTHS = 3.0
LEAST_GAIN = 3e-4
# A direction is near to the few views that hold this much of what the best view holds.
NEAR_SHARE = 0.25
NEAR_VIEWS = 3
# A direction that is seen less than this, against the best one, is not searched.
FAINTEST = 0.03


class Views(NamedTuple):
    """A source is a set of chains that received the same bursts: a sub-sector, or a whole shared sweep."""

    source: np.ndarray
    """(view,)."""
    mixing: np.ndarray
    """(view, dimension, chain) turns the source's whitened chains into the view."""
    basis: np.ndarray
    """(view, antenna, dimension) orthonormal columns, or zeros where the hardware lost a direction."""
    response: np.ndarray
    """(view, direction, dimension) each direction's unit-norm response behind the basis."""
    coverage: np.ndarray
    """(view, direction) the power of that response."""
    near: np.ndarray
    """(view, direction) True where the view is among those that see the direction best."""
    scanned: np.ndarray
    """(view, direction) `near`, but only in the best view of each source, so that no burst counts twice."""

    @classmethod
    def of(cls, search: SearchBeams, positions: np.ndarray, spacing: float, shared: bool) -> Self:
        """`positions` (angle + 1,) are the edges of the look angles' cells, as `rays.position` gives."""
        antennas = search.basis.shape[1]
        count = direction_count(antennas)
        bounds = positions[search.edges] / count
        views = _joined(search.basis, bounds[0], bounds[-1]) if shared else _separate(search.basis, bounds)
        source, mixing, basis = map(np.array, zip(*views, strict=True))
        response = np.fft.ifft(basis.conj().astype(np.complex64), count, axis=1, norm="forward")
        response *= antennas**-0.5
        coverage = np.sum(np.abs(response) ** 2, axis=2)
        most = coverage.max(axis=0)
        searched = (np.abs(np.fft.fftfreq(count)) <= spacing + 1 / count) & (most >= FAINTEST * most.max())
        near = searched & (
            coverage >= np.maximum(NEAR_SHARE * most, np.sort(coverage, axis=0)[-NEAR_VIEWS:][0])
        )
        best = np.zeros_like(near)
        for each in np.unique(source):
            rows = np.flatnonzero(source == each)
            best[rows[coverage[rows].argmax(axis=0)], np.arange(count)] = True
        return cls(source, mixing, basis, response, coverage, near, near & best)

    def samples(self, whitened: np.ndarray) -> np.ndarray:
        """(subsector, burst, chain, time) to (view, burst, dimension, time)."""
        _, bursts, _, length = whitened.shape
        views, size, chains = self.mixing.shape
        sources = whitened.swapaxes(1, 2).reshape(-1, chains, bursts * length).astype(complex)
        mixed = self.mixing @ (sources if len(sources) == 1 else sources[self.source])
        return np.ascontiguousarray(mixed.reshape(views, size, bursts, length).swapaxes(1, 2))


def _separate(bases: np.ndarray, bounds: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    for source, (basis, (start, stop)) in enumerate(zip(bases, pairwise(bounds), strict=True)):
        for axes in _tiles(basis, start, stop):
            yield source, axes.conj().T, basis @ axes


def _joined(bases: np.ndarray, start: float, stop: float) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    basis, gains, mixing = np.linalg.svd(np.hstack(list(bases)), full_matrices=False)
    kept = gains > LEAST_GAIN
    overhang = min(OVERHANG_BEAMWIDTHS / len(basis), max(1 - (stop - start), 0) / 2)
    basis, mixing = basis[:, kept], mixing[kept] / gains[kept, None]
    for axes in _tiles(basis, start - overhang, stop + overhang):
        yield 0, axes.conj().T @ mixing, basis @ axes


def _tiles(basis: np.ndarray, start: float, stop: float) -> Iterator[np.ndarray]:
    """The axes within `basis` that best cover each part of a span, given in cycles an element."""
    antennas, size = basis.shape
    parts = (
        int(np.ceil(min((stop - start) * antennas, 2 * size) / VIEW_BEAMWIDTHS)) if size > VIEW_SIZE else 1
    )
    for low, high in pairwise(np.linspace(start, stop, parts + 1)):
        looks = np.exp(2j * np.pi * np.outer(np.arange(antennas), np.linspace(low, high, 32)))
        yield np.linalg.svd(basis.conj().T @ looks, full_matrices=False)[0][:, :VIEW_SIZE]
