"""The noise power, from the bursts of a sweep.

The covariance of D chains over n samples of white noise has its eigenvalues under N0 (1 + sqrt(D / n))^2
(Marchenko and Pastur, 1967). Those under that edge are averaged.
"""

import numpy as np

# The estimate is exact once the set of quiet eigenvalues stops changing. This only ends a cycle.
MOST_ROUNDS = 20
# Against the strongest eigenvalue. Below this, what looks like noise is single precision's rounding.
LEAST_NOISE = 1e-12


def estimate_noise(samples: np.ndarray) -> float:
    """The power of the white noise in (subsector, burst, chain, time), whatever signals lie on top.

    Noise alone keeps a sub-sector's covariance eigenvalues under the Marchenko-Pastur edge. Those under it
    are averaged, less the degrees of freedom that the signals above it took, until the estimate settles.
    Sub-sectors more than two standard deviations above the others hold weak signals, and are left out.
    """
    subsectors, _, chains, _ = samples.shape
    series = samples.swapaxes(1, 2).astype(np.complex128, order="C").reshape(subsectors, chains, -1)
    rank, span = sorted(series.shape[1:])
    levels = np.maximum(np.linalg.eigvalsh(series @ series.conj().swapaxes(1, 2))[:, -rank:], 0) / span
    edge = (1 + np.sqrt(rank / span)) ** 2
    noise = float(np.sort(levels, axis=None)[levels.size // 4])
    for _ in range(MOST_ROUNDS):
        quiet = levels <= noise * edge
        signals = rank - quiet.sum(axis=1)
        energy, freedom = span * np.sum(levels * quiet, axis=1), (rank - signals) * (span - signals)
        pooled = energy.sum() / freedom.sum()
        plain = energy <= pooled * (freedom + 2 * np.sqrt(freedom))
        previous, noise = noise, float(energy[plain].sum() / freedom[plain].sum())
        if noise == previous:
            break
    return max(noise, LEAST_NOISE * float(levels.max()))
