"""Whether a converter has clipped.

Clipped samples lie on the sides of a square in the complex plane. A calibration turns and scales that
square, so its sides are looked for as edges of the samples' convex hull: in unclipped noise an edge holds
two samples, and a side holds many.
"""

import numpy as np

_DIRECTIONS = np.exp(2j * np.pi * (np.arange(16) + 0.37) / 16)
# The loudest samples in which the sides are looked for.
_CANDIDATES = 512
# Of the largest magnitude. It is above single precision's rounding, and below a step of 16 bits.
_TOLERANCE = 4e-6
# Fewer different samples on an edge may be chance, or the few levels of a noiseless signal.
_LEAST_ON_SIDE = 8


def _clipped_count(values: np.ndarray) -> int:
    spared = max(len(values) - _CANDIDATES, 0)
    loud = values[np.argpartition(np.abs(values), spared)[spared:]].astype(complex) if len(values) else values
    # Real-valued samples all lie on one line.
    if not loud.imag.any():
        return 0
    loud /= np.abs(loud).max()
    corners = loud[(loud * _DIRECTIONS[:, None].conj()).real.argmax(axis=1)]
    edges = np.roll(corners, -1) - corners
    on_sides = np.zeros(len(loud), bool)
    for corner, edge in zip(corners[edges != 0], edges[edges != 0], strict=True):
        inside = ((loud - corner) * np.conj(edge) / abs(edge)).imag
        on_edge = inside < _TOLERANCE
        is_side = np.count_nonzero(on_edge) >= _LEAST_ON_SIDE and inside.min() > -_TOLERANCE
        if is_side and len(np.unique(loud[on_edge].round(4))) >= _LEAST_ON_SIDE:
            on_sides |= on_edge
    return int(on_sides.sum())


def clipped_share(samples: np.ndarray) -> np.ndarray:
    """(channel,) about what share of `samples` (time, channel) lies at the converter's limits."""
    # When most samples clip, the loudest are all the square's corners. So a few are also taken as they come.
    parts = samples, samples[:: len(samples) // _CANDIDATES + 1]
    return np.max([[_clipped_count(each) / max(len(part), 1) for each in part.T] for part in parts], axis=0)
