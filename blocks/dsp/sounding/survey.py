"""What a sample of channel estimates shows of their layout: nulls, the order of the band, and the delays.

Estimates are (snapshot, user, antenna, subcarrier), or one user's (snapshot, antenna, subcarrier).
"""

from itertools import pairwise
from math import ceil

import numpy as np

from scattermap.blocks.dsp.sounding.tones import delay_spectrum

# A run of subcarriers is a null if it lies a step of 8 dB below both its neighbours. Fading is smooth across
# the band, and a subcarrier that is dropped by mistake costs only its share of the signal.
_NULL_STEP = 6.0
# A jump between two subcarriers is a seam if it is twice any other in size.
_SEAM_RATIO = 4.0
# Noise passes the threshold of a delay profile with the chance 3e-6 a bin.
_NOISE_SIGMAS = 4.5
_LOWER_QUARTILE_SIGMAS = -0.674
# The Blackman taper's side lobes are at -58 dB, so delays are followed down to -50 dB.
_WEAKEST_DELAY = 1e-5
# Behind a beam, a path shows that is too weak for the sum over antennas. This leaves room for later ones.
_SPARE_SHARE = 0.25
SPARE_TAPS = 2
# Where the profile shows less than 20 dB, the noise may hide strong paths from it. The window then takes
# 32 taps, as pilots of chips do by default, or half the period if that is less.
_NOISY_RANGE, _NOISY_TAPS = 100.0, 32


def null_subcarriers(estimates: np.ndarray) -> np.ndarray:
    """(subcarrier,) True where one user has no estimate: zeros, NaN, a run of only noise, or a lone spur."""
    power = np.mean(np.abs(estimates) ** 2, axis=(0, 1), dtype=float)
    null = (power == 0) | np.isnan(estimates).all(axis=(0, 1))
    if null.all():
        return null
    power = np.where(null, 0, np.nan_to_num(power, nan=np.nanmax(power, initial=0)))
    weak = power * _NULL_STEP < np.quantile(power[~null], 0.9)
    edges = [0, *(np.flatnonzero(np.diff(weak)) + 1), len(weak)]
    for start, stop in pairwise(edges):
        beside = [power[each] for each in (start - 1, stop) if 0 <= each < len(power)]
        if weak[start] and power[start:stop].max() * _NULL_STEP < min(beside):
            null[start:stop] = True
    if len(power) >= 8:
        # A leaking oscillator lifts one subcarrier, mostly DC, above the two on each side of it.
        near = np.lib.stride_tricks.sliding_window_view(np.where(null, np.inf, power), 5)
        null[2:-2] |= near[:, 2] > _NULL_STEP * near[:, [0, 1, 3, 4]].max(axis=1)
    return null


def own_period(subcarriers: np.ndarray, period: int) -> int:
    """The taps after which a delay looks the same again on `subcarriers`, which may be a comb."""
    return max(period // max(int(np.gcd.reduce(np.diff(subcarriers))), 1), 1)


def starts_at_dc(estimates: np.ndarray, null: np.ndarray) -> bool:
    """Whether the band is in an FFT's order, so that its two edges meet in the middle of the array.

    They meet in a guard band, or else in a seam: the one place where H[m + 1] conj(H[m]) is not as elsewhere.
    """
    count = estimates.shape[-1]
    middle, unused = (count + 1) // 2, np.asarray(null.all(axis=0))
    if count < 8:
        return False
    # A jump takes in four subcarriers, and means nothing if one of them is a null.
    spoilt = np.any([np.roll(null.any(axis=0), shift) for shift in (-2, -1, 0, 1)], axis=0)
    if spoilt[middle - 1] or unused[[1, -1]].any() or spoilt.mean() > 0.5:
        return bool(unused[middle - 1 : middle + 1].all() and not unused[[1, -1]].any())
    turns = np.stack(
        [np.sum(np.roll(each, -1, -1) * each.conj(), axis=1, dtype=complex) for each in estimates]
    )
    jumps = np.sum(np.abs(turns - (np.roll(turns, 1, -1) + np.roll(turns, -1, -1)) / 2) ** 2, axis=(0, 1))
    jumps[spoilt] = 0
    return bool(
        jumps[middle - 1] > _SEAM_RATIO * np.delete(jumps, np.arange(middle - 2, middle + 1)).max() > 0
    )


def users_look_like_snapshots(estimates: np.ndarray) -> bool:
    """Whether the array's covariance stays the same along the users' axis, and not along the snapshots'."""
    some = np.nan_to_num(estimates[:8, :8, :64, :: ceil(estimates.shape[-1] / 256)]).astype(complex)
    if min(some.shape[:2]) < 2 or some.shape[2] < 4:
        return False
    covariances = (some @ some.conj().swapaxes(2, 3) * (1 - np.eye(some.shape[2]))).reshape(
        *some.shape[:2], -1
    )
    covariances /= np.maximum(np.linalg.norm(covariances, axis=2, keepdims=True), np.finfo(float).tiny)
    over_snapshots = np.mean(np.sum(covariances[1:] * covariances[:-1].conj(), axis=2).real)
    over_users = np.mean(np.sum(covariances[:, 1:] * covariances[:, :-1].conj(), axis=2).real)
    # Each is a correlation, of 1 at most.
    return bool(over_users > max(2 * over_snapshots, 0.5))


def delay_profile(estimates: np.ndarray, frequencies: np.ndarray, period: int, own: int) -> np.ndarray:
    """(delay,) one user's power above the noise, at the whole delays from -(period // 4) on.

    On a comb the delays repeat after `own` taps, and only the copy from -(own // 4) on is kept.
    """
    span = np.ptp(frequencies) + 2 / period
    phase = 2 * np.pi * (frequencies - (frequencies[0] + frequencies[-1]) / 2) / span
    taper = (0.42 + 0.5 * np.cos(phase) + 0.08 * np.cos(2 * phase)).astype(np.float32)
    spectrum = delay_spectrum(frequencies, period)
    power = np.zeros(period)
    for snapshot in estimates:
        power += np.sum(np.abs(spectrum(snapshot * taper)) ** 2, axis=0, dtype=float)
    looks = estimates.shape[0] * estimates.shape[1]
    floor = np.quantile(power, 0.25) / _gamma_quantile(looks, _LOWER_QUARTILE_SIGMAS)
    shows = power > max(floor * _gamma_quantile(looks, _NOISE_SIGMAS), _WEAKEST_DELAY * power.max())
    shows[own - own // 4 : period - own // 4] = False
    return np.roll(np.where(shows, power - floor, 0), period // 4)


def _gamma_quantile(looks: int, sigmas: float) -> float:
    """Of the mean of `looks` unit exponentials, by Wilson and Hilferty's cube root (1931)."""
    return float((1 - 1 / (9 * looks) + sigmas / (3 * np.sqrt(looks))) ** 3)


def delay_window(profiles: np.ndarray, most_taps: int, roomy: bool) -> tuple[int, int] | None:
    """The first and last delay of a short window that holds the most of `profiles` (user, delay).

    A `roomy` one also leaves room for paths that the noise hides from the profiles.
    """
    period = profiles.shape[1]
    shares = (profiles / np.maximum(profiles.sum(axis=1, keepdims=True), np.finfo(float).tiny)).sum(axis=0)
    if not len(seen := np.flatnonzero(shares)):
        return None
    gaps, most = np.diff(seen, prepend=seen[-1] - period), min(most_taps, period)
    start, span = seen[gaps.argmax()], period - gaps.max() + 1
    # Delays are known only modulo the period. What comes round to about 0 again is taken to be at 0.
    again = period // 4 + period - period // 8
    before_zero = np.where(seen <= period // 4 + period // 8, gaps, 0)
    if start + span > again and before_zero.max() > max(2 * SPARE_TAPS + 1, period - most):
        start, span = seen[before_zero.argmax()], period - before_zero.max() + 1
    if span > most:
        running = np.concatenate([[0], np.cumsum(np.tile(shares, 2))])
        start, span = np.argmax(running[most : most + period] - running[:period]), most
    elif span + 2 * SPARE_TAPS >= period:
        # No gap tells where the delays begin, so the strongest is put an eighth of the way in.
        start, span = shares.argmax() - period // 8, most
    if start + (shares.argmax() - start) % period >= again:
        start -= period
    if roomy and any(each.max() < _NOISY_RANGE * each[each > 0].min() for each in profiles if each.any()):
        span = max(span, min(_NOISY_TAPS, most // 2, period - start))
    early = min(SPARE_TAPS, (most - span) // 2)
    first = int(start - early - period // 4)
    return first, first + int(min(span + 2 * SPARE_TAPS + int(_SPARE_SHARE * span), most)) - 1


def share_outside(profiles: np.ndarray, first: int, taps: int) -> np.ndarray:
    """(user,) the share of each profile that a window leaves out. The taper widens a path by two taps."""
    period = profiles.shape[1]
    outside = (np.arange(period) - period // 4 - first + SPARE_TAPS) % period >= taps + 2 * SPARE_TAPS
    return profiles[:, outside].sum(axis=1) / np.maximum(profiles.sum(axis=1), np.finfo(float).tiny)
