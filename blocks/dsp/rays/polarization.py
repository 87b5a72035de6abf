"""The polarisation of a new ray, for an array with two.

For the whitened responses A (d, 2) of its direction, the mix p that explains most of the residual maximises
p^H S p / p^H A^H A p, where S is the sum of z z^H over the matched filters' outputs z = A^H R x*. That is the
leading generalised eigenvector (Ferrara and Parks, IEEE Transactions on Antennas and Propagation 31, 1983).
"""

from itertools import pairwise

import numpy as np

from scattermap.blocks.dsp.rays.background import adjoint, factor
from scattermap.blocks.dsp.rays.grid import Rays
from scattermap.blocks.dsp.rays.residual_scan import Whitening
from scattermap.blocks.dsp.rays.sample_kernels import correlate
from scattermap.blocks.dsp.rays.views import FAINTEST, Views
from scattermap.blocks.dsp.rays.waveforms import Waveforms


def best_mixes(
    rays: Rays, views: Views, waveforms: Waveforms, residual: np.ndarray, whitening: Whitening
) -> np.ndarray:
    """(ray, 2) of unit norm, for the planar `residual`."""
    table, rows = waveforms.used_by(rays.user, rays.delay)
    view_of, ray_of, seen = _seen(rays, views, whitening)
    filters = (seen @ whitening.of_residual.conj()[view_of]).reshape(2 * len(seen), seen.shape[2])
    matched, rows = np.empty((len(filters), residual.shape[1]), complex), rows[ray_of].repeat(2)
    ends = 2 * np.searchsorted(view_of, np.arange(len(residual) + 1))
    for view, (start, stop) in enumerate(pairwise(ends.tolist())):
        if stop > start:
            matched[start:stop] = correlate(residual[view], filters[start:stop], table, rows[start:stop])
    pairs = matched.reshape(len(seen), 2, residual.shape[1])
    outputs, gram = np.zeros((2, len(rays.user), 2, 2), complex)
    np.add.at(outputs, ray_of, pairs @ adjoint(pairs))
    np.add.at(gram, ray_of, seen.conj() @ seen.swapaxes(1, 2))
    # A polarisation that the views barely see is not searched, any more than such a direction.
    gram += FAINTEST * np.einsum("rii->r", gram)[:, None, None] * np.eye(2)
    inverse = factor(gram)[1]
    mixes = (adjoint(inverse) @ np.linalg.eigh(inverse @ outputs @ adjoint(inverse))[1][:, :, -1:])[:, :, 0]
    return mixes / np.linalg.norm(mixes, axis=1, keepdims=True)


def relative_gains(rays: Rays, views: Views, whitening: Whitening) -> np.ndarray:
    """(ray,) the power of each ray's whitened response, over the mean of its direction's two."""
    _, ray_of, seen = _seen(rays, views, whitening)
    own = np.sum(np.abs(rays.polarization[ray_of, None] @ seen) ** 2, axis=(1, 2))
    both = np.sum(np.abs(seen) ** 2, axis=(1, 2), dtype=float)
    return 2 * np.bincount(ray_of, own, len(rays.user)) / np.bincount(ray_of, both, len(rays.user))


def _seen(rays: Rays, views: Views, whitening: Whitening) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of a view and a ray that it scans, with the direction's whitened responses (pair, 2, d)."""
    view_of, ray_of = np.nonzero(views.scanned[:, rays.direction])
    responses = views.response[view_of, rays.direction[ray_of]]
    return view_of, ray_of, responses @ whitening.of_views.swapaxes(1, 2)[view_of]
