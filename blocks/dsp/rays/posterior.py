"""One step of the ray fit: the rays' powers by likelihood, and what they leave of the bursts."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.rays import power_kernels as ray_kernels

PASSES = 2


class Model(NamedTuple):
    """In a view, a burst is the sum of a[ray] responses[view, ray] waveforms[rows[ray]]^T plus unit noise.

    The amplitudes a are CN(0, power), and drawn anew for each burst.
    """

    responses: np.ndarray
    """(view, ray, dimension)."""
    waveforms: np.ndarray
    """(waveform, time)."""
    rows: np.ndarray
    """(ray,)."""
    users: np.ndarray
    """(ray,)."""
    included: np.ndarray
    """(view, ray) the rays that the sum runs over."""
    judges: np.ndarray
    """(view, ray) the views that decide each ray's power. In the others it is only cancelled."""


class Posterior(NamedTuple):
    power: np.ndarray
    """(ray,) zero for a ray that is not worth its price."""
    gain: float
    """The rise in log-likelihood, less prices."""
    residual: np.ndarray
    """(view, burst, dimension, time) the bursts less the rays' posterior means."""
    kept: np.ndarray
    """(view, dimension, dimension) the residual's expected covariance: the means take a part of the noise."""
    evidence: np.ndarray
    """(ray, burst) each burst's log-likelihood ratio for the ray, given all the others."""
    coherence: np.ndarray
    """(ray,) its user's power near the ray, over what independent rays of these amplitudes would give."""


def refit(
    bursts: np.ndarray, model: Model, power: np.ndarray, price: np.ndarray, ceiling: np.ndarray
) -> Posterior:
    """Raise the likelihood of `bursts` (view, burst, dimension, time) over the powers, from `power`.

    A ray stays only if it adds more than its `price` to the log-likelihood. No power passes its `ceiling`.
    """
    views, count, size, length = bursts.shape
    view_of, ray_of = np.nonzero(model.included)
    sizes = model.included.sum(axis=1)
    starts = np.append(0, sizes.cumsum())
    runs = [slice(*ends) for ends in pairwise(starts)]
    slot_of = np.arange(len(ray_of)) - starts[view_of]
    slots = np.full((len(power), views), -1)
    slots[ray_of, view_of] = slot_of

    seen, rows = model.responses[view_of, ray_of], model.rows[ray_of]
    overlaps = np.asarray(model.waveforms.conj() @ model.waveforms.T, complex)
    signatures = seen.astype(np.complex64)[:, :, None] * model.waveforms.astype(np.complex64)[rows, None, :]
    signatures = signatures.reshape(len(rows), size * length)
    tables = np.zeros((views, 2, sizes.max(), (count + sizes.max() + 7) & ~7))
    for table, run, received in zip(tables, runs, bursts.conj().reshape(views, count, -1), strict=True):
        ray_kernels.fill(table, (signatures[run] @ received.T).conj(), seen[run], rows[run], overlaps)

    power = np.minimum(power, ceiling)
    order = np.tile(np.arange(len(power)), PASSES)
    gain = ray_kernels.ascend(
        tables, slots, model.judges.T.copy(), sizes, count, power, price, ceiling, order
    )

    prior = power[ray_of]
    matched = tables[view_of, 0, slot_of, :count] + 1j * tables[view_of, 1, slot_of, :count]
    means = (prior[:, None] * matched).astype(np.complex64)
    residual, absorbed = bursts.copy(), np.zeros((views, size, size), complex)
    users, energies = model.users[ray_of], np.zeros((len(power), 2))
    for view, run in enumerate(runs):
        energies[ray_of[run]] += ray_kernels.beam_energies(
            means[run], users[run], seen[run], rows[run], overlaps
        )
        residual[view] -= (means[run].T @ signatures[run]).reshape(count, size, length)
        half = ray_kernels.absorbed_half(tables[view], count, prior[run], seen[run], rows[run], overlaps)
        absorbed[view] = seen[run].T @ half
    kept = np.eye(size) - (absorbed + absorbed.conj().swapaxes(1, 2)) / length

    # Each ray's posterior variance over its prior one.
    left = np.maximum(1 - prior * tables[view_of, 0, slot_of, count + slot_of], 1e-14)[:, None]
    evidence = np.zeros((len(power), count))
    ratios = (matched.real**2 + matched.imag**2) * prior[:, None] / left + np.log(left)
    np.add.at(evidence, ray_of, ratios * model.judges[view_of, ray_of, None])
    return Posterior(power, gain, residual, kept, evidence, energies[:, 0] / energies[:, 1].clip(1e-300))
