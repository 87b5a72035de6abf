"""The basis of a span whose beams are narrowest.

The rate depends on the beams' span alone. Narrow beams in that span each serve one group of users, and have
nearly constant modulus, so phase shifters can follow them.
"""

import numpy as np


def on_a_line(basis: np.ndarray) -> np.ndarray:
    """The eigenvectors of spatial frequency within the span of `basis` (antenna, chain), in order of angle."""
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
    seen = responses @ basis.conj() / np.linalg.norm(responses, axis=1, keepdims=True).clip(1e-150)
    left, picked = seen.copy(), []
    for _ in range(chains):
        norms = np.linalg.norm(left, axis=1)
        picked.append(norms.argmax())
        axis = left[picked[-1]] / max(norms.max(), 1e-150)
        left -= np.outer(left @ axis.conj(), axis)
    outer, _, inner = np.linalg.svd(seen[picked].T)
    return basis @ outer @ inner
