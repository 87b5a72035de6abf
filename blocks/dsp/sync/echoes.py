"""Bursts that a search timed by an echo, because the user's first path had faded.

Such a burst is off by the difference of two delays. A fit then makes room for it with a copy of each path,
which is there in a few bursts only and would move the delay origin. The remedy is maximum likelihood: with
those copies gone, each burst takes the one of the possible times at which it explains the most energy.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np

from scattermap.blocks.dsp.sync.burst_fit import ClockFit, Fit
from scattermap.blocks.dsp.sync.lock import Clock
from scattermap.blocks.dsp.sync.timing import SIGNIFICANT, median

# A Rayleigh path is below this share of its mean in one burst of fifty, and its median is 0.69 of it.
_FADED, _LEAST_MEDIAN = 0.02, 0.1
# Paths with this share of a clock's power can time a burst. With more than a few, none is taken for another.
_STRONG, _FEW_PATHS = 0.05, 4
# What a shifted pilot can gather from the next burst, as a share of a burst's energy.
_NEIGHBOURS_LEAK = 0.01
# In chips: how near a burst must be to where its neighbour puts it.
_ON_BEAT = 0.3


def _present(part: ClockFit) -> tuple[np.ndarray, np.ndarray]:
    """(clean burst, path) the energies, and whether each is above the noise and a deep fade."""
    energies = part.energies[part.clean]
    return energies, energies > np.maximum(_FADED * energies.mean(axis=0), part.chance(1))


def alike_bursts(part: ClockFit) -> Clock | None:
    """`part`'s clock with only the paths of its fullest burst and the bursts like it, if many others differ.

    A template of all the paths would confirm the mistake, and one of these does not.
    """
    energies, present = _present(part)
    clear = energies.mean(axis=0) > 10 * part.chance(1)
    if not np.any(clear & (present.mean(axis=0) < 0.8)):
        return None
    kept = present[np.sum(present * clear, axis=1).argmax()]
    times = part.clock.times[part.clean][~np.any(present & clear & ~kept, axis=1)]
    return replace(part.clock.keeping(kept), times=times)


def steady(part: ClockFit) -> np.ndarray:
    """(path,) whether it is there in most of the bursts in which its user sends. A user's best always is."""
    (energies, present), user = _present(part), part.clock.user
    excess, same = energies - part.real_share.sum(axis=1), user[:, None] == user
    kept = excess.mean(axis=0) >= np.where(same, excess.mean(axis=0), -np.inf).max(axis=1)
    for path, sends in enumerate((present @ same).T):
        own = excess[sends, path]
        kept[path] |= not len(own) or median(own) > _LEAST_MEDIAN * own.mean()
    return kept


def realigned(fit: Fit, part: ClockFit, weights: np.ndarray) -> Clock:
    """`part`'s clock with each burst at its likeliest time. In doubt, it keeps the rhythm or else stays."""
    clock, strong = part.clock, np.flatnonzero(part.path_power > _STRONG * part.path_power.sum())
    pairs = permutations(strong if len(strong) <= _FEW_PATHS else (), 2)
    shifts = [
        clock.delay[one] - clock.delay[other] for one, other in pairs if clock.user[one] == clock.user[other]
    ]
    if not shifts or len(clock.times) < 3:
        return clock
    times, spacings = clock.times[:, None] + np.array([0, *shifts]), np.diff(clock.times)
    preferred = np.broadcast_to(np.arange(times.shape[1]) == 0, times.shape).astype(float)
    if np.mean(np.abs(spacings - (period := median(spacings))) < _ON_BEAT) > 0.7:
        preferred[1:] += np.abs(times[1:] - clock.times[:-1, None] - period) < _ON_BEAT
        preferred[:-1] += np.abs(clock.times[1:, None] - times[:-1] - period) < _ON_BEAT
    explained = part.explained_at(times.ravel(), fit.with_only(part), weights).reshape(times.shape)
    doubt = SIGNIFICANT * np.sqrt(2 * len(clock.user) * fit.channels)
    if spacings.min() < fit.signal.length + 2 * max(shifts):
        doubt = doubt + _NEIGHBOURS_LEAK * explained[:, :1]
    best = np.argmax(explained + doubt * preferred, axis=1) * (part.received > 0)
    return replace(clock, times=np.sort(times[np.arange(len(times)), best])) if best.any() else clock
