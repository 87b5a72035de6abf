"""Where to try new rays, and what a ray must add to the log-likelihood: the fit's prior."""

from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.cell_kernels import peaks, stamp
from scattermap.blocks.dsp.rays import Rays, footprint
from scattermap.blocks.dsp.residual_scan import Scanned
from scattermap.blocks.dsp.views import Views

# Paths come in clusters, so a ray is cheap near a sure ray of the same user, and where much is unexplained.
LONE_PRICE = 9.0
NEIGHBOUR_PRICE = 3.0
SURE_EVIDENCE = 12.0
NEIGHBOUR_BEAMWIDTHS = 1.5
NEIGHBOUR_DELAYS = 4
CROWDED = 4.0
# A known ray pays less than a new one, so that it does not come and go.
KEEP_SHARE = 0.7
# The most of a response that a known ray is taken to hide.
DEEPEST_SHADOW = 0.97
TRIED_IN_A_VIEW = 20


class Proposal(NamedTuple):
    rays: Rays
    """The known rays, then the new ones at zero power, most promising first."""
    price: np.ndarray
    """(ray,)."""
    promise: np.ndarray
    """(new ray,) the likely gain in log-likelihood."""

    @classmethod
    def none(cls) -> Self:
        return cls(Rays.none(), np.zeros(0), np.zeros(0))


def propose(known: Rays, snr: np.ndarray, scanned: Scanned, views: Views) -> Proposal:
    """Adds to the `known` rays, of matched-filter `snr`, the peaks of their residual that may pay."""
    lobe = footprint(views.basis.shape[1])
    reach = int(NEIGHBOUR_BEAMWIDTHS * (len(lobe) // 2 + 1))
    sure = (scanned.looks[known.direction] * (snr - np.log1p(snr)) > SURE_EVIDENCE).astype(float)
    shadow, support = np.zeros((2, *scanned.ratio.shape), np.float32)
    stamp(shadow, known.cells, DEEPEST_SHADOW * snr / (1 + snr), lobe, False)
    stamp(support, known.cells, sure, np.ones((2 * reach + 1, 2 * NEIGHBOUR_DELAYS + 1)), True)
    own = tuple(known.cells.T)
    # A known ray's cell must not outshine its neighbours, nor vouch for itself.
    shadow[own] = 0
    support[own] -= sure

    lone = np.interp(np.log(scanned.crowding), [0, np.log(CROWDED)], [LONE_PRICE, NEIGHBOUR_PRICE])
    prices = np.column_stack([lone, np.full(len(lone), NEIGHBOUR_PRICE)])
    promise = peaks(scanned.ratio, shadow, support, scanned.looks, prices)
    promise[own] = 0
    direction, user, delay = _best_cells(promise, views)

    rays = known.joined(Rays(user, delay, direction, np.zeros(len(user))))
    price = prices[rays.direction, (support[tuple(rays.cells.T)] > 0).astype(int)]
    price[: len(snr)] *= KEEP_SHARE
    return Proposal(rays, price, promise[direction, user, delay])


def _best_cells(promise: np.ndarray, views: Views) -> tuple[np.ndarray, ...]:
    """The indices of the few most promising cells of each view, best first."""
    cells = np.flatnonzero(promise.ravel() > 0)
    cells = cells[np.argsort(-promise.ravel()[cells], kind="stable")]
    direction = cells // promise[0].size
    rank = views.near[:, direction].cumsum(axis=1)[
        views.coverage[:, direction].argmax(axis=0), np.arange(len(cells))
    ]
    return np.unravel_index(cells[rank <= TRIED_IN_A_VIEW], promise.shape)
