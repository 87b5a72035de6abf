"""The basis of a span whose beams are narrowest.

The rate depends on the beams' span alone. Narrow beams in that span each serve one group of users, and have
nearly constant modulus, so phase shifters can follow them.
"""

import numpy as np

# The span holds strong rays, so only so many of the strongest are tried. That bounds the cost.
CANDIDATES_PER_CHAIN = 48


def on_a_line(basis: np.ndarray) -> np.ndarray:
    """The eigenvectors of spatial frequency in the span of `basis` (antenna, chain), in order of angle."""
    size = 2 * len(basis)
    patterns = np.fft.fft(basis, size, axis=0)
    return basis @ np.linalg.eigh((patterns.conj().T * np.fft.fftfreq(size)) @ patterns)[1]


def toward(basis: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """The orthonormal beams in the span of `basis` that are nearest to some of `responses` (ray, antenna).

    Pivoted Gram-Schmidt picks the responses, and the polar factor orthonormalizes them: the selected columns
    of Damle, Lin and Ying, J. Chem. Theory Comput. 11 (2015). It needs nothing of the array's shape.
    """
    chains = basis.shape[1]
    if not len(responses):
        return basis
    norms = np.sqrt(np.vecdot(responses, responses).real)
    strongest = np.argsort(-norms, kind="stable")[: CANDIDATES_PER_CHAIN * chains]
    seen = responses[strongest] @ basis.conj() / norms[strongest, None].clip(1e-30)
    left, picked = seen.copy(), []
    for _ in range(chains):
        norms = np.linalg.norm(left, axis=1)
        picked.append(norms.argmax())
        axis = left[picked[-1]] / max(norms.max(), 1e-150)
        left -= np.outer(left @ axis.conj(), axis)
    outer, _, inner = np.linalg.svd(seen[picked].T)
    return basis @ outer @ inner
