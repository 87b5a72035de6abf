"""Where to try new rays: the peaks of a matched filter on what the fitted rays leave.

    E(direction, user, delay) = mean over bursts of |a^H R_b conj(w)|^2

A real array differs from its model, so a ray leaves a little energy along its own waveform w, in no
particular direction. A peak that this could explain is not proposed, whatever the SNR.
"""

from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.paths.likelihood import Fit, PartFit, despread, products
from scattermap.blocks.dsp.paths.model import AZIMUTH, DELAY, ELEVATION, RayModel, Rays, squared
from scattermap.blocks.dsp.paths.views import Views

# Half a step off, a peak loses 0.6 dB for each angle and 0.9 dB in delay, well within Newton's reach.
STEPS_PER_BEAMWIDTH = 2.5
STEPS_PER_TAP = 2
# A small array's sidelobes may be within 1 dB of its main lobe, and a finer grid costs it little.
_WIDEST_STEP_DEG = 2.0
_WIDEST_STEP_WITH_ELEVATION_DEG = 6.0
# Of two directions with one response, the one within or nearest the sector wins, even if it is off the grid.
_OUTSIDE_WEIGHT = 0.7
_LEAST_COVERAGE = 1e-3
# The scan uses the residual's leading components across the bursts. Each peak is then measured on all.
_COMPONENTS = 4
# The limits of one scan: complex products, and peaks measured in each part.
_SCAN_PRODUCTS = 2**27
_PEAKS = 48
# A cell this far below the strongest in its direction may be that one's cross-correlation, and waits a round.
_CROSS_CORRELATION = 0.2
# A peak waits for the next round unless it is this many times what stronger peaks leak into it.
_LEAK_MARGIN = 2.5
# The most that a view receives of a ray outside its main lobe. On a panel, the next tiles receive this much.
_SIDELOBES = 0.3


def direction_grid(model: RayModel) -> np.ndarray:
    """(direction, 3) places all over what the array can see, at delay 0."""
    (low, high), cell = model.limits, model.cell
    widest = _WIDEST_STEP_WITH_ELEVATION_DEG if ELEVATION in model.angle_axes else _WIDEST_STEP_DEG
    steps = np.minimum(cell / STEPS_PER_BEAMWIDTH, widest)

    def spaced(axis: int, shrink: float = 1.0) -> np.ndarray:
        middle, span = (high[axis] + low[axis]) / 2, high[axis] - low[axis]
        # Towards the ends of an aperture its beams widen, and the steps are even in the sine.
        by_sine = span == 180 and not model.array.is_measured and (axis == AZIMUTH or model.array.has_height)
        count = max(int(np.ceil((np.rad2deg(2) if by_sine else span) * shrink / steps[axis])), 1)
        even = (2 * np.arange(count) + 1) / count - 1
        return middle + (np.rad2deg(np.arcsin(even)) if by_sine else even * span / 2)

    return np.array(
        [
            (azimuth, elevation, 0.0)
            for elevation in spaced(ELEVATION)
            for azimuth in spaced(
                AZIMUTH, np.cos(np.deg2rad(elevation)) if ELEVATION in model.angle_axes else 1.0
            )
        ]
    )


class _Beams(NamedTuple):
    """The directions that one view sees best."""

    place: np.ndarray
    filters: np.ndarray
    """(polarization, direction, dimension)."""


class _Peaks(NamedTuple):
    rays: Rays
    received: np.ndarray
    """(peak,) the energy above the noise in a burst of the peak's own view."""


class Proposer:
    """`array_error` is the most that a ray may leave unexplained, as a share of its energy."""

    def __init__(self, model: RayModel, views: Views, array_error: float) -> None:
        self.model, self.views, self.array_error = model, views, array_error
        grid = direction_grid(model)
        self.responses = model.responses(grid).astype(np.complex64)
        """(direction, polarization, antenna) all over what the array can see."""
        self._beams = self._split(grid)
        self.delays = np.arange(STEPS_PER_TAP * (model.sounding.taps - 1) + 1) / STEPS_PER_TAP
        self.slots = model.sounding.slots(model.length)
        self.waveforms = [
            np.concatenate([model.waveforms(user, self.delays) for user in users]).astype(np.complex64)
            for users, _ in self.slots
        ]
        """For each slot, (user x delay, time)."""
        self.cells = len(grid) * model.sounding.users * len(self.delays)
        scanned = sum(each.filters.size for each in self._beams) * model.sounding.users * len(self.delays)
        self.cost = min(_COMPONENTS * scanned, _SCAN_PRODUCTS) + 6e6 * len(self._beams) * len(self.slots)
        """Of one proposal, in complex products. The constant stands for the interpreter's time in a part."""

    def _split(self, grid: np.ndarray) -> list[_Beams]:
        views, coverages, seen = [], [], []
        for chunk in np.array_split(self.responses, len(grid) // 256 + 1):
            in_all = self.views.see(chunk)
            coverage = squared(in_all).sum(axis=3).mean(axis=2)
            views.append(coverage.argmax(axis=0))
            coverages.append(coverage.max(axis=0))
            seen.append(in_all[views[-1], np.arange(len(chunk))])
        view, coverage, responses = map(np.concatenate, (views, coverages, seen))
        weight = self._preference(grid)
        filters = responses.conj() * np.sqrt(weight / np.maximum(coverage, 1e-30))[:, None, None]
        owners = ((view == each) & (coverage >= _LEAST_COVERAGE) for each in range(len(self.views.basis)))
        return [
            _Beams(grid[own], filters[own].swapaxes(0, 1).astype(np.complex64, order="C")) for own in owners
        ]

    def _preference(self, place: np.ndarray) -> np.ndarray:
        sector, beside = self.model.sector, self.model.cell / 2
        return np.select(
            [sector.holds(place), sector.holds(place, beside)], [1, _OUTSIDE_WEIGHT**0.5], _OUTSIDE_WEIGHT
        )

    def propose(self, fit: Fit, seeds: Rays, least_energy: np.ndarray, least_evidence: float) -> Rays:
        """New rays, the strongest first. `least_energy` (user,) is what a view must receive of one."""
        seed_view = squared(self.views.see(self.model.responses(seeds.place))).sum(axis=(2, 3)).argmax(axis=0)
        found, received = Rays.none(), np.zeros(0)
        for each, noise, leaks in zip(fit.parts, fit.noise, fit.leaks, strict=True):
            own = (seed_view == each.part.view) & np.isin(seeds.user, self.slots[each.part.slot][0])
            peaks = self._scan(each).joined(seeds.take(own))
            if len(peaks.user):
                kept = self._sift(each, float(noise), leaks, peaks, least_energy, least_evidence)
                found, received = found.joined(kept.rays), np.append(received, kept.received)
        order = np.argsort(-received * self._preference(found.place), kind="stable")
        return self._without_repeats(found.take(order), received[order])

    def _scan(self, fit: PartFit) -> Rays:
        """The best direction at each peak along a user's delays, and the best delay in loud directions."""
        beams, waveforms = self._beams[fit.part.view], self.waveforms[fit.part.slot]
        polarizations, directions, size = beams.filters.shape
        if not directions or not fit.left:
            return Rays.none()
        flat = fit.residual.reshape(-1, fit.bursts) * fit.left**-0.5
        if fit.bursts > _COMPONENTS:
            flat = flat @ np.linalg.eigh(flat.conj().T @ flat)[1][:, -_COMPONENTS:]
        by_cell = despread(waveforms, flat.astype(np.complex64).reshape(len(fit.residual), size, -1))
        components = by_cell.shape[2]
        cells = np.arange(len(waveforms))
        shares = len(self._beams) * len(self.slots)
        affordable = max(_SCAN_PRODUCTS // (shares * beams.filters.size * components), _PEAKS)
        if affordable < len(cells):
            cells = np.argsort(-squared(by_cell).sum(axis=(1, 2)))[:affordable]
        columns = by_cell[cells].transpose(1, 2, 0).reshape(size, -1)
        beamed = squared(beams.filters.reshape(-1, size) @ columns)
        energy = beamed.reshape(polarizations, directions, components, -1).sum(axis=(0, 2))
        strongest = energy.max(axis=1)
        energy[energy < _CROSS_CORRELATION * strongest[:, None]] = 0
        best, direction = np.zeros(len(waveforms)), np.zeros(len(waveforms), int)
        best[cells], direction[cells] = energy.max(axis=0), energy.argmax(axis=0)
        by_user = best.reshape(-1, len(self.delays))
        is_peak = by_user > 0
        is_peak[:, 1:] &= by_user[:, 1:] > by_user[:, :-1]
        is_peak[:, :-1] &= by_user[:, :-1] >= by_user[:, 1:]
        peaks = np.flatnonzero(is_peak)
        peaks = peaks[np.argsort(-best[peaks])[:_PEAKS]]
        # A wide cluster has one delay and needs many rays.
        loudest = np.argsort(-strongest)[: _PEAKS // 2]
        row, step = np.divmod(np.append(peaks, cells[energy[loudest].argmax(axis=1)]), len(self.delays))
        place = beams.place[np.append(direction[peaks], loudest)]
        place[:, DELAY] = self.delays[step]
        return Rays(self.slots[fit.part.slot][0][row], place, np.zeros(len(row)))

    def _sift(
        self,
        fit: PartFit,
        noise: float,
        leaks: tuple[np.ndarray, np.ndarray],
        peaks: Rays,
        least_energy: np.ndarray,
        least_evidence: float,
    ) -> _Peaks:
        """The peaks that neither noise, nor the array's errors, nor a stronger peak explains."""
        users = self.slots[fit.part.slot][0]
        row = np.argmax(peaks.user[:, None] == users, axis=1)
        step = np.rint(peaks.place[:, DELAY] * STEPS_PER_TAP).astype(int)
        temporal = self.waveforms[fit.part.slot][row * len(self.delays) + step].astype(complex)
        spatial = self.model.responses(peaks.place) @ self.views.basis[fit.part.view].conj()
        coverage = np.maximum(squared(spatial).sum(axis=2).mean(axis=1), 1e-30)
        spatial /= np.sqrt(coverage)[:, None, None]
        looks = fit.bursts * fit.polarizations
        matched = squared(spatial.conj() @ despread(temporal, fit.residual)).sum(axis=(1, 2))
        ratio = np.maximum(matched / (looks * noise), 1)
        received = (ratio - 1) * noise * fit.polarizations
        worthy = looks * (ratio - 1 - np.log(ratio)) > least_evidence
        # In a small part the strongest peak is much of the noise estimate itself, so it is always tried.
        worthy[np.argmax(received)] |= looks * ratio.max() > fit.freedom * fit.bursts / 4
        worthy &= received > least_energy[peaks.user]
        if len(fit.members):
            left = squared(despread(fit.temporal[0], fit.residual)).sum(axis=(1, 2)) / fit.bursts
            # The residual is measured off the peak's own grid point, hence the margin.
            errors = np.minimum(_LEAK_MARGIN * left, self.array_error * fit.by_ray(fit.prior))
            worthy &= received > np.max(squared(temporal.conj() @ fit.temporal[0].T) * errors, axis=1)
        leaking = squared(temporal.conj() @ leaks[1].T) * leaks[0]
        worthy &= received > np.maximum(_LEAK_MARGIN * leaking.max(axis=1, initial=0), leaking.sum(axis=1))
        order = np.flatnonzero(worthy)[np.argsort(-(received * self._preference(peaks.place))[worthy])]
        spatial, temporal = spatial[order], temporal[order]
        count = len(order)
        alike = squared(products(spatial, temporal, spatial, temporal))
        alike = (
            alike.reshape(count, fit.polarizations, count, fit.polarizations).sum(axis=(1, 3))
            / fit.polarizations
        )
        mutual = (_LEAK_MARGIN * alike + self.array_error * squared(temporal.conj() @ temporal.T)) * received[
            order
        ]
        leaked, chosen = np.zeros(count), []
        for n, peak in enumerate(order):
            if received[peak] > leaked[n]:
                chosen.append(peak)
                leaked += mutual[:, n]
        kept = np.array(chosen, int)
        return _Peaks(peaks._replace(energy=received / coverage).take(kept), received[kept])

    def _without_repeats(self, rays: Rays, received: np.ndarray) -> Rays:
        """Other views see a ray too, if only in sidelobes. It is proposed where it is strongest."""
        if len(self._beams) == 1:
            return rays
        responses = self.model.responses(rays.place)[:, 0]
        same = (rays.user[:, None] == rays.user) & (
            np.abs(rays.place[:, DELAY, None] - rays.place[:, DELAY]) < 1
        )
        leak = _LEAK_MARGIN * squared(responses.conj() @ responses.T) + _SIDELOBES
        same &= leak * received > received[:, None]
        return rays.take(~np.tril(same, -1).any(axis=1))
