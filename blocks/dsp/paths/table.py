"""From fitted rays to one row for each physical path.

A cluster takes several rays to fit. Two adjacent rays of a user are one path unless the data rule out power
between them: a continuous cluster would leave about P |m|^2 in the residual, where P is the weaker
ray's energy and m is what the fitted rays cannot imitate of a ray half way.

A cluster too narrow for two rays shows in the residual along the response's derivative d, whose gain has
the variance P spread^2 (Asztély and Ottersten, "The effects of local scattering on direction of arrival
estimation with MUSIC", IEEE Trans. Signal Processing, 1999).

The errors are those of the inverse Fisher matrix, with the noise measured in each ray's own beam.
"""

from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.array.geometry import wrapped
from scattermap.blocks.dsp.paths.likelihood import Fit, PartFit, despread, products
from scattermap.blocks.dsp.paths.model import AZIMUTH, DELAY, offsets, squared

MAX_ROWS_PER_USER = 12
# In cells and in taps. A cluster's rays stand about one cell apart, and paths on adjacent taps stay apart.
_WIDEST_GAP = 1.6
# Where the fit had too few rays for a wide cluster, a gap is wider, and holds this share of a ray's energy.
_WIDEST_FILLED_GAP = 5.0
_FILLED = 0.1
_WIDEST_DELAY_GAP = 0.7
# In units of P |m|^2. Two rays alone fit a narrow uniform cluster as a Gauss quadrature does, which leaves 1.6.
# Within a wider cluster less is left. With these two, no cluster of the paper's Table I is split.
_PAIR_REMAINS, _WIDE_REMAINS, _NARROW_PAIR = 1.2, 0.3, 0.7
# A ray with this many times the energy of any other in its cluster is a specular path, and places the row.
_SPECULAR = 2.5
# A direction that the beams receive less of is known only by their sidelobes, which are ambiguous.
_LEAST_COVERAGE = 0.1
# What a ray leaves unfitted is at least this far below it. Half of a weaker ray's gain must outlast the test.
_FAR_STRONGER = 10.0
_MOST_SUSPECTS = 16
# A path that the detector did not mark is listed within 12 dB of its user's strongest, above the array's errors.
_UNMARKED_SPAN = 1 / 16
_UNMARKED_COVERAGE = 0.7


class Rows(NamedTuple):
    user: np.ndarray
    place: np.ndarray
    """(row, 3) azimuth, elevation and delay."""
    error: np.ndarray
    """(row, 3) one standard deviation."""
    power: np.ndarray
    spread_deg: np.ndarray

    @classmethod
    def none(cls) -> Self:
        return cls(np.zeros(0, int), np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(0), np.zeros(0))

    def take(self, which: np.ndarray) -> "Rows":
        return Rows(*(each[which] for each in self))


class _Surroundings(NamedTuple):
    """Of each ray, in its best view."""

    noise: np.ndarray
    background: np.ndarray
    """The residual's power in the ray's beam, noise included."""
    looks: np.ndarray
    """How many independent bursts that residual amounts to: 1 if it is the same in all."""
    spread: np.ndarray
    """(ray, 3) the variance of the ray's own scatter."""
    mismatch: np.ndarray
    """The energy in each dimension that follows the ray's gains but not its response: the array's error."""
    echo: np.ndarray
    """The ray is only what stronger rays left, seen through the pilots' cross-correlation."""


class Listing(NamedTuple):
    """Which rays become rows."""

    wanted: np.ndarray
    """(user,) True for those that the detector found."""
    marked: np.ndarray
    """(ray,) True where the detector saw something too."""
    span: float
    """The least power, as a share of the user's strongest row's."""
    least_evidence: float
    clusters: bool


def tabulate(fit: Fit, listing: Listing) -> tuple[Rows, np.ndarray]:
    """The rows, by user and then by falling power; and (ray,) True for the rays in them."""
    wanted, marked, span, least_evidence, _ = listing
    rays, count = fit.rays, len(fit.rays.user)
    if not count:
        return Rows.none(), np.zeros(0, bool)
    around = _surroundings(fit)
    label = _clusters(fit) if listing.clusters else np.arange(count)
    member = label == np.unique(label)[:, None]
    energy = member * rays.energy
    lead = energy.argmax(axis=1)
    share = energy / energy.sum(axis=1, keepdims=True)
    second = np.sort(energy, axis=1)[:, -2] if count > 1 else np.zeros(1)
    specular = rays.energy[lead] > _SPECULAR * second
    weight = np.where(specular[:, None], np.arange(count) == lead[:, None], share)
    apart = offsets(rays.place, rays.place[lead, None])
    centre = np.einsum("rp,rpa->ra", weight, apart)
    variance = np.einsum("rp,rpa->ra", share, (apart - centre[:, None]) ** 2 + around.spread)
    place = rays.place[lead] + centre
    place[:, AZIMUTH] = wrapped(place[:, AZIMUTH])

    # Fading moves a cluster's centre of power from burst to burst.
    wander = np.where(specular[:, None], around.spread[lead] / 2, variance / 2)
    error = np.sqrt(_noise_variance(fit, weight, around) + wander / fit.bursts)
    power = member @ (rays.energy / fit.model.burst_energy(rays)) * _coherence(fit, member)
    rows = Rows(rays.user[lead], place, error, power, np.sqrt(variance[:, :DELAY].sum(axis=1)))

    # What exceeds the noise is other signals, whose peaks over all cells pass for rays unless held to this.
    excess, looks = (around.background - around.noise)[lead], around.looks[lead]
    ratio = 1 + np.sqrt(2 * least_evidence / looks) + least_evidence / (2 * looks)
    received = energy @ fit.coverage
    listed = wanted[rows.user] & (fit.coverage[lead] >= _LEAST_COVERAGE) & ~around.echo[lead]
    strongest = np.zeros(len(wanted))
    np.maximum.at(strongest, rows.user[listed], power[listed])
    listed &= (received > ratio * excess) | (power == strongest[rows.user])
    listed &= power >= span * strongest[rows.user]
    is_plain = (power >= _UNMARKED_SPAN * strongest[rows.user]) & (fit.coverage[lead] >= _UNMARKED_COVERAGE)
    listed &= np.any(member & marked, axis=1) | is_plain
    order = np.flatnonzero(listed)[np.lexsort((-power[listed], rows.user[listed]))]
    rank = np.arange(len(order)) - np.searchsorted(rows.user[order], rows.user[order])
    order = order[rank < MAX_ROWS_PER_USER]
    return rows.take(order), member[order].any(axis=0)


def explained(fit: Fit, listed: np.ndarray, noise_power: float) -> float:
    """The share of the energy above the noise that the `listed` (ray,) rays take out of the samples."""
    noise_power = min(noise_power, float(np.median(fit.noise)))
    total = left = 0.0
    for each in fit.parts:
        samples, own = each.part.samples, listed[each.members]
        fitted = each.by_ray(1 - each.unknown)[own].sum() * each.bursts
        total += squared(samples).sum() - noise_power * samples.size
        left += squared(samples - each.signal(own)).sum() - noise_power * (samples.size - fitted)
    return float(np.clip(1 - left / total, 0, 1)) if total > 0 and listed.any() else 0.0


def _homes(fit: Fit) -> list[tuple[PartFit, np.ndarray]]:
    """Each part, with the members that it sees best."""
    found = [(each, np.flatnonzero(fit.best_view[each.members] == each.part.view)) for each in fit.parts]
    return [(each, home) for each, home in found if len(home)]


def _surroundings(fit: Fit) -> _Surroundings:
    count, bursts = len(fit.rays.user), fit.bursts
    around = _Surroundings(
        np.zeros(count),
        np.zeros(count),
        np.ones(count),
        np.zeros((count, 3)),
        np.zeros(count),
        np.zeros(count, bool),
    )
    for each, home in _homes(fit):
        rays, (length, size, _) = each.members[home], each.residual.shape
        spatial = each.spatial[0, home]
        norms = np.maximum(squared(spatial).sum(axis=(1, 2)), 1e-30)
        by_dimension = each.residual.swapaxes(0, 1).reshape(size, -1)
        beamed = (spatial.reshape(-1, size).conj() @ by_dimension).reshape(len(home), -1, bursts)
        moments = beamed.conj().swapaxes(1, 2) @ beamed
        energy = moments.trace(axis1=1, axis2=2).real
        around.noise[rays] = each.noise
        measured = energy / (norms * bursts * length) * length * size / each.freedom
        around.background[rays] = background = np.maximum(measured, each.noise)
        steady = np.maximum(squared(moments).sum(axis=(1, 2)), 1e-300)
        around.looks[rays] = np.maximum(energy**2 / steady, 1)
        around.mismatch[rays] = _mismatch(each, home)
        around.echo[rays] = _echoes(fit, each, home, beamed / norms[:, None, None] * each.polarizations)
        if bursts > 1:
            around.spread[rays, : len(fit.axes) - 1] = _scatter(each, home, background).T
    return around


def _mismatch(fit: PartFit, home: np.ndarray) -> np.ndarray:
    size = fit.residual.shape[1]
    gains = fit.gains.reshape(len(fit.members), fit.polarizations, -1)[home]
    following = despread(fit.temporal[0, home], fit.residual) @ gains.conj().swapaxes(1, 2)
    energy = squared(following).sum(axis=(1, 2)) / np.maximum(squared(gains).sum(axis=(1, 2)), 1e-300)
    # The fit itself took up one dimension and a half. Noise is allowed three standard deviations.
    return np.maximum(energy - fit.noise * (size + 3 * size**0.5), 0) / max(size - 1.5, 1)


def _echoes(fit: Fit, part: PartFit, home: np.ndarray, beamed: np.ndarray) -> np.ndarray:
    """(ray,) whether it vanishes once the waveforms of far stronger rays are free to come from its direction.

    `beamed` (ray, polarization x time, burst) is the residual from each ray's direction.
    """
    waveforms, energy = part.temporal[0], fit.rays.energy[part.members]
    gains = part.gains.reshape(len(energy), part.polarizations, -1)
    length, echo = waveforms.shape[1], np.zeros(len(home), bool)
    in_beam = squared(part.spatial[0, home, 0].conj() @ part.spatial[0, :, 0].T) * energy
    correlation = waveforms[home].conj() @ waveforms.T
    # Two rays with much the same waveform are told apart by direction alone, which this cannot test.
    suspects = (energy > _FAR_STRONGER * energy[home, None]) & (squared(correlation) < 0.7)
    # A cluster's remains lie beside its rays, where the pattern may have a null: hence the floor.
    blame = suspects * squared(correlation) * (in_beam + 0.01 * energy)
    for n in np.flatnonzero(suspects.any(axis=1)):
        others = np.argsort(-blame[n])[: min(suspects[n].sum(), length // 2, _MOST_SUSPECTS)]
        axes, strengths, _ = np.linalg.svd(waveforms[others].T, full_matrices=False)
        axes = axes[:, strengths > 0.1]
        own = waveforms[home[n]] - axes @ (axes.conj().T @ waveforms[home[n]])
        novel = squared(own).sum()
        if novel > 0.1:
            freed = gains[home[n]] + own.conj() @ beamed[n].reshape(part.polarizations, length, -1) / novel
            echo[n] = np.vdot(gains[home[n]], freed).real < 0.5 * squared(gains[home[n]]).sum()
    return echo


def _scatter(fit: PartFit, home: np.ndarray, background: np.ndarray) -> np.ndarray:
    """(angle axis, ray) the variance of each ray's angle between bursts; 0 where noise could explain it."""
    axes = len(fit.spatial) - 1
    along = fit.slope_residuals[:axes].reshape(axes, fit.near, -1)[:, home]
    gains = fit.gains.reshape(len(fit.members), -1)[home]
    energy = np.maximum(squared(gains).sum(axis=1), 1e-300)
    # What follows the ray's own gain is the array's error, and no scatter.
    varying = squared(along).sum(axis=2) - squared(np.sum(along * gains.conj(), axis=2)) / energy
    norms = np.maximum(squared(fit.spatial[1:, home]).sum(axis=3).mean(axis=2), 1e-30)
    looks = gains.shape[1] - 1
    excess = varying / norms - looks * background
    # Noise exceeds this bound on a sum of exponentials with a chance below exp(-7) (Laurent and Massart).
    return np.where(excess > (np.sqrt(14 * looks) + 7) * background, excess / (norms * energy), 0)


def _clusters(fit: Fit) -> np.ndarray:
    """(ray,) a label that the rays of one path share."""
    rays = fit.rays
    apart = offsets(rays.place[:, None], rays.place)
    distance = np.linalg.norm(apart * np.maximum(fit.steepness[:, None], fit.steepness), axis=2)
    near = (rays.user[:, None] == rays.user) & (np.abs(apart[..., DELAY]) < _WIDEST_DELAY_GAP)
    distance = np.where(near & (distance < _WIDEST_FILLED_GAP), distance, np.inf)
    first, second = np.nonzero(np.triu(np.isfinite(distance), 1))
    # Only a pair with no other ray between them has a gap to test.
    adjacent = (
        np.maximum(distance[first], distance[second]).min(axis=1, initial=np.inf) >= distance[first, second]
    )
    first, second = first[adjacent], second[adjacent]
    label, neighbours = np.arange(len(rays.user)), np.sum(distance < _WIDEST_GAP, axis=1) - 1
    for each, home in _homes(fit):
        own = np.isin(first, each.members[home])
        if own.any():
            one, other = first[own], second[own]
            middle = rays.place[other] + apart[one, other] / 2
            least = np.minimum(rays.energy[one], rays.energy[other])
            expected, at_least, at_most = _gap_energies(fit, each, rays.user[one], middle, least)
            # The fewer the bursts, the further a cluster's remains may fall short by chance.
            margin = 1.5 + 4.5 / fit.bursts**0.5
            is_pair = (neighbours[one] + neighbours[other] == 2) & (distance[one, other] < _NARROW_PAIR)
            expected *= np.where(is_pair, _PAIR_REMAINS, _WIDE_REMAINS)
            is_narrow = distance[one, other] < _WIDEST_GAP
            filled = np.where(is_narrow, expected < margin * at_most, at_least > _FILLED * least)
            for a, b in zip(one[filled], other[filled], strict=True):
                label[label == label[b]] = label[a]
    return label


def _gap_energies(
    fit: Fit, part: PartFit, users: np.ndarray, place: np.ndarray, energy: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(gap,) what a cluster of this `energy` would leave at each place, and the least and most that is left."""
    spatial = fit.model.responses(place) @ fit.views.basis[part.part.view].conj()
    temporal = fit.model.waveforms_and_slopes(users, place[:, DELAY])[0]
    cross = products(spatial, temporal, part.spatial[0], part.temporal[0])
    imitated = part.by_ray(np.sum((cross @ part.inverse) * cross.conj(), axis=1).real)
    novel = np.maximum(squared(spatial).sum(axis=(1, 2)) - imitated, 1e-30) / part.polarizations
    left = squared(spatial.conj() @ despread(temporal, part.residual)).sum(axis=1).mean(axis=1) / novel
    noise = part.noise * part.polarizations
    above, error = np.maximum(left - noise, 0), 2 * noise / np.sqrt(part.bursts)
    return energy * novel, above - 2 * error, above + error


def _noise_variance(fit: Fit, weight: np.ndarray, around: _Surroundings) -> np.ndarray:
    """(row, 3) the variance that noise gives to means of the rays' places with `weight` (row, ray)."""
    count, axes = len(fit.rays.user), len(fit.axes)
    low, high = fit.model.limits[:, fit.axes]
    # With no information, a place is uniform between its limits.
    covariance = np.linalg.inv(fit.information[1] + np.diag(np.repeat(12 / (high - low) ** 2, count)))
    blocks = covariance.reshape(axes, count, axes, count)
    excess = around.background / around.noise - 1
    # Neither the array's error nor interference that is the same in every burst averages out.
    steady = excess * np.maximum(fit.bursts / around.looks, 1)
    scaled = weight * np.sqrt(1 + np.maximum(steady, around.mismatch / around.noise))
    variance = np.zeros((len(weight), 3))
    for n, axis in enumerate(fit.axes):
        own = np.sum((scaled @ blocks[n, :, n]) * scaled, axis=1)
        variance[:, axis] = np.clip(own, 0, (high[n] - low[n]) ** 2 / 12)
    return variance


def _coherence(fit: Fit, member: np.ndarray) -> np.ndarray:
    """(row,) the energy of the sum of a row's rays, over the sum of their energies."""
    together, alone = np.zeros(len(member)), np.zeros(len(member))
    for each in fit.parts:
        near = slice(each.near * each.polarizations)
        shared = (each.gram[near, near] * (each.gains[near].conj() @ each.gains[near].T)).real
        own = np.repeat(member[:, each.members[: each.near]], each.polarizations, axis=1).astype(float)
        together += np.sum((own @ shared) * own, axis=1)
        alone += own @ shared.diagonal()
    return together / np.maximum(alone, 1e-300)
