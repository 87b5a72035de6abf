"""Which rays make up one path.

A cluster takes several rays to fit. Two adjacent rays of a user are one path unless the data rule out power
between them: a continuous cluster would leave about

    P |m|^2

in the residual, where P is the weaker ray's energy and m is what the fitted rays cannot imitate of a ray half
way between them. Distances are in resolution cells: beamwidths and taps.
"""

import numpy as np

from scattermap.blocks.dsp.paths.likelihood import Fit, PartFit, despread, products
from scattermap.blocks.dsp.paths.model import DELAY, offsets, squared

# A cluster's rays stand about one cell apart, and paths on adjacent taps stay apart.
_WIDEST_GAP = 1.6
_WIDEST_DELAY_GAP = 0.7
# Where the fit had too few rays for a wide cluster, a gap is wider, and holds this share of a ray's energy.
_WIDEST_FILLED_GAP = 5.0
_FILLED = 0.1
# In units of P |m|^2. Two rays alone fit a narrow uniform cluster as a Gauss quadrature does, leaving 1.6.
# Within a wider cluster less is left: with 1.2 there, a fifth of the clusters of Table I were split.
_PAIR_REMAINS, _WIDE_REMAINS, _NARROW_PAIR = 1.2, 0.3, 0.7
# A dip to this share of the peaks on both sides parts two paths. It is deeper than fading gives in 5 bursts.
_VALLEY = 0.1


def cluster_labels(fit: Fit) -> np.ndarray:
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
    neighbours, links = np.sum(distance < _WIDEST_GAP, axis=1) - 1, list[tuple[float, int, int]]()
    for each, home in fit.homes:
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
            links += zip(least[filled], one[filled], other[filled], strict=True)
    return _joined(rays.energy, links)


def _joined(energy: np.ndarray, links: list[tuple[float, int, int]]) -> np.ndarray:
    """Single linkage, from the strongest link down. A weak ray does not join two strong paths."""
    label = np.arange(len(energy))
    for strength, one, other in sorted(links, reverse=True):
        sides = label == label[one], label == label[other]
        if strength > _VALLEY * min(energy[side].max() for side in sides):
            label[sides[1]] = label[one]
    return label


def _gap_energies(
    fit: Fit, part: PartFit, users: np.ndarray, place: np.ndarray, energy: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(gap,) what a cluster of this `energy` would leave at each place, and bounds on what is left."""
    spatial = fit.model.responses(place) @ fit.views.basis[part.part.view].conj()
    temporal = fit.model.waveforms_and_slopes(users, place[:, DELAY])[0]
    cross = products(spatial, temporal, part.spatial[0], part.temporal[0])
    imitated = part.by_ray(np.sum((cross @ part.inverse) * cross.conj(), axis=1).real)
    novel = np.maximum(squared(spatial).sum(axis=(1, 2)) - imitated, 1e-30) / part.polarizations
    left = squared(spatial.conj() @ despread(temporal, part.residual)).sum(axis=1).mean(axis=1) / novel
    noise = part.noise * part.polarizations
    above, error = np.maximum(left - noise, 0), 2 * noise / np.sqrt(part.bursts)
    return energy * novel, above - 2 * error, above + error
