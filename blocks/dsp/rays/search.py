"""Where to try new rays, and what a ray must add to the log-likelihood: the fit's prior."""

from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.rays.cell_kernels import peaks, stamp
from scattermap.blocks.dsp.rays.grid import STEPS_PER_CHIP, Rays, footprint
from scattermap.blocks.dsp.rays.residual_scan import Scanned
from scattermap.blocks.dsp.rays.views import Views

# Paths come in clusters, so a ray is cheap near a sure ray of the same user, and where much is unexplained.
LONE_PRICE = 9.0
NEIGHBOUR_PRICE = 3.0
SURE_EVIDENCE = 12.0
NEIGHBOUR_BEAMWIDTHS = 1.5
NEIGHBOUR_CHIPS = 2
CROWDED = 4.0
FEW_BURSTS = 6
# A known ray pays less than a new one, so that it does not come and go.
KEEP_SHARE = 0.7
# The most of a response that a known ray is taken to hide.
DEEPEST_SHADOW = 0.97
PEAKS_IN_A_VIEW = 18
REFINED_IN_A_VIEW = 8
REFINED_SNR = 20.0
GAPS_IN_A_VIEW = 8
# In beamwidths.
NARROWEST_GAP, WIDEST_GAP = 0.7, 3.0


class Proposal(NamedTuple):
    rays: Rays
    """The known rays, then the new ones at zero power."""
    price: np.ndarray
    """(ray,)."""
    promise: np.ndarray
    """The likely gain in log-likelihood from each new ray that the scan found."""

    @classmethod
    def none(cls) -> Self:
        return cls(Rays.none(), np.zeros(0), np.zeros(0))


def propose(known: Rays, snr: np.ndarray, scanned: Scanned, views: Views) -> Proposal:
    """Adds new rays to the `known` ones, whose matched-filter SNRs are `snr`."""
    lobe = footprint(views.basis.shape[1])
    beamwidth = len(lobe) // 2 + 1
    sure = (scanned.looks[known.direction] * (snr - np.log1p(snr)) > SURE_EVIDENCE).astype(float)
    shadow, support = np.zeros((2, *scanned.ratio.shape), np.float32)
    stamp(shadow, known.cells, DEEPEST_SHADOW * snr / (1 + snr), lobe, False)
    around = 2 * int(NEIGHBOUR_BEAMWIDTHS * beamwidth) + 1, 2 * NEIGHBOUR_CHIPS * STEPS_PER_CHIP + 1
    stamp(support, known.cells, sure, np.ones(around), True)
    taken = _scanned_cells(known.take(known.delay % 2 == 0))
    # A known ray's own cell must not outshine its neighbours.
    shadow[taken] = 0

    prices = _prices(scanned)
    promise = peaks(scanned.ratio, shadow, support, scanned.looks, prices)
    promise[taken] = 0
    cells = np.flatnonzero(promise.ravel() > 0)
    direction, user, delay = np.unravel_index(cells, promise.shape)
    found = _best(Rays(user, 2 * delay, direction, promise.ravel()[cells]), views, PEAKS_IN_A_VIEW)
    between = _between(known._replace(power=snr), beamwidth, len(shadow))
    gaps = _gaps(known._replace(power=snr), beamwidth, len(shadow))

    new = _best(gaps, views, GAPS_IN_A_VIEW).joined(_best(between, views, REFINED_IN_A_VIEW)).joined(found)
    rays = known.joined(new._replace(power=np.zeros(len(new.power))))
    vouched = support[_scanned_cells(rays)] > np.pad(sure, (0, len(new.power)))
    price = prices[rays.direction, vouched.astype(int)]
    price[: len(snr)] *= KEEP_SHARE
    return Proposal(rays, price, found.power)


def _prices(scanned: Scanned) -> np.ndarray:
    """(direction, 2) the price of a lone ray, and of one that a sure ray vouches for."""
    # A few bursts cannot give much evidence for any one ray, until its neighbours have been found too.
    cheap = NEIGHBOUR_PRICE * min(1, (scanned.looks.min() + 1) / FEW_BURSTS)
    lone = np.interp(np.log(scanned.crowding), [0, np.log(CROWDED)], [LONE_PRICE, cheap])
    return np.column_stack([lone, np.full(len(lone), cheap)])


def _scanned_cells(rays: Rays) -> tuple[np.ndarray, ...]:
    return rays.direction, rays.user, rays.delay // 2


def _between(rays: Rays, beamwidth: int, directions: int) -> Rays:
    """The delays that lie between a strong ray and a neighbour of the same user.

    Two rays stand in for one between them, so the scan sees little there, but only to -20 dB or worse. What
    they leave is the same in every burst, and would be taken for other users' pilots.
    """
    last = rays.delay.max(initial=0)

    def keys(of: Rays, shift: np.ndarray | int) -> np.ndarray:
        return (of.user * (last + 2 * STEPS_PER_CHIP) + of.delay + shift) * directions + of.direction

    known = np.sort(keys(rays, 0))
    strong = rays.take((rays.delay % 2 == 0) & (rays.power > REFINED_SNR))
    both, side = strong.joined(strong), np.repeat([-1, 1], len(strong.power))

    def has_ray(shift: np.ndarray, within: int) -> np.ndarray:
        centre = keys(both, shift)
        return np.searchsorted(known, centre + within, "right") > np.searchsorted(known, centre - within)

    def moved(shift: np.ndarray, wanted: np.ndarray) -> Rays:
        delay = both.delay + shift
        free = ~has_ray(shift, beamwidth // 4) & (delay >= 0) & (delay <= last)
        return both._replace(delay=delay).take(wanted & free)

    quarters = moved(side, has_ray(2 * side, beamwidth - 1) | has_ray(side, 2 * beamwidth))
    return quarters.joined(moved(2 * side, has_ray(4 * side, beamwidth - 1)))


def _gaps(rays: Rays, beamwidth: int, directions: int) -> Rays:
    """The directions halfway between strong rays of one user and delay.

    The rays around a gap can take up its power, at the cost of false rays further out. The scan then sees
    little there, and a drifting cluster would grow a trail.
    """
    rays = rays.take(np.lexsort(((rays.direction + directions // 2) % directions, rays.delay, rays.user)))
    low, high = rays.take(np.s_[:-1]), rays.take(np.s_[1:])
    steps, power = (high.direction - low.direction) % directions, np.maximum(low.power, high.power)
    width = steps / beamwidth
    middle = low._replace(direction=(low.direction + steps // 2) % directions, power=power * width**4)
    alike = (low.user == high.user) & (low.delay == high.delay) & (power > REFINED_SNR)
    return middle.take(alike & (width >= NARROWEST_GAP) & (width <= WIDEST_GAP))


def _best(rays: Rays, views: Views, most: int) -> Rays:
    """The `most` rays of each view that have the most power, strongest first."""
    rays = rays.take(np.argsort(-rays.power, kind="stable"))
    home = views.coverage[:, rays.direction].argmax(axis=0)
    ranks = views.near[:, rays.direction].cumsum(axis=1)[home, np.arange(len(home))]
    return rays.take(ranks <= most)
