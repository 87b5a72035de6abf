"""The loops that take skew out of a stream at a radio's rate."""

import numpy as np
from numba import njit

# Samples of one channel that are filtered at a time, within the first cache.
_BLOCK = 1024


@njit(cache=True)
def shift(samples: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
    """out[t, n] = samples[t + starts[n], n]."""
    for time in range(len(out)):
        for channel in range(len(starts)):
            out[time, channel] = samples[np.uint64(time + starts[channel]), channel]


@njit(cache=True, fastmath=True)
def interpolate(samples: np.ndarray, start: int, channel: int, taps: np.ndarray, out: np.ndarray) -> None:
    """out[t, channel] = sum_j taps[j] samples[t + start + j, channel], for a multiple of 8 taps."""
    column, sums = np.zeros(_BLOCK + len(taps), np.complex64), np.empty(_BLOCK, np.complex64)
    parts, summed = column.view(np.float32), sums.view(np.float32)
    for first in range(0, len(out), _BLOCK):
        count = min(_BLOCK, len(out) - first)
        for time in range(count + len(taps) - 1):
            column[time] = samples[np.uint64(first + start + time), channel]
        summed[:] = 0
        for tap in range(0, len(taps), 8):
            a, b, c, d, e, f, g, h = taps[tap : tap + 8]
            x = parts[2 * tap :]
            for i in range(2 * _BLOCK):
                early = a * x[i] + b * x[i + 2] + c * x[i + 4] + d * x[i + 6]
                summed[i] += early + e * x[i + 8] + f * x[i + 10] + g * x[i + 12] + h * x[i + 14]
        for time in range(count):
            out[np.uint64(first + time), channel] = sums[time]
