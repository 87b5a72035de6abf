"""What analog hardware can apply: phase-only weights of a few bits, and sub-arrays.

For a wanted beam w, the applied one is f = argmax |f^H R w|^2 / f^H R f over the hardware's weights, which is
the least mean square error between the two outputs. On a sub-array S without phase steps, it is the Wiener
solution f_S = R_SS^-1 (R w)_S.
"""

import numpy as np

from scattermap.blocks.dsp.array import toeplitz
from scattermap.blocks.dsp.array.geometry import Array

# With 3 bits on the paper's line, more passes leave the sum rate the same to four digits.
_FIT_PASSES = 8
# There, the least coverage stops rising after 5 rounds. The rest is margin for other arrays.
_COVER_ROUNDS = 20
# White power added to the covariance, over its own. Less buys nulls with gain: a tenth of this costs 4% of
# the sum rate on Table I. Ten times as much is plain rounding, which keeps no nulls.
_LOADING = 1.0


def wiring(antennas: int, chains: int, subarrays: bool, array: Array | None = None) -> np.ndarray:
    """(antenna, chain) True where an antenna feeds a chain. The array is a line unless it is given."""
    if not subarrays:
        return np.ones((antennas, chains), bool)
    return (array or Array.line(antennas)).tiles(chains)[:, None] == np.arange(chains)


def _unit(weights: np.ndarray) -> np.ndarray:
    return weights / np.maximum(np.linalg.norm(weights, axis=0), 1e-300)


def _nearest(weights: np.ndarray, phase_bits: int, wired: np.ndarray) -> np.ndarray:
    """Each weight rounded by itself."""
    if phase_bits:
        step = 2 * np.pi / 2**phase_bits
        weights = np.exp(1j * step * np.round(np.angle(weights) / step))
    return _unit(weights * wired)


def realize(
    weights: np.ndarray,
    phase_bits: int,
    subarrays: bool,
    lags: np.ndarray | None = None,
    array: Array | None = None,
) -> np.ndarray:
    """Unit-norm weights (antenna, chain) within the hardware's limits. Realizing twice changes nothing.

    Each column f stands in for its own wanted column w, so it keeps its group. It maximizes the
    correlation of the two chains' outputs, |f^H R w|^2 / f^H R f, which keeps w's nulls and moves the
    error to angles where nothing arrives. `lags` is the array's covariance R, noise included:
    (antenna, antenna), or a line's first column (antenna,). R is white without it.
    """
    wanted = _unit(weights)
    if not (phase_bits or subarrays):
        return wanted
    wired = wiring(len(weights), weights.shape[1], subarrays, array)
    if np.allclose(_nearest(wanted, phase_bits, wired), wanted, rtol=0, atol=1e-12):
        return wanted
    covariance = _LOADING * np.eye(len(weights), dtype=complex)
    if lags is not None:
        received = toeplitz.dense(lags) if lags.ndim == 1 else lags
        level = (lags[0] if lags.ndim == 1 else lags.diagonal().mean()).real
        covariance += received / level if level > 0 else 0
    targets = covariance @ wanted
    fitted = np.zeros(weights.shape, complex)
    for chain, rows in enumerate(wired.T):
        part, target = covariance[np.ix_(rows, rows)] if subarrays else covariance, targets[rows, chain]
        best = np.linalg.solve(part, target) if subarrays else wanted[:, chain]
        fitted[rows, chain] = _phases(part, target, best, phase_bits) if phase_bits else best
        if not fitted[rows, chain].any():
            fitted[rows, chain] = 1
    return _unit(fitted)


def _phases(covariance: np.ndarray, target: np.ndarray, start: np.ndarray, phase_bits: int) -> np.ndarray:
    from scattermap.blocks.dsp.array.phase_fit import fit_phases

    arrays = (np.ascontiguousarray(each, complex) for each in (covariance, target, start))
    return fit_phases(*arrays, 2**phase_bits, _FIT_PASSES)


def coverage(looks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(angle,) the share of each unit-norm response in `looks` (angle, antenna) that the weights span."""
    axes, gains, _ = np.linalg.svd(weights, full_matrices=False)
    return np.sum(np.abs(looks @ axes[:, gains > 1e-4].conj()) ** 2, axis=1)


def search_weights(
    looks: np.ndarray, chains: int, phase_bits: int, subarrays: bool, array: Array | None = None
) -> np.ndarray:
    """(antenna, chain) weights within the hardware's limits that cover `looks` (angle, antenna).

    Only their span matters. Sub-arrays all point at the sub-sector. A full network starts from a comb
    of beams across it, which needs no amplitudes, and alternates between the best mix of the chains for
    each look angle and the best weights for that mix.
    """
    antennas = looks.shape[1]
    wired = wiring(antennas, chains, subarrays, array)
    if subarrays:
        leading = [np.linalg.svd((looks * rows).T, full_matrices=False)[0][:, 0] for rows in wired.T]
        return _nearest(np.stack(leading, axis=1), phase_bits, wired)
    phases = _line_comb(looks, chains) if array is None or array.is_line else _spread_beams(looks, chains)
    # Each beam starts at another phase, so that their rounding errors differ.
    candidates = [_nearest(np.exp(1j * (phases + np.arange(chains))), phase_bits, wired)]
    for _ in range(_COVER_ROUNDS):
        weights = candidates[-1].copy()
        mix = np.linalg.lstsq(weights, looks.T, rcond=1e-4)[0]
        for chain in range(chains):
            left = looks.T - weights @ mix + np.outer(weights[:, chain], mix[chain])
            weights[:, chain] = _nearest(left @ mix[chain].conj(), phase_bits, wired[:, chain])
        candidates.append(weights)
    return max(candidates, key=lambda each: coverage(looks, each).min())


def _line_comb(looks: np.ndarray, chains: int) -> np.ndarray:
    """(antenna, chain) the phases of evenly spaced beams, at least 3/4 of a beamwidth apart."""
    antennas = looks.shape[1]
    turns = np.unwrap(np.angle(looks[:, min(1, antennas - 1)] / looks[:, 0]))
    pitch = max(np.ptp(turns) / chains, 1.5 * np.pi / antennas)
    return np.arange(antennas)[:, None] * (turns.mean() + pitch * (np.arange(chains) - (chains - 1) / 2))


def _spread_beams(looks: np.ndarray, chains: int) -> np.ndarray:
    """(antenna, chain) the phases of the looks that pivoted Gram-Schmidt picks, which are far apart."""
    left, beams = looks.copy(), []
    for _ in range(chains):
        pick = np.linalg.norm(left, axis=1).argmax()
        beams.append(np.angle(looks[pick]))
        axis = _unit(left[pick])
        left -= np.outer(left @ axis.conj(), axis)
    return np.stack(beams, axis=1)
