"""Beams that gather each path into few of them, for an array of which nothing is known.

Of all unitary bases, the eigenvectors of the channels' covariance R give the smallest sum over beams of
log(power), which is log det R (Hadamard's inequality). But on a large array they mix users of equal power
and are noisy. So the DFT, or the channels as they are, are preferred if they achieve half of what the
eigenvectors do.
"""

import numpy as np
from scipy import fft

from scattermap.blocks.dsp.sync.sampling import padded

# Up to this many channels, eigenvectors cost nothing and also set a strong user or a jammer apart.
_FEW_CHANNELS = 8
# A bound on the covariance's cost.
_MOST_SAMPLES = 8192


def basis_for(samples: np.ndarray) -> np.ndarray:
    """`FrontEnd.basis` for `samples` (time, channel)."""
    channels = samples.shape[1]
    power = np.einsum("tc,tc->t", *[np.abs(samples, dtype=float)] * 2)
    # Where bursts are rare, the loudest samples are theirs.
    chosen = np.argsort(-power, kind="stable")[: min(np.count_nonzero(power), _MOST_SAMPLES)]
    scale = np.sqrt(power[chosen].mean() / channels) if len(chosen) else 1.0
    loud = (samples[chosen] / scale).astype(np.complex64)
    covariance = (loud.conj().T @ loud).astype(complex) / max(len(loud), 1) + 1e-6 * np.eye(channels)
    values, basis = np.linalg.eigh(covariance)
    if channels > _FEW_CHANNELS:
        # Sampling alone lowers log det R by about N² / 2n.
        best = np.log(np.maximum(values, 1e-6)).sum() + channels**2 / (2 * max(len(loud), 1))
        even = channels * np.log(values.mean())
        fixed = (np.eye(channels), fft.fft(np.eye(channels), norm="ortho"))
        sums = [np.log(np.sum(each.conj() * (covariance @ each), axis=0).real).sum() for each in fixed]
        if min(sums) < (best + even) / 2 or len(loud) < 2 * channels:
            basis = fixed[int(np.argmin(sums))]
    return padded(basis / scale)
