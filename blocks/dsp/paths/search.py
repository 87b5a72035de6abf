"""Finds the rays that are most likely, in rounds of bounded cost.

A round adds the residual's peaks as rays. It then moves all rays together by Gauss-Newton steps, and drops
those whose evidence is below ln(cells / FALSE_RAY), which noise passes in some cell with a chance of
about FALSE_RAY. This is Newtonized orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, IEEE Trans.
Signal Processing, 2016), with many rays added at once.
"""

import numpy as np

from scattermap.blocks.dsp.paths.likelihood import Fit
from scattermap.blocks.dsp.paths.model import DELAY, Rays, squared
from scattermap.blocks.dsp.paths.proposals import Proposer
from scattermap.blocks.dsp.paths.views import Part

FALSE_RAY = 0.01
MAX_ROUNDS = 16
MAX_RAYS = 320
MAX_GAINS = 192
"""In one part. The cost of a step grows with the cube of this."""
# The cost after which no round begins, and what one round's steps may take. See `_cost`.
_BUDGET = 4e9
_ROUND_BUDGET = 6e7
# Rays in a part, counting those that come through sidelobes; at the end, their cube summed over the parts.
_ROOM = 12
_LAST_BUDGET = 1e7
# The search ends with a round that neither adds this share of rays nor halves the residual.
_LEAST_GROWTH = 0.1
_MOST_STEPS = 30
# In resolution cells. Beyond about a third of one, the likelihood is no longer near a parabola.
_LONGEST_STEP = 0.3
# A step has converged below a tenth of a standard deviation; within a round, also below this many cells.
_SETTLED = 0.01
_DAMPING = 1e-3
# Rays this alike are under 0.08 cells apart, where two only imitate one and its derivative.
_SAME_RAY = 0.98
# Of two weak rays this alike, each may be what makes the other needless, so one is dropped at a time.
_RIVALS = 0.2


def find_rays(
    proposer: Proposer, parts: list[Part], seeds: Rays, wanted: np.ndarray, span: float
) -> tuple[Fit, float]:
    """Fit the rays of all users, down to `span` times the strongest of each `wanted` (user,) user.

    `seeds` are tried in the first round, besides the peaks. Also returns the cost, in the units of `_cost`.
    """
    least_evidence = evidence_needed(proposer)
    fit = Fit(proposer.model, proposer.views, parts, Rays.none(), _ROOM)
    spent = 0.0
    for _ in range(MAX_ROUNDS):
        before = len(fit.rays.user)
        new = proposer.propose(fit, seeds, _least_energy(fit, wanted, span), least_evidence)
        spent += proposer.cost
        new, seeds = _within_limits(fit, new), Rays.none()
        if not len(new.user):
            break
        left = sum(each.left for each in fit.parts)
        fit, cost = _settle(fit.with_rays(fit.rays.joined(new)), proposer, _SETTLED)
        spent += cost
        few_more = len(fit.rays.user) <= (1 + _LEAST_GROWTH) * before
        if spent > _BUDGET or (few_more and sum(each.left for each in fit.parts) > left / 2):
            break
    if len(parts) > len(proposer.slots):
        fit = fit.with_rays(fit.rays, max(_ROOM, int((_LAST_BUDGET / len(parts)) ** (1 / 3))))
    fit, cost = _settle(fit, proposer, 0.0)
    return fit, spent + cost


def evidence_needed(proposer: Proposer) -> float:
    return float(np.log(proposer.cells / FALSE_RAY))


def _least_energy(fit: Fit, wanted: np.ndarray, span: float) -> np.ndarray:
    """(user,) below this, a ray would neither be listed nor disturb the weakest user's rows."""
    strongest = np.zeros(len(wanted))
    np.maximum.at(strongest, fit.rays.user, fit.rays.energy * fit.coverage)
    weakest = strongest[wanted].min() if wanted.any() else strongest.max()
    # Another user's pilot keeps out all but a tenth or less of a ray.
    return span * np.where(wanted, np.minimum(strongest, 10 * weakest), weakest)


def _within_limits(fit: Fit, new: Rays) -> Rays:
    """The strongest of `new` that leave each part at least half of its samples to measure the noise."""
    view = squared(fit.views.see(fit.model.responses(new.place))).sum(axis=(2, 3)).argmax(axis=0)
    slots = fit.model.sounding.slots(fit.model.length)
    kept = np.zeros(len(view), bool)
    for each in fit.parts:
        length, size, _ = each.part.samples.shape
        most = max(min(length * size // 2, MAX_GAINS) // each.polarizations, 1)
        own = np.flatnonzero((view == each.part.view) & np.isin(new.user, slots[each.part.slot][0]))
        kept[own[: max(most - len(each.members), 0)]] = True
    return new.take(np.flatnonzero(kept)[: MAX_RAYS - len(fit.rays.user)])


def _settle(fit: Fit, proposer: Proposer, tolerance: float) -> tuple[Fit, float]:
    """Step and prune until no ray moves by `tolerance` cells. Returns the cost too."""
    reach = np.full(len(fit.rays.user), _LONGEST_STEP)
    last = np.zeros((len(reach), 3))
    spent = 0.0
    for number in range(_MOST_STEPS):
        if not len(reach) or (number >= 2 and spent > _ROUND_BUDGET):
            break
        spent += _cost(fit)
        # The evidence is too low while the noise power still holds what the new rays explain.
        is_current = all(each.noise < 1.5 * now for each, now in zip(fit.parts, fit.noise, strict=True))
        kept = _survivors(fit, evidence_needed(proposer) if is_current or number > 3 else -np.inf)
        kept &= ~_is_array_error(fit, proposer.array_error)
        step, deviations = _newton_step(fit, kept)
        cells = step * np.maximum(fit.steepness, 0.1 / fit.model.cell)
        length = np.linalg.norm(cells, axis=1)
        if is_current and number and kept.all() and np.all((length < tolerance) | (deviations < 0.1)):
            break
        reach = np.where(np.sum(cells * last, axis=1) < -0.5 * length**2, reach / 2, reach)
        scale = np.minimum(1, reach / np.maximum(length, 1e-30))[:, None]
        place = fit.model.confined(fit.rays.place + scale * step)
        fit = fit.with_rays(Rays(fit.rays.user, place, fit.energy).take(kept))
        reach, last = reach[kept], (scale * cells)[kept]
    return fit, spent


def _newton_step(fit: Fit, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(ray, 3) the step, and (ray,) its length in standard deviations."""
    slope, fisher = fit.information
    low, high = fit.model.limits[:, fit.axes, None]
    place, uphill = fit.rays.place[:, fit.axes].T, slope.reshape(len(fit.axes), -1)
    at_limit = (((place <= low) & (uphill < 0)) | ((place >= high) & (uphill > 0))) & (high - low != 360)
    free = np.flatnonzero(moving & ~at_limit)
    diagonal = np.maximum(fisher.diagonal(), 0)
    # One cell of prior width keeps an axis that the data do not measure where it is.
    prior = np.repeat(fit.model.cell[fit.axes] ** -2.0, len(moving))
    damped = fisher[free[:, None], free] + np.diag((_DAMPING * diagonal + prior)[free])
    flat = np.zeros(len(slope))
    flat[free] = np.linalg.solve(damped, slope[free])
    step = np.zeros((len(moving), 3))
    step[:, fit.axes] = flat.reshape(len(fit.axes), -1).T
    return step, np.sqrt((flat**2 * diagonal).reshape(len(fit.axes), -1).sum(axis=0))


def _survivors(fit: Fit, least_evidence: float) -> np.ndarray:
    """(ray,) False for the rays to drop now."""
    rank = np.argsort(np.argsort(fit.evidence))
    weak = fit.evidence < least_evidence
    dropped, spared = weak.copy(), np.zeros(len(weak), bool)
    for each in fit.parts:
        gram = each.gram[:: each.polarizations, :: each.polarizations]
        norms = np.maximum(gram.diagonal().real, 1e-30)
        alike = squared(gram) / np.outer(norms, norms)
        home = fit.best_view[each.members] == each.part.view
        outranks = rank[each.members, None] > rank[each.members]
        spared[each.members] |= home & np.any((alike > _RIVALS) & outranks & weak[each.members], axis=1)
        dropped[each.members] |= home & np.any((alike > _SAME_RAY) & outranks.T & home, axis=1)
    return ~dropped | (weak & spared)


def _is_array_error(fit: Fit, array_error: float) -> np.ndarray:
    """(ray,) True if it has sunk to half of what a proposal needs beside a stronger ray of its user."""
    user, delay, received = fit.rays.user, fit.rays.place[:, DELAY], fit.energy * fit.coverage
    beside = (user[:, None] == user) * np.sinc(delay[:, None] - delay) ** 2 * received
    return received < array_error / 2 * beside.max(axis=1)


def _cost(fit: Fit) -> float:
    """About the complex products in one step. The constant stands for the interpreter's time in a part."""
    axes = len(fit.axes)
    return sum(
        2e6
        + (axes * (axes + 1) * each.near * each.polarizations + len(each.gains)) * len(each.gains) ** 2
        + 4 * len(each.members) * each.part.samples.size
        for each in fit.parts
    )
