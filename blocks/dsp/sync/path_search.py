"""The paths behind a clock's bursts, by orthogonal least squares (Chen, Billings and Luo, 1989).

A candidate's match in beam b is the mean over the bursts of |x^H r_b|² / (|P x|² mean|r_b|²), where r is the
residual and P projects off the paths that are fitted. Its evidence is the length of the vector of what these
matches exceed 1 by. The residual is not white noise while other paths are missing, and it repeats, so no
law gives the threshold. Decoy pilots do: a candidate must beat the best of them (a permutation test).
"""

import numpy as np
from scipy import fft

from scattermap.blocks.dsp.sync.burst_fit import ClockFit, Fit
from scattermap.blocks.dsp.sync.lock import Clock

# The cost grows with both. In 16 bursts, a path shows if it is 3 dB above the noise in one beam of each.
_MOST_BURSTS, _MOST_BEAMS = 16, 48
# Over the best decoy, a path is taken at the first figure and given up below the second. The best of as many
# false candidates passes the first about one time in twenty, which costs only time.
TAKEN, _KEPT = 1.6, 1.2
# A path this far below its user's strongest is within the error of the pulse's cut tails.
_DYNAMIC_RANGE = 3e-5
# Candidates that are taken in one step, against the best one. Its sidelobes are below a quarter.
_TOGETHER = 0.3
# Two paths of a user that are nearer than this, in chips, are fitted as one.
_NEAREST = 0.2
# Paths may take this share of the chips that a burst covers.
_MOST_LOAD = 0.6
# The likeness of even and odd chips is 1 for a path without noise, and 0 for a code at twice its rate.
_EVENNESS = 0.45


def loudest(power: np.ndarray) -> np.ndarray:
    """The beams that are worth searching. Of many, those that stand out of their neighbours come first."""
    if len(power) > _MOST_BEAMS:
        # A strong user's sidelobes would crowd out a weak user.
        around = np.sort([np.roll(power, shift) for shift in range(-8, 9)], axis=0)[4]
        power = power / np.maximum(around, 1e-30) * np.minimum(power / np.median(power), 2)
    return np.sort(np.argsort(-power, kind="stable")[:_MOST_BEAMS])


def is_even(fit: Fit, part: ClockFit) -> bool:
    """Whether the strongest path is the same in its pilot's even and odd chips.

    A shift-register code that is read at twice its rate matches itself, but in every other chip only.
    """
    signal, clock, path = fit.signal, part.clock, int(part.path_power.argmax())
    starts = (clock.times - fit.zero + clock.delay[path]) * signal.sampling.oversampling
    code, gains = signal.codes[clock.user[path]], part.gains[:, path, None]
    turn = np.exp(
        -2j * np.pi * clock.offset.value * (clock.delay[path] + (signal.length - 1) / 2 - signal.middle)
    )
    left = signal.sampling.chips(
        fit.residual * fit.weights[:, None], starts, signal.length, clock.offset.value
    )
    alone = (turn * left + gains * code[:, None])[part.clean] * code.conj()[:, None] * part.real_share[path]
    even, odd = alone[:, ::2].sum(axis=1), alone[:, 1::2].sum(axis=1)
    balance = np.linalg.norm(code[::2]) * np.linalg.norm(code[1::2])
    return bool(np.vdot(even, odd).real >= balance * _EVENNESS * np.vdot([even, odd], [even, odd]).real)


class Evidence:
    """For each path of `part`, and for each that it could be given, the evidence over the best decoy's."""

    def __init__(self, fit: Fit, part: ClockFit, beams: np.ndarray) -> None:
        self._signal, self.clock, self._part = fit.signal, part.clock, part
        signal, clock, steps = fit.signal, part.clock, fit.signal.sampling.steps
        centres, reach = self._centres()
        delays = np.arange(centres.min() - reach, centres.max() + reach + 1)
        chips = np.arange(delays[0], delays[-1] + signal.length)
        usable = np.flatnonzero(part.clean)
        bursts = usable[np.unique(np.linspace(0, len(usable) - 1, _MOST_BURSTS).astype(int))]
        starts = (clock.times[bursts] - fit.zero + chips[0]) * signal.sampling.oversampling
        residual = fit.residual[:, beams] * np.sqrt(fit.weights)[:, None]
        points = signal.sampling.chips(residual, starts, steps * len(chips), clock.offset.value, steps)
        points = points.reshape(len(bursts), len(chips), steps, -1).transpose(2, 3, 0, 1)
        fitted = [signal.received(clock.user, clock.delay - step / steps, chips) for step in range(steps)]

        size = fft.next_fast_len(len(chips))
        spectra = fft.fft(points, size)
        span = fft.fft(part.orthonormalizer @ np.array(fitted), size)
        powers = fft.fft(np.mean(np.abs(points) ** 2, axis=2, dtype=float), size)
        least = fit.level[beams, None] / signal.sampling.oversampling / 2
        self._dead_zone = 1 + 1 / np.sqrt(len(bursts))
        elsewhere = {user for other in fit.clocks if other is not clock for user in other.users}
        users = sorted(set(range(signal.users)) - elsewhere | set(clock.users))
        evidence, levels = [], []
        for code in (*signal.codes[users], *signal.decoys):
            response = fft.fft(code, size).conj()
            matches = np.abs(fft.ifft(spectra * response, overwrite_x=True)[..., : len(delays)])
            taken = np.sum(np.abs(fft.ifft(span * response)[..., : len(delays)]) ** 2, axis=1, keepdims=True)
            level = fft.ifft(powers * fft.fft(np.abs(code) ** 2, size).conj())[..., : len(delays)].real
            level = np.maximum(level, least)
            energy = np.einsum("sbjd,sbjd->sbd", matches, matches) / len(bursts)
            evidence.append(self._length(energy / level / np.maximum(1 - taken, 0.1), axis=1).T.ravel())
            levels.append(level[0])
        chance = max(float(np.max(evidence[len(users) :])), self._dead_zone - 1)

        self._grid = delays[0] + np.arange(steps * len(delays)) / steps
        self._candidates = np.zeros((signal.users, len(self._grid)))
        self._candidates[users] = np.array(evidence[: len(users)]) / chance
        self._candidates *= np.abs(self._grid - centres[:, None]) <= reach
        nearest = np.clip(np.round(clock.delay - delays[0]).astype(int), 0, len(delays) - 1)
        level = np.array(
            [levels[users.index(user)][:, at] for user, at in zip(clock.user, nearest, strict=True)]
        )
        alone = (part.information * part.shares[bursts].mean(axis=0))[:, None] / signal.sampling.oversampling
        self.paths = self._length(part.power[:, beams] * alone / level, axis=1) / chance
        """(path,) for each, if it alone were left out."""

    def _length(self, matches: np.ndarray, axis: int) -> np.ndarray:
        return np.linalg.norm(np.maximum(matches - self._dead_zone, 0), axis=axis)

    def _centres(self) -> tuple[np.ndarray, int]:
        """(user,) the whole delay around which each user's paths are sought, and how far on either side."""
        signal, clock, power = self._signal, self.clock, self._part.path_power
        strong = clock.delay[power >= 0.1 * power.max()]
        centres = np.full(signal.users, round((strong.min() + strong.max()) / 2))
        for user in clock.users:
            centres[user] = round(clock.delay[np.argmax(np.where(clock.user == user, power, -1))])
        # A wider range would take a back-to-back neighbour's paths for this burst's.
        spacing = max(np.diff(clock.times).min(initial=4 * signal.taps + 8), signal.length)
        return centres, min(signal.taps + 2, int(spacing - 1) // 2)

    def of_users(self) -> dict[int, float]:
        """The evidence of each user's clearest path."""
        return {user: float(self.paths[self.clock.user == user].max()) for user in self.clock.users}

    def _relative_power(self) -> np.ndarray:
        """(path,) over the strongest of the same user."""
        user, power = self.clock.user, self._part.path_power + 1e-60
        return power / np.max((user[:, None] == user) * power, axis=1)

    def idle(self) -> np.ndarray:
        """(path,) the paths to give up: at most one of each user's that could stand in for one another."""
        user, delay = self.clock.user, self.clock.delay
        apart = np.where(user[:, None] == user, np.abs(delay[:, None] - delay), np.inf)
        np.fill_diagonal(apart, np.inf)
        faint = self._relative_power() < _DYNAMIC_RANGE / 2
        weak = (self.paths < _KEPT) | faint | (apart.min(axis=1) < _NEAREST)
        rank = np.argsort(np.argsort(self.paths, kind="stable"))
        return weak & ~np.any((apart < 1.5) & weak & (rank < rank[:, None]), axis=1)

    def grown(self, allowed: np.ndarray, given_up: list[tuple[int, float]]) -> Clock:
        """The clock with the clearest further paths, if any, of the users who are `allowed` (user,).

        Nothing is taken beside a (user, delay) that was `given_up`, so that the search ends.
        """
        signal, clock = self._signal, self.clock
        candidates = self._candidates * allowed[:, None]
        for user, delay in zip(clock.user, clock.delay, strict=True):
            candidates[user, np.abs(self._grid - delay) < 1.5 * _NEAREST] = 0
        for user, delay in given_up:
            candidates[user, np.abs(self._grid - delay) < 0.6] = 0
        for user, clearest in self.of_users().items():
            candidates[user, candidates[user] < _DYNAMIC_RANGE * clearest] = 0
        best, delays = candidates.max(axis=1), self._grid[candidates.argmax(axis=1)]
        users = np.flatnonzero(best > max(TAKEN, _TOGETHER * best.max()))
        users = users[np.argsort(-best[users], kind="stable")]
        if not len(users):
            return clock
        # Users with like pilots all answer to the same path, which goes to the clearest.
        chips = np.arange(int(self._grid[0]), int(self._grid[-1]) + signal.length)
        waveforms = signal.received(users, delays[users], chips)
        users = users[~np.tril(np.abs(waveforms.conj() @ waveforms.T) > 0.5, -1).any(axis=1)]
        room = max(int(_MOST_LOAD * (signal.length + np.ptp(clock.delay))) - len(clock.user), 0)
        return clock.adding(users[:room], delays[users[:room]]) if room else clock
