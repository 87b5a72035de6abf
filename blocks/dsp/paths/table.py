"""From fitted rays to one row for each physical path.

A row stands at its rays' centre of power, or at its specular ray if it has one. Its variance is

    w^T Fisher^-1 w  +  spread^2 / (2 bursts)

for the rays' weights w. The first term takes the noise from each ray's own beam, with the array's error. The
second is how far fading moves a cluster's centre.
"""

from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.array.geometry import wrapped
from scattermap.blocks.dsp.paths.clusters import cluster_labels
from scattermap.blocks.dsp.paths.likelihood import Fit
from scattermap.blocks.dsp.paths.model import AZIMUTH, DELAY, offsets, squared
from scattermap.blocks.dsp.paths.residuals import Surroundings, is_foreign, surroundings

MAX_ROWS_PER_USER = 12
# A ray is specular if it has this many times the energy of any other in its cluster...
_SPECULAR = 2.5
# ...or if its power varies this much less than theirs, which over so many bursts a fading ray's seldom does.
_STEADY, _FADING_BURSTS = 0.55, 15
# A direction that the beams receive less of is known only by their sidelobes, which are ambiguous.
_LEAST_COVERAGE = 0.1
# A path that the detector did not mark must be well above the array's errors, and well within the beams.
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
    count = len(fit.rays.user)
    if not count:
        return Rows.none(), np.zeros(0, bool)
    around = surroundings(fit)
    label = cluster_labels(fit) if listing.clusters else np.arange(count)
    member = label == np.unique(label)[:, None]
    rows = _rows(fit, member, around)
    listed = np.flatnonzero(_is_listed(fit, rows, member, around, listing))
    order = listed[np.lexsort((-rows.power[listed], rows.user[listed]))]
    rank = np.arange(len(order)) - np.searchsorted(rows.user[order], rows.user[order])
    order = order[rank < MAX_ROWS_PER_USER]
    return rows.take(order), member[order].any(axis=0)


def _rows(fit: Fit, member: np.ndarray, around: Surroundings) -> Rows:
    """`member` (row, ray) is True for each row's rays."""
    rays, energy = fit.rays, member * fit.rays.energy
    lead = energy.argmax(axis=1)
    is_lead = np.arange(len(rays.user)) == lead[:, None]
    others = np.where(is_lead, 0, energy)
    specular = rays.energy[lead] > _SPECULAR * others.max(axis=1)
    if fit.bursts >= _FADING_BURSTS:
        specular |= around.fading[lead] * others.sum(axis=1) < _STEADY * others @ around.fading
    share = energy / energy.sum(axis=1, keepdims=True)
    weight = np.where(specular[:, None], is_lead, share)
    apart = offsets(rays.place, rays.place[lead, None])
    centre = np.einsum("rp,rpa->ra", weight, apart)
    variance = np.einsum("rp,rpa->ra", share, (apart - centre[:, None]) ** 2 + around.spread)
    place = rays.place[lead] + centre
    place[:, AZIMUTH] = wrapped(place[:, AZIMUTH])
    wander = np.where(specular[:, None], around.spread[lead], variance) / (2 * fit.bursts)
    error = np.sqrt(_noise_variance(fit, weight, around) + wander)
    power = member @ (rays.energy / fit.model.burst_energy(rays)) * _coherence(fit, member)
    return Rows(rays.user[lead], place, error, power, np.sqrt(variance[:, :DELAY].sum(axis=1)))


def _is_listed(
    fit: Fit, rows: Rows, member: np.ndarray, around: Surroundings, listing: Listing
) -> np.ndarray:
    energy = member * fit.rays.energy
    lead = energy.argmax(axis=1)
    listed = listing.wanted[rows.user] & (fit.coverage[lead] >= _LEAST_COVERAGE)
    listed &= ~(around.echo | is_foreign(fit))[lead]
    strongest = np.zeros(len(listing.wanted))
    np.maximum.at(strongest, rows.user[listed], rows.power[listed])
    share = rows.power / np.maximum(strongest[rows.user], 1e-300)
    # What exceeds the noise is other signals, whose peaks over all cells pass for rays unless held to this.
    excess, tail = (around.background - around.noise)[lead], listing.least_evidence / around.looks[lead]
    stands_out = energy @ fit.coverage > (1 + np.sqrt(2 * tail) + tail / 2) * excess
    is_plain = (share >= _UNMARKED_SPAN) & (fit.coverage[lead] >= _UNMARKED_COVERAGE)
    is_seen = np.any(member & listing.marked, axis=1) | is_plain
    return listed & (stands_out | (share == 1)) & (share >= listing.span) & is_seen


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


def _noise_variance(fit: Fit, weight: np.ndarray, around: Surroundings) -> np.ndarray:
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
