"""Root-raised-cosine pulses, and shaping with them at any ratio of rates.

The pulse's spectrum is the root of a raised cosine that falls from 1 to 0 between (1 - rolloff) / 2 and
(1 + rolloff) / 2 cycles a chip (Proakis and Salehi, Digital Communications, section 9.2).
"""

from functools import cache

import numpy as np

HALF_SPAN = 12
"""Chips on each side of the pulse's peak. At a roll-off of 0.35, -49 dB of its energy lies beyond."""

# Half a step of the table is an error of -60 dB.
_TABLE_STEPS = 1024
# Times that are shaped by one matrix product.
_BLOCK = 64


def root_raised_cosine(chips: np.ndarray, rolloff: float) -> np.ndarray:
    """The pulse of unit energy, at times in chips. Written with sincs, it has no singular points."""
    edge = rolloff * chips
    return (1 - rolloff) * np.sinc((1 - rolloff) * chips) + rolloff * (
        np.cos(np.pi * (chips + 0.25)) * np.sinc(edge + 0.25)
        + np.cos(np.pi * (chips - 0.25)) * np.sinc(edge - 0.25)
    )


def raised_cosine(chips: np.ndarray, rolloff: float) -> np.ndarray:
    """The pulse behind its matched filter: 1 at 0, and 0 at every other whole chip."""
    pulse = np.where(chips == np.rint(chips), chips == 0, np.sinc(chips))
    if rolloff:
        # cos(pi b t) / (1 - (2 b t)^2), written without its singular points.
        pulse *= np.pi / 4 * (np.sinc(rolloff * chips + 0.5) + np.sinc(rolloff * chips - 0.5))
    return pulse


@cache
def _table(rolloff: float) -> np.ndarray:
    pulse = root_raised_cosine(np.arange(HALF_SPAN * _TABLE_STEPS) / _TABLE_STEPS, rolloff)
    return np.append(pulse, 0).astype(np.float32)


def shape(chips: np.ndarray, times: np.ndarray, rolloff: float) -> np.ndarray:
    """(time, channel) the waveform of `chips` (chip, channel) at `times`, in chips. It keeps their power."""
    table, parts = _table(rolloff), np.ascontiguousarray(chips, np.complex64).view(np.float32)
    out = np.empty((len(times), parts.shape[1]), np.float32)
    for first in range(0, len(times), _BLOCK):
        wanted = times[first : first + _BLOCK]
        low = min(max(int(wanted.min() - HALF_SPAN), 0), len(parts))
        high = max(min(int(wanted.max() + HALF_SPAN) + 1, len(parts)), low)
        steps = np.abs(wanted[:, None] - np.arange(low, high)) * _TABLE_STEPS + 0.5
        out[first : first + _BLOCK] = table.take(steps.astype(np.intp), mode="clip") @ parts[low:high]
    return out.view(np.complex64)
