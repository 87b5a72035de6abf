"""The polarisation of a new ray, for an array with two.

For the whitened responses A (d, 2) of its direction, the mix p that explains most of the residual maximises
p^H S p / p^H A^H A p, where S is the sum of z z^H over the matched filters' outputs z = A^H R x*. That is the
leading generalised eigenvector (Ferrara and Parks, IEEE Transactions on Antennas and Propagation 31, 1983).
"""

import numpy as np

from scattermap.blocks.dsp.rays.grid import Rays
from scattermap.blocks.dsp.rays.residual_scan import Whitening
from scattermap.blocks.dsp.rays.sample_kernels import correlate
from scattermap.blocks.dsp.rays.views import Views
from scattermap.blocks.dsp.rays.waveforms import Waveforms

# A polarisation that the views see 15 dB less than the other is not searched, as with `views.FAINTEST`.
LOADING = 0.03


def best_mixes(
    rays: Rays, views: Views, waveforms: Waveforms, residual: np.ndarray, whitening: Whitening
) -> np.ndarray:
    """(ray, 2) of unit norm, for the planar `residual`."""
    table, rows = waveforms.used_by(rays.user, rays.delay)
    outputs, gram = np.zeros((2, len(rows), 2, 2), complex)
    for view, scanned in enumerate(views.scanned[:, rays.direction]):
        own = np.flatnonzero(scanned)
        if len(own):
            seen = views.response[view, rays.direction[own]] @ whitening.of_views[view].T
            filters = (seen @ whitening.of_residual[view].conj()).reshape(2 * len(own), -1)
            matched = correlate(residual[view], filters, table, rows[own].repeat(2)).reshape(len(own), 2, -1)
            outputs[own] += matched @ matched.conj().swapaxes(1, 2)
            gram[own] += seen.conj() @ seen.swapaxes(1, 2)
    gram += LOADING * np.einsum("rii->r", gram)[:, None, None] * np.eye(2)
    inverse = np.linalg.inv(np.linalg.cholesky(gram))
    adjoint = inverse.conj().swapaxes(1, 2)
    mixes = (adjoint @ np.linalg.eigh(inverse @ outputs @ adjoint)[1][:, :, -1:])[:, :, 0]
    return mixes / np.linalg.norm(mixes, axis=1, keepdims=True)
