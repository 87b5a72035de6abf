"""Root-raised-cosine pulse shaping and matched filtering, at any ratio of rates."""

from functools import cache

import numpy as np

HALF_SPAN = 12
"""Chips on each side of the pulse's peak."""

_TABLE_STEPS = 1024
_BLOCK = 64


def root_raised_cosine(chips: np.ndarray, rolloff: float) -> np.ndarray:
    """The pulse of unit energy, at times in chips. Written with sincs, it has no singular points."""
    edge = rolloff * chips
    return (1 - rolloff) * np.sinc((1 - rolloff) * chips) + rolloff * (
        np.cos(np.pi * (chips + 0.25)) * np.sinc(edge + 0.25)
        + np.cos(np.pi * (chips - 0.25)) * np.sinc(edge - 0.25)
    )


@cache
def _table(rolloff: float) -> np.ndarray:
    pulse = root_raised_cosine(np.arange(HALF_SPAN * _TABLE_STEPS) / _TABLE_STEPS, rolloff)
    return np.append(pulse, 0).astype(np.float32)


def _filter(signal: np.ndarray, positions: np.ndarray, stretch: float, rolloff: float) -> np.ndarray:
    """out[i] = sum_n signal[n] pulse((positions[i] - n) / stretch) / stretch, with zeros outside."""
    table, reach = _table(rolloff), HALF_SPAN * stretch
    parts = np.ascontiguousarray(signal, np.complex64).view(np.float32)
    out = np.empty((len(positions), parts.shape[1]), np.float32)
    for first in range(0, len(positions), _BLOCK):
        wanted = positions[first : first + _BLOCK]
        low = min(max(int(wanted.min() - reach), 0), len(parts))
        high = max(min(int(wanted.max() + reach) + 1, len(parts)), low)
        steps = np.abs(wanted[:, None] - np.arange(low, high)) * (_TABLE_STEPS / stretch) + 0.5
        out[first : first + _BLOCK] = table.take(steps.astype(np.intp), mode="clip") @ parts[low:high]
    out /= stretch
    return out.view(np.complex64)


def shape(chips: np.ndarray, times: np.ndarray, rolloff: float) -> np.ndarray:
    """(time, channel) the waveform of `chips` (chip, channel) at `times`, in chips. It keeps their power."""
    return _filter(chips, times, 1.0, rolloff)


def matched(samples: np.ndarray, positions: np.ndarray, oversampling: float, rolloff: float) -> np.ndarray:
    """(chip, channel) the matched filter's output at `positions`, in samples. It undoes `shape`."""
    return _filter(samples, positions, oversampling, rolloff)
