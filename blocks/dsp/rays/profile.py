"""From a ray fit to the angle-delay profile, and the law of its test statistic on noise."""

from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.rays.cell_kernels import blend, stamp
from scattermap.blocks.dsp.rays.fit import Fitted
from scattermap.blocks.dsp.rays.grid import footprint
from scattermap.blocks.dsp.rays.views import Views

# The test averages over about the width of a scattering cluster.
TEST_BEAMWIDTHS = 2.5


class Window(NamedTuple):
    directions: np.ndarray
    """(angle, term)."""
    weights: np.ndarray
    """(angle, term) each row sums to 1."""

    @classmethod
    def around(cls, centres: np.ndarray, widths: np.ndarray, usable: np.ndarray) -> Self:
        """The mean over `widths` directions about fractional `centres`, of those that are `usable`."""
        reach = int(np.ceil(widths.max() / 2))
        index = np.rint(centres).astype(np.int64)[:, None] + np.arange(-reach, reach + 1)
        inside = np.clip((widths[:, None] + 1) / 2 - np.abs(index - centres[:, None]), 0, 1)
        index %= len(usable)
        weights = inside * usable[index]
        return cls(index, (weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)).astype(np.float32))


class RayPicture:
    """Draws the residual, with each ray put back as a clean main lobe: no sidelobe, and no pilot's echo."""

    def __init__(self, views: Views, positions: np.ndarray, energy: np.ndarray) -> None:
        """positions: (angle + 1,) as for `Views.of`. energy: (user, tap) of each delayed pilot."""
        antennas = views.basis.shape[1]
        usable, centres = views.scanned.sum(axis=0) > 0, positions[:-1]
        cells = np.maximum(np.diff(positions), 1)
        test_width = min(TEST_BEAMWIDTHS / antennas, 0.5) * len(usable)
        self._cell = Window.around(centres, cells, usable)
        self._test = Window.around(centres, np.maximum(cells, test_width), usable)
        self._lobe = footprint(antennas)
        self._energy = np.where(energy > 0, energy, np.inf).astype(np.float32)[:, None, :]
        self.modes = _modes(views, self._test)
        """(angle, mode) on noise, one burst's contrast is a sum of exponentials with these means."""

    def draw(self, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        """The power and the contrast, each (user, angle, tap)."""
        scanned, snr = fitted.scanned, fitted.snr
        # A pilot that is unlike the rays' keeps all of the background, so none is taken to keep less.
        ratio = scanned.ratio * scanned.kept[:, None, None].astype(np.float32)
        # The second term is the noise that the ray absorbed.
        stamp(ratio, fitted.rays.cells, snr + snr / (1 + snr), self._lobe, True)
        on_taps = np.ascontiguousarray(ratio[:, :, 1::2])
        directions, weights = self._cell
        power = blend(on_taps, directions, (weights / scanned.sensitivity[directions]).astype(np.float32))
        return power / self._energy, blend(on_taps, *self._test)


def _modes(views: Views, window: Window) -> np.ndarray:
    """Eigenvalues of the covariance of the matched filters' outputs that each row of `window` sums."""
    coverage = np.sum(views.coverage * views.scanned, axis=0)
    found = []
    for index, weights in zip(*window, strict=True):
        view, term = np.nonzero(views.scanned[:, index])
        filters = (views.basis[view] @ views.response[view, index[term], :, None])[..., 0]
        filters *= np.sqrt(weights[term] / coverage[index[term]])[:, None]
        same_bursts = views.source[view, None] == views.source[view]
        found.append(np.linalg.eigvalsh(filters.conj() @ filters.T * same_bursts).clip(0))
    modes = np.zeros((len(found), max(map(len, found))))
    for row, values in zip(modes, found, strict=True):
        row[: len(values)] = values[::-1]
    return modes[:, modes.max(axis=0) > 1e-4]
