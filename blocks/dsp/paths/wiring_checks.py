"""Faults of single antennas that show in their own samples: clipping, lateness and silence.

All antennas hear the same paths, so each one's power against delay has the same shape. An antenna is late by
the lag at which its profile matches the others'. It is dead if it lacks what the others receive evenly;
unevenly, the cause may be a standing wave.
"""

import numpy as np

from scattermap.blocks.dsp.paths.model import squared

# Of the real and imaginary parts. Gaussian samples clipped this often are distorted at about -30 dB.
_CLIPPED_SHARE = 0.01
_LAG_STEPS = 4
"""For each sample."""
_LONGEST_LAG = 4
_SHIFTS = np.arange(-(_LONGEST_LAG + 3) * _LAG_STEPS, (_LONGEST_LAG + 3) * _LAG_STEPS + 1) / _LAG_STEPS
# A profile's peak must stand this many standard deviations above its floor, which places it to 0.1 samples.
_LEAST_PEAK = 15.0
# Half a sample apart, the profiles of one path have a cosine of about 0.7.
_LEAST_LAG = 0.4
_SAME_PROFILE = 0.9
_DEAD = 0.1
# Outside its nulls, a standing wave's power varies by over 0.3 of its mean; 1 dB gain errors give 0.23.
# Several paths hardly have their nulls at one antenna, so more is allowed then.
_EVEN_FOR_ONE_PATH, _EVEN = 0.25, 0.4


def clipped_share(samples: np.ndarray) -> float:
    """The share of values that are piled up at their antenna's limits, or 0 if they are too few to matter."""
    size = np.abs(np.concatenate([samples.real, samples.imag], axis=2)).swapaxes(0, 1)
    size = size.reshape(len(size), -1)
    limit = size.max(axis=1, keepdims=True)
    at_limit = size >= limit * (1 - 1e-6)
    # Unclipped, the values thin out towards the largest, also when they are coarsely quantised.
    below = np.where(at_limit, 0, size).max(axis=1, keepdims=True)
    just_below = np.sum(~at_limit & (size >= np.minimum(0.9 * limit, below * (1 - 1e-6))), axis=1)
    count = at_limit.sum(axis=1)
    # Pilots without noise take only a few values, and those are no pile.
    varied = np.array([len(np.unique(each)) > 16 for each in size])
    share = float(count[varied & (count > 8) & (count > just_below)].sum() / size.size)
    return share if share >= _CLIPPED_SHARE else 0.0


def shifted(samples: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """(..., time) turned round so that it is `lags` (...) samples later."""
    turn = np.exp(-2j * np.pi * lags[..., None] * np.fft.fftfreq(samples.shape[-1]))
    return np.fft.ifft(np.fft.fft(samples) * turn)


def delay_profile(samples: np.ndarray, waveform: np.ndarray, others: np.ndarray) -> np.ndarray | None:
    """(antenna, shift) the power in `samples` (burst, antenna, time) around a path's `waveform` (time,).

    The waveforms `others` (other, time) are nulled. None if the burst is too short, or the path too weak.
    """
    if len(waveform) * _LAG_STEPS < len(_SHIFTS):
        return None
    filters = shifted(waveform, _SHIFTS)
    if len(others):
        axes = np.linalg.qr(others.T)[0]
        filters -= (filters @ axes.conj()) @ axes.T
        filters /= np.maximum(np.linalg.norm(filters, axis=1, keepdims=True), 0.3)
    profile = squared(samples @ filters.conj().T.astype(np.complex64)).sum(axis=0, dtype=float)
    floor = np.median(profile, axis=1, keepdims=True)
    profile = np.maximum(profile - floor, 0)
    peak = np.median(profile.max(axis=1))
    return profile / peak if peak > _LEAST_PEAK * np.median(floor) / len(samples) ** 0.5 else None


def lags(profiles: np.ndarray) -> np.ndarray:
    """(antenna,) how many samples each is behind most others, from `profiles` (antenna, user, shift).

    It is 0 where that is not clear.
    """
    antennas, reach = len(profiles), _LONGEST_LAG * _LAG_STEPS
    sizes = np.sqrt(np.sum(profiles**2, axis=(1, 2), keepdims=True))
    flat = (profiles / np.maximum(sizes, 1e-300)).reshape(antennas, -1)
    typical = flat[np.argmax(flat @ flat.sum(axis=0))].reshape(profiles.shape[1:])
    steps = np.arange(-reach, reach + 1)
    match = flat @ np.stack([np.roll(typical, step, axis=1).ravel() for step in steps], axis=1)
    best, lag = match.max(axis=1), steps[match.argmax(axis=1)] / _LAG_STEPS
    audible = sizes.ravel() > 0.3 * np.median(sizes)
    clear = audible & (np.abs(lag) >= _LEAST_LAG) & (1 - match[:, reach] > 0.1 + 3 * (1 - best))
    # Where paths fade apart from antenna to antenna, some profiles match at no lag, and the lags scatter.
    alike = np.quantile(best[audible], 0.0 if profiles.shape[1] == 1 else 0.25) > _SAME_PROFILE
    scatter = np.sqrt(np.sum(lag[~clear & audible] ** 2) / max(np.sum(~clear & audible), 1))
    lag = np.where(clear & alike & (np.abs(lag) > 5 * scatter), lag, 0)
    if 2 * np.count_nonzero(lag < 0) >= antennas:
        lag = lag - np.median(lag[lag < 0])
    return np.where(np.abs(lag) >= _LEAST_LAG, lag, 0)


def dead(power: np.ndarray, error: float, groups: np.ndarray, paths: int) -> np.ndarray:
    """(antenna,) True for those that are 10 dB or more below the others of their group, a polarisation.

    `power` is each antenna's signal power over all `paths`, and `error` its standard deviation.
    """
    found, even = np.zeros(len(power), bool), _EVEN if paths > 1 else _EVEN_FOR_ONE_PATH
    for group in np.unique(groups):
        own = groups == group
        low = own & (np.maximum(power, 0) + 2 * error < _DEAD * np.quantile(power[own], 0.75))
        others = power[own & ~low]
        if len(others) > 1 and others.std() < even * others.mean():
            found |= low
    return found
