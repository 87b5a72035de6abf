"""One step of the ray fit: the rays' powers by likelihood, and what they leave of the bursts.

With Sigma = I + Phi P Phi^H, the amplitudes' posterior mean is P Phi^H Sigma^-1 y, and the residual is
Sigma^-1 y (Kay, Estimation Theory, chapter 10).
"""

from math import prod
from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.numerics.compiled import aligned
from scattermap.blocks.dsp.rays import power_kernels as kernels
from scattermap.blocks.dsp.rays.posterior_kernels import explain

# The second pass lets the known rays give way to the new ones, which come last in the first.
PASSES = 2


class Model(NamedTuple):
    """In a view, a burst is the sum of a[ray] responses[view, ray] waveforms[rows[ray]]^T plus unit noise.

    The amplitudes a are CN(0, power), and drawn anew for each burst.
    """

    responses: np.ndarray
    """(view, ray, dimension) complex64."""
    waveforms: np.ndarray
    """Planar (waveform, part, time)."""
    length: int
    """The samples of a burst, without the padding."""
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
    """(ray,) zero for a ray that does not make up for its penalty."""
    gain: float
    """The rise in log-likelihood, less penalties."""
    residual: np.ndarray
    """Planar (view, burst, dimension, part, time): the bursts less the rays' posterior means."""
    kept: np.ndarray
    """(view, dimension, dimension) the residual's expected covariance: the means take a part of the noise."""
    evidence: np.ndarray
    """(ray, burst) each burst's log-likelihood ratio for the ray, given all the others."""
    coherence: np.ndarray
    """(ray,) its user's power near the ray, over what independent rays of these amplitudes would give."""


def refit(
    bursts: np.ndarray, model: Model, power: np.ndarray, penalty: np.ndarray, ceiling: np.ndarray
) -> Posterior:
    """Raise the likelihood of the planar `bursts` over the powers, from `power`. They become the residual.

    A ray stays only if it adds more than its `penalty` to the log-likelihood. No power passes its `ceiling`.
    """
    views, count, size = bursts.shape[:3]
    view_of, ray_of = np.divmod(np.flatnonzero(model.included), len(power))
    sizes = model.included.sum(axis=1)
    starts = np.append(0, sizes.cumsum())
    slots = np.full((len(power), views), -1)
    slots[ray_of, view_of] = np.arange(len(ray_of)) - starts[view_of]

    narrow, rows, waveforms = model.responses[view_of, ray_of], model.rows[ray_of], model.waveforms
    overlaps, width = _overlaps(waveforms), count + sizes.max()
    shape = views, 2, sizes.max(), width + -width % kernels.LANES
    tables = aligned(prod(shape), float).reshape(shape)
    problem = tables, bursts, starts, narrow, rows, waveforms, overlaps
    kernels.fill_views(*problem)

    power = np.minimum(power, ceiling)
    order, judges = np.tile(np.arange(len(power)), PASSES), model.judges[view_of, ray_of]
    gain = kernels.ascend(tables, slots, model.judges.T.copy(), sizes, count, power, penalty, ceiling, order)

    evidence, energies, absorbed = explain(*problem, ray_of, judges, power, model.users)
    kept = np.eye(size) - absorbed / model.length
    return Posterior(power, gain, bursts, kept, evidence, energies[:, 0] / energies[:, 1].clip(1e-300))


def _overlaps(waveforms: np.ndarray) -> np.ndarray:
    """(waveform, waveform) x_i^H x_j."""
    values = waveforms[:, 0].astype(float) if waveforms.shape[1] == 1 else [1, 1j] @ waveforms
    return np.asarray(values.conj() @ values.T, complex)
