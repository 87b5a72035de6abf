"""Which users share a clock, and where each clock's delays count from.

Users share a clock until a score test (Rao, 1948) finds that one's carrier offset or drift is not the
others', or until their paths do not fit into one window of taps.
"""

import numpy as np

from scattermap.blocks.dsp.sync import timing
from scattermap.blocks.dsp.sync.burst_fit import ClockFit
from scattermap.blocks.dsp.sync.lock import Clock
from scattermap.blocks.dsp.sync.sent import Signal
from scattermap.blocks.dsp.sync.timing import Estimate

# Smaller differences do no harm, and may be a moving user's Doppler shift. In cycles over a pilot, 0.01
# leaves an error of -35 dB. One part in a million takes 100,000 chips to move a path by a tenth of one.
_SAME_OFFSET, _SAME_DRIFT = 0.01, 1e-6
# Users are parted on less evidence than keeps them apart, since a shared fit hides part of the difference.
_PARTING = 3.5
# A path counts for the origin down to this share of its user's power. Within 1.5 chips of a stronger one it
# needs the second figure, since it may only make up for a pulse that is not quite the model's.
_USER_RANGE, _SHOULDER_RANGE = 1e-3, 0.05
# The share of one user's power for which an origin is given up.
_WORTH_MOVING = 0.05
# How far outside the window a path's delay may stray, in chips.
_STRAY = 0.25


def _distinct(one: Estimate, other: Estimate, same: float, deviations: float) -> bool:
    return abs(one.value - other.value) > same and one.differs_from(other, deviations)


def parted(signal: Signal, part: ClockFit, users: list[int]) -> list[Clock]:
    """`part`'s clock, or two if one of these `users` has an offset or a drift of its own."""
    clock = part.clock
    if len(users) < 2:
        return [clock]
    masks = [clock.user == user for user in users]
    tests = [([part.offset_step.overall(mask) for mask in masks], _SAME_OFFSET / signal.duration)]
    if signal.sampling.filtered:
        drifts = [timing.slope(clock.times, *part.delay_step.common(mask)) for mask in masks]
        tests.append((drifts, _SAME_DRIFT))
    for estimates, same in tests:
        surest = max(estimates, key=lambda each: each.precision)
        apart = [index for index, each in enumerate(estimates) if _distinct(each, surest, same, _PARTING)]
        if apart:
            return split(clock, masks[max(apart, key=lambda index: estimates[index].precision)])
    return [clock]


def split(clock: Clock, paths: np.ndarray) -> list[Clock]:
    """`clock` without `paths`, and a new one with them."""
    own = Clock(clock.user[paths], clock.delay[paths], clock.times, clock.offset)
    return [clock.keeping(~paths), own]


def shares(part: ClockFit, counted: np.ndarray) -> np.ndarray:
    """(path,) each path's share of its user's power; 0 if it is not `counted` or too weak for an origin."""
    user, delay, power = part.clock.user, part.clock.delay, part.path_power * counted
    same = user[:, None] == user
    share = power / np.maximum(same @ power, 1e-300)
    beside = np.max((same & (np.abs(delay[:, None] - delay) < 1.5)) * share, axis=1)
    return share * (share >= _USER_RANGE) * (share >= _SHOULDER_RANGE * beside)


def _inside(signal: Signal, delay: np.ndarray, origin: float) -> np.ndarray:
    return (delay >= origin - _STRAY) & (delay <= origin + signal.taps - 1 + 2 * _STRAY)


def origin(signal: Signal, delay: np.ndarray, share: np.ndarray, held: bool = False) -> float:
    """The delay that becomes tap 0: `first_tap` before the earliest path.

    If the paths do not all fit, the window that holds most of each user's power is taken. An origin
    that is `held` stays at 0 until that would lose a path.
    """

    def holds(start: float) -> float:
        return float(share[_inside(signal, delay, start)].sum())

    best = max(np.sort(delay[share > 0]) - signal.first_tap, key=holds, default=0.0)
    return 0.0 if held and holds(0) > holds(best) - _WORTH_MOVING else float(best)


def misfit(signal: Signal, clock: Clock, share: np.ndarray) -> np.ndarray | None:
    """(path,) those of the user who would gain most from a window of its own, if one would."""
    inside, gains = _inside(signal, clock.delay, origin(signal, clock.delay, share)), {}
    for user in clock.users:
        own = share * (clock.user == user)
        alone = _inside(signal, clock.delay, origin(signal, clock.delay, own))
        gains[user] = own[alone].sum() - own[inside].sum()
    user = max(gains, key=gains.__getitem__)
    return clock.user == user if gains[user] > _WORTH_MOVING and len(gains) > 1 else None


def joined(signal: Signal, clocks: tuple[Clock, Clock], share: np.ndarray) -> Clock | None:
    """The first of two `clocks` with the second's paths, if they are one. `share` is of both's paths."""
    clock, other = clocks
    if other.has_origin or _distinct(clock.line.drift, other.line.drift, _SAME_DRIFT, timing.SIGNIFICANT):
        return None
    if _distinct(clock.offset, other.offset, _SAME_OFFSET / signal.duration, timing.SIGNIFICANT):
        return None
    lags = other.times[:, None] + other.delay.min() - clock.times - clock.delay.min()
    lags = np.take_along_axis(lags, np.abs(lags).argmin(axis=1)[:, None], axis=1)[:, 0]
    lag = float(np.sort(lags)[len(lags) // 2])
    if np.count_nonzero(np.abs(lags - lag) < 0.5) < 0.7 * min(len(lags), len(clock.times)):
        return None
    both = clock.adding(other.user, other.delay - other.delay.min() + clock.delay.min() + lag)
    return both if misfit(signal, both, share) is None else None
