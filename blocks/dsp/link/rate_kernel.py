"""The numba kernel behind `rate.sum_rate`. A vector holds neighbouring frequencies."""

import numpy as np

from scattermap.blocks.dsp.numerics import simd
from scattermap.blocks.dsp.numerics.compiled import kernel

# The float64 values in the widest registers.
LANES = 8
_load = simd.loader(LANES)


@kernel
def log_determinants(channel: np.ndarray, phases: np.ndarray, noise_power: float, loading: float) -> float:
    """The sum over bursts and frequencies of ln det(I + H^H H / N0), for H the DFT of `channel` over taps.

    channel: (burst, user, tap, chain). phases: (vector, tap, part, lane) the DFT, zero past its end.
    The diagonal of H^H H grows by the share `loading`.
    """
    _, users, taps, chains = channel.shape
    response = np.empty((min(users, chains), max(users, chains), 2, LANES))
    gram, pivots = np.empty((len(response), len(response), 2, LANES)), np.empty((len(response), LANES))
    used, counts, total = np.empty((users, taps), np.uint64), np.empty(users, np.int64), 0.0
    for burst in channel:
        _find_taps(burst, used, counts)
        for vector in range(len(phases)):
            _transform(burst, used, counts, phases[vector], response)
            _factor(response, noise_power, loading, gram, pivots)
            for pivot in pivots.flat:
                total += np.log(pivot / noise_power)
    return total


@kernel
def _find_taps(burst: np.ndarray, used: np.ndarray, counts: np.ndarray) -> None:
    """List in `used` (user, tap) the `counts` taps that are not zero."""
    for user in range(len(burst)):
        counts[user] = 0
        for tap in range(burst.shape[1]):
            is_used = False
            for chain in range(burst.shape[2]):
                is_used |= burst[user, tap, chain] != 0
            used[user, counts[user]] = tap
            counts[user] += is_used


@kernel
def _transform(
    burst: np.ndarray, used: np.ndarray, counts: np.ndarray, phases: np.ndarray, response: np.ndarray
) -> None:
    """`response` (row, column, part, lane) is H or its transpose, whichever has fewer rows."""
    users, _, chains = burst.shape
    for user in range(users):
        for chain in range(chains):
            re = im = simd.zeros_like(_load(phases, (0, 0, 0)))
            for n in range(counts[user]):
                tap = used[user, n]
                gain, x, y = burst[user, tap, chain], _load(phases, (tap, 0, 0)), _load(phases, (tap, 1, 0))
                re, im = re + (x * gain.real - y * gain.imag), im + (x * gain.imag + y * gain.real)
            row, column = (user, chain) if users <= chains else (chain, user)
            simd.store(response, (row, column, 0, 0), re)
            simd.store(response, (row, column, 1, 0), im)


@kernel
def _factor(
    response: np.ndarray, noise_power: float, loading: float, lower: np.ndarray, pivots: np.ndarray
) -> None:
    """L D L^H of H H^H + N0 I. `lower` gets L D, and `pivots` D."""
    for i in range(len(response)):
        for j in range(i + 1):
            re = im = simd.zeros_like(_load(pivots, (0, 0)))
            for n in range(response.shape[1]):
                x, y = _load(response, (i, n, 0, 0)), _load(response, (i, n, 1, 0))
                u, v = _load(response, (j, n, 0, 0)), _load(response, (j, n, 1, 0))
                re, im = re + (x * u + y * v), im + (y * u - x * v)
            if i == j:
                re = re * (1 + loading) + noise_power
            for n in range(j):
                x, y = _load(lower, (i, n, 0, 0)), _load(lower, (i, n, 1, 0))
                # The upper triangle holds L itself, transposed.
                u, v = _load(lower, (n, j, 0, 0)), _load(lower, (n, j, 1, 0))
                re, im = re - (x * u + y * v), im - (y * u - x * v)
            if i == j:
                simd.store(pivots, (i, 0), re)
            else:
                simd.store(lower, (i, j, 0, 0), re)
                simd.store(lower, (i, j, 1, 0), im)
                simd.store(lower, (j, i, 0, 0), re / _load(pivots, (j, 0)))
                simd.store(lower, (j, i, 1, 0), im / _load(pivots, (j, 0)))
