"""The paths behind bursts whose starts are known: a sparse fit, and what it says of timing and carrier.

Beam b receives y(t) = sum over bursts j and its own few paths i of g[b, j, i] x_i(t - start_j - delay_i).
Fitting all gains together removes the pilots' cross-correlation, which would pass for earlier paths.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from scattermap.blocks.dsp.sync.burst_search import Template

_MOST_PATHS = 16
_FALSE_PATH_RATE = 1e-4
# Paths are sought this far below the strongest, and count for the origin this far below their own user.
_DYNAMIC_RANGE, _USER_RANGE = 1e-5, 1e-3
# What a pilot's worst sidelobe can collect from unfitted paths, over their power.
_SIDELOBE_GAIN = 10
# The share of one user's power for which an origin is given up.
_WORTH_MOVING = 0.05
_OVER_SCRAMBLED, _LEAST_EVENNESS = 1.7, 0.45


class Error(NamedTuple):
    """For each burst, what should be added to an estimate, and the inverse of that figure's variance."""

    value: np.ndarray
    precision: np.ndarray


def _inverse(atoms: np.ndarray, ridge: float) -> np.ndarray:
    """(beam, time, slot) turns signals into least-squares gains of `atoms` (beam, slot, time)."""
    gram = atoms @ atoms.conj().swapaxes(1, 2) + ridge * np.eye(atoms.shape[1], dtype=np.float32)
    return np.linalg.solve(gram, atoms).conj().swapaxes(1, 2)


class PathFit:
    """Least-squares gains of a growing set of paths in `signals` (beam, time), with delays in `delays`."""

    def __init__(self, signals: np.ndarray, pilots: np.ndarray, starts: np.ndarray, delays: range) -> None:
        self._pilots = (pilots / np.linalg.norm(pilots, axis=1, keepdims=True)).astype(np.complex64)
        self._delays = delays
        self._width = pilots.shape[1] + len(delays) - 1
        self._windows = starts[:, None] + delays.start + np.arange(self._width)
        # The outermost bursts may overlap ones that are not fitted, so they are not judged by.
        self._inner = slice(1, -1) if len(starts) > 4 else slice(None)
        self._signals, self._residual = signals, signals.copy()
        self._count = np.zeros(len(signals), int)
        self._index = np.zeros((len(signals), _MOST_PATHS, 2), int)
        self._atoms = np.zeros((len(signals), _MOST_PATHS, self._width), np.complex64)
        self._gains = np.zeros((len(signals), len(starts), _MOST_PATHS), np.complex64)

    def _add(self, beam: int, user: int, delay: int) -> None:
        slot, first = self._count[beam], delay - self._delays.start
        if slot < _MOST_PATHS:
            self._index[beam, slot] = user, delay
            self._atoms[beam, slot, first : first + self._pilots.shape[1]] = self._pilots[user]
            self._count[beam] += 1

    def _solve(self, passes: int) -> None:
        """Burst by burst, since neighbours overlap."""
        used = self._count.max()
        atoms = self._atoms[:, :used]
        inverse = _inverse(atoms, ridge=1e-4)
        for _ in range(passes):
            for burst, first in enumerate(self._windows[:, 0]):
                left = self._residual[:, None, first : first + self._width]
                change = left @ inverse
                left -= change @ atoms
                self._gains[:, burst, :used] += change[:, 0]

    def include(self, template: Template) -> "PathFit":
        for beam, user, delay in zip(template.beam, template.user, template.delay, strict=True):
            self._add(beam, user, delay)
        self._solve(passes=2)
        return self

    def _left(self) -> np.ndarray:
        return self._residual[:, self._windows[self._inner]]

    @property
    def floor(self) -> np.ndarray:
        """(beam,) the unexplained power for each chip."""
        left = np.mean(np.abs(self._left()) ** 2, axis=(1, 2), dtype=float)
        return left / np.maximum(1 - self._count / self._pilots.shape[1], 0.1) + 1e-60

    def _chance(self) -> float:
        """The mean power, over the floor, that no cell of noise reaches."""
        bursts = len(self._windows[self._inner])
        cells = len(self._count) * len(self._pilots) * len(self._delays)
        return float(gammainccinv(bursts, _FALSE_PATH_RATE / cells) / bursts)

    def _unexplained(self, beams: np.ndarray) -> np.ndarray:
        """(beam, user, delay) the mean power that each further path would take."""
        left = self._left()[beams].reshape(-1, self._width)
        lags = np.arange(self._width)[:, None] - np.arange(len(self._delays))
        padded = np.pad(self._pilots.conj(), ((0, 0), (0, len(self._delays))))
        powers = [
            np.abs(left @ pilot[lags]).reshape(len(beams), -1, len(self._delays)) ** 2 for pilot in padded
        ]
        return np.stack([each.mean(axis=1) for each in powers], axis=1)

    def pursue(self, most: int = _MOST_PATHS) -> "PathFit":
        """Add each beam's strongest remaining path, again and again, while it stands out of the floor."""
        beams, strongest = np.arange(len(self._count)), 0.0
        for _ in range(min(most, max(self._pilots.shape[1] // 3, 1))):
            power = self._unexplained(beams).reshape(len(beams), -1)
            peak = power.max(axis=1)
            strongest = max(strongest, peak.max())
            real = (peak > self._chance() * self.floor[beams]) & (peak > _DYNAMIC_RANGE * strongest)
            beams = beams[real]
            if not len(beams):
                break
            for beam, cell in zip(beams, power[real].argmax(axis=1), strict=True):
                user, delay = divmod(cell, len(self._delays))
                self._add(beam, user, self._delays[delay])
            self._solve(passes=1)
        self._solve(passes=2)
        return self

    def _last_leading(self, power: np.ndarray) -> int:
        """Within the windows, the latest path that leads in its beam and is among its user's strongest."""
        user, lag = self._index[..., 0], np.maximum(self._index[..., 1] - self._delays.start, 0)
        leads = power >= 0.5 * power.max(axis=1, keepdims=True)
        totals = np.zeros((len(self._pilots), lag.max() + 1))
        np.add.at(totals, (user, lag), power * leads)
        strong = (totals >= 0.3 * totals.max(axis=1, keepdims=True)) & (totals > 1e-3 * totals.max())
        return int(np.nonzero(strong)[1].max(initial=0))

    def _confirmed(self, power: np.ndarray, taps: int) -> np.ndarray:
        """(beam, slot) whether a path keeps its gains when only the core of each burst is fitted.

        There every true path is present and no other burst is. What a burst's ends alone show, as when
        they are cut or run into the next burst, is not a path.
        """
        first = self._last_leading(power)
        core = slice(first, first + self._pilots.shape[1] - taps + 1)
        atoms, gains = self._atoms[..., core], self._gains[:, self._inner]
        left = self._signals[:, self._windows[self._inner, core]] - gains @ atoms
        again = gains + left @ _inverse(atoms, ridge=1e-2)
        return np.mean(again * gains.conj(), axis=1).real > 0.6 * power

    def paths(self, taps: int) -> tuple[Template, np.ndarray]:
        """The paths that neither noise nor unfitted paths explain, and each one's power."""
        powers, floor = np.abs(self._gains[:, self._inner]) ** 2, self.floor
        power = powers.mean(axis=1)
        unfitted = np.maximum(floor - 1.2 * np.quantile(floor, 0.25), 0)
        least = np.maximum(self._chance() * floor + _SIDELOBE_GAIN * unfitted, _DYNAMIC_RANGE * power.max())
        # A stray signal shows in few of the bursts, and a fading path in most.
        steady = np.quantile(powers, 0.5, axis=1, method="lower") > 0.1 * power
        beam, slot = np.nonzero(steady & self._confirmed(power, taps) & (power > least[:, None]))
        user, delay = self._index[beam, slot].T
        return Template(beam, user, delay, np.ones(len(beam))), power[beam, slot] - floor[beam]

    def evenness(self) -> float:
        """How alike each beam's first path is in the even and in the odd chips: 1 if it is the same."""
        atom = self._atoms[:, :1]
        alone = (self._residual[:, self._windows] + self._gains[..., :1] @ atom) * atom.conj()
        even, odd = alone[..., ::2].sum(axis=2), alone[..., 1::2].sum(axis=2)
        return float(2 * np.vdot(even, odd).real / (np.vdot(even, even) + np.vdot(odd, odd) + 1e-30).real)

    def _error(self, slopes: np.ndarray) -> Error:
        """One Gauss-Newton step for a quantity that changes the atoms at the rate `slopes`."""
        direction = self._gains @ slopes
        weights = 2 / np.maximum(self.floor, 1e-9 * self.floor.max())
        pull = weights @ np.sum(direction.conj() * self._residual[:, self._windows], axis=2).real
        precision = weights @ np.sum(np.abs(direction) ** 2, axis=2) + 1e-9
        return Error(pull / precision, precision)

    def carrier_error(self) -> Error:
        """In cycles a chip, from the turn within each burst: the channel may change between them."""
        centres = self._index[..., 1:] - self._delays.start + (self._pilots.shape[1] - 1) / 2
        return self._error(
            (2j * np.pi * (np.arange(self._width) - centres)).astype(np.complex64) * self._atoms
        )

    def timing_error(self) -> Error:
        """In chips. A raised cosine's slope is near 0.9 one chip from its peak."""
        return self._error(0.9 * (np.roll(self._atoms, 1, axis=2) - np.roll(self._atoms, -1, axis=2)))


def holds_pilots(signals: np.ndarray, pilots: np.ndarray, starts: np.ndarray, delays: range) -> bool:
    """Whether the bursts are made of the pilots, and do not merely resemble them.

    Any code fits a repeated signal a little, so the pilots must explain clearly more than scrambled ones.
    A shift-register code that is read at twice its rate matches itself, but in every other chip only.
    """
    signs = np.random.default_rng(0).choice([-1, 1], (3, *pilots.shape))
    fits = [PathFit(signals, codes, starts, delays) for codes in (pilots, *(pilots * signs))]
    real, *scrambled = (np.sum(np.log(fit.floor / fit.pursue(most=3).floor)) for fit in fits)
    return bool(real > _OVER_SCRAMBLED * max(*scrambled, 0)) and fits[0].evenness() > _LEAST_EVENNESS


def delay_origin(paths: Template, power: np.ndarray, taps: int, first_tap: int, held: bool) -> int:
    """The delay that becomes tap 0: `first_tap` before the earliest path.

    If the paths do not all fit, the window that holds most of each user's power is taken. An origin
    that is `held` stays at 0 until that would lose a path.
    """
    first = paths.delay.min()
    profile = np.zeros((paths.user.max() + 1, paths.delay.max() - first + 1))
    np.add.at(profile, (paths.user, paths.delay - first), power)
    profile /= np.maximum(profile.sum(axis=1, keepdims=True), 1e-300)
    share = np.sum(profile * (profile >= _USER_RANGE), axis=0)
    delays = first + np.flatnonzero(share)

    def holds(origin: int) -> float:
        return float(share[delays[(delays >= origin) & (delays < origin + taps)] - first].sum())

    best = max(delays - first_tap, key=holds)
    return 0 if held and holds(0) > holds(best) - _WORTH_MOVING else int(best)
