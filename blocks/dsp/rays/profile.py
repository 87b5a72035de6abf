"""From a ray fit to the angle-delay profile, and the law of its test statistic on noise.

As in CLEAN (Hogbom, Astronomy and Astrophysics Supplement 15, 1974), the profile is the residual's scan with
each ray put back as a main lobe alone: no sidelobe, and no echo in another pilot. The contrast is its mean
over a window of directions. On noise that is a quadratic form in Gaussians: a sum of exponentials, whose
means are the eigenvalues of the matched filters' covariance.
"""

from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.array.looks import Looks
from scattermap.blocks.dsp.numerics import simd
from scattermap.blocks.dsp.numerics.compiled import kernel
from scattermap.blocks.dsp.rays.directions import Directions, Neighbourhoods, places_of
from scattermap.blocks.dsp.rays.fit import Fitted
from scattermap.blocks.dsp.rays.grid import STEPS_PER_TAP
from scattermap.blocks.dsp.rays.sample_kernels import LANES, load
from scattermap.blocks.dsp.rays.search_kernels import PULSE_LOBE
from scattermap.blocks.dsp.rays.views import Views

# The test averages over about the width of a scattering cluster: the paper's 3 degrees, which are 2.5
# beamwidths of its array. A small array's window stops at twice that angle.
TEST_BEAMWIDTHS = 2.5
WIDEST_TEST_DEG = 6.0
# The eigenvalues sum to 1, so those below this move a threshold by less than the saddlepoint's own error.
LEAST_MODE = 1e-4
# The eigenvalues of this many looks are found at a time, to bound the memory.
_CHUNK = 256


class Window(NamedTuple):
    """Look direction m is the mean of the directions members[starts[m]:starts[m + 1]], with these weights."""

    starts: np.ndarray
    members: np.ndarray
    weights: np.ndarray

    @classmethod
    def around(cls, directions: Directions, centres: np.ndarray, widths: np.ndarray) -> Self:
        """Over `widths` beamwidths about `centres`, with edges that are one step of the grid wide."""
        radii = (widths + directions.step) / 2
        starts, members, distance = directions.around(centres, radii)
        look = np.repeat(np.arange(len(centres)), np.diff(starts))
        weights = np.clip((radii[look] - distance) / directions.step, 1e-6, 1)
        return cls(starts, members, (weights / np.bincount(look, weights)[look]).astype(np.float32))


class RayPicture:
    def __init__(self, views: Views, looks: Looks) -> None:
        directions = views.directions
        centres = places_of(directions.array, looks.azimuths_deg, looks.elevations_deg)
        beside = looks.neighbours[:, :4]
        spacing = np.linalg.norm(centres[beside] - centres[:, None], axis=2) * (beside >= 0)
        cells = np.maximum(spacing.max(axis=1), directions.step)
        test = min(TEST_BEAMWIDTHS, WIDEST_TEST_DEG / min(directions.array.beamwidth_deg))
        self._cell = Window.around(directions, centres, cells)
        self._test = Window.around(directions, centres, np.maximum(cells, test))
        self._main_lobes = directions.around(directions.places, 1.0)
        self._lobe = np.sinc(self._main_lobes.distance) ** 2
        self._polarizations = directions.array.polarizations
        self.modes = _modes(views, self._test)
        """(angle, mode) on noise, one burst's contrast is a sum of exponentials with these means."""

    def draw(self, fitted: Fitted, users: np.ndarray, power: np.ndarray, contrast: np.ndarray) -> None:
        """Fill the `users`' rows of `power` and `contrast` (user, angle, tap), but for those that rest.

        It uses up the scan.
        """
        scanned, snr, drawn = fitted.scanned, fitted.snr, np.flatnonzero(~fitted.resting)
        taps = power.shape[2]
        # A pilot that is unlike the rays' keeps all of the background, so none is taken to keep less.
        kept = scanned.kept.clip(1e-9)
        # The second term is the noise that the ray absorbed.
        heights = snr + snr / (1 + self._polarizations * snr)
        _restore(scanned.ratio, kept, taps, fitted.rays.cells, heights, self._main_lobes, self._lobe)
        per_energy = 1 / np.where(fitted.tap_energy > 0, fitted.tap_energy, np.inf).astype(np.float32)
        _blend(scanned.ratio, self._cell, kept / scanned.sensitivity, per_energy, users, drawn, power)
        _blend(scanned.ratio, self._test, kept, np.ones_like(per_energy), users, drawn, contrast)


@kernel
def _restore(
    ratio: np.ndarray,
    kept: np.ndarray,
    taps: int,
    cells: np.ndarray,
    heights: np.ndarray,
    main_lobes: Neighbourhoods,
    lobe: np.ndarray,
) -> None:
    """Add each ray's main lobe to the whole taps of `ratio`, divided by `kept`, which later scales it."""
    for ray in range(len(cells)):
        user, delay, centre = cells[ray, 0], cells[ray, 1], cells[ray, 2]
        for tap in range(max((delay - 1) // STEPS_PER_TAP, 0), min(delay // STEPS_PER_TAP + 1, taps)):
            apart = abs(STEPS_PER_TAP * tap + STEPS_PER_TAP // 2 - delay)
            height = heights[ray] * PULSE_LOBE[apart]
            for entry in range(main_lobes.starts[centre], main_lobes.starts[centre + 1]):
                g = main_lobes.members[entry]
                ratio[g, user * taps + tap] += height * lobe[entry] / kept[g]


@kernel
def _blend(
    ratio: np.ndarray,
    window: Window,
    scale: np.ndarray,
    factors: np.ndarray,
    users: np.ndarray,
    drawn: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[users] = the `window`'s means on the taps, times `scale` (direction,) and `factors` (user, tap).

    Only the places `drawn` in `users` are filled.
    """
    taps = out.shape[2]
    row = np.empty(taps + LANES, np.float32)
    weights = (window.weights * scale[window.members]).astype(np.float32)
    for user in drawn:
        for angle in range(out.shape[1]):
            for c in range(0, taps, LANES):
                mean = simd.zeros_like(load(row, (0,)))
                for entry in range(window.starts[angle], window.starts[angle + 1]):
                    g = simd.item(window.members, (entry,))
                    mean += load(ratio, (g, user * taps + c)) * simd.item(weights, (entry,))
                # Rounding can leave a cell just below zero.
                simd.store(row, (c,), simd.maximum(mean, np.float32(0)))
            for tap in range(taps):
                out[users[user], angle, tap] = row[tap] * factors[user, tap]


def _modes(views: Views, window: Window) -> np.ndarray:
    """Eigenvalues of the covariance of the matched filters' outputs that each row of `window` sums."""
    coverage = np.sum(views.coverage * views.scanned, axis=0) * views.response.shape[2]
    counts = np.diff(window.starts)
    entries = window.starts[:-1, None] + np.arange(counts.max())
    members = window.members.take(entries, mode="clip")
    weights = (
        window.weights.take(entries, mode="clip") * (entries < window.starts[1:, None]) / coverage[members]
    )
    found: list[list[np.ndarray]] = [[] for _ in counts]
    # Different sources have independent noise, so each gives its own eigenvalues.
    for source in np.unique(views.source):
        filters, is_scanned = _filters(views, np.flatnonzero(views.source == source))
        looks = np.flatnonzero(np.any(is_scanned[members] & (weights > 0), axis=1))
        for part in np.array_split(looks, 1 + len(looks) // _CHUNK):
            rows = filters[members[part]] * np.sqrt(weights[part])[:, :, None, None]
            rows = rows.reshape(len(part), rows.shape[1] * rows.shape[2], rows.shape[3])
            rows = rows if rows.shape[1] < rows.shape[2] else rows.swapaxes(1, 2)
            for look, values in zip(part, np.linalg.eigvalsh(rows.conj() @ rows.swapaxes(1, 2)), strict=True):
                found[look].append(values[values > LEAST_MODE])
    joined = [np.concatenate([np.zeros(0), *each]) for each in found]
    modes = np.zeros((len(joined), max(1, *map(len, joined))))
    for row, values in zip(modes, joined, strict=True):
        row[: len(values)] = values
    return modes


def _filters(views: Views, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(direction, polarization, n) one source's matched filters in common coordinates, and where they are."""
    scanned = views.scanned[own]
    if len(own) == 1:
        return views.response[own[0]] * scanned[0, :, None, None], scanned[0]
    filters = np.zeros((*views.response.shape[1:3], views.basis.shape[1]), np.complex64)
    for view, where in zip(own, scanned, strict=True):
        filters[where] = views.response[view, where] @ views.basis[view].T
    return filters, scanned.any(axis=0)
