"""The joint fit of all clocks' bursts in a stretch, and what it says of their timing and carriers.

Beam b receives, at the time t in chips,

    y_b(t) = sum over clocks c, their bursts j and their paths i of
             g[j, i, b] x_i(t - t_j - delay_i) exp(2πj offset_c (t - t_j))  +  noise,

where x_i is the shaped pilot of path i's user. Every gain g is free, so the channel may fade and the array
may be any. The gains are found by weighted least squares. Times, delays and offsets are then corrected by
Gauss-Newton steps with the gains projected out (Golub and Pereyra, SIAM J. Numer. Anal. 10, 1973).
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.sync import kernels, timing
from scattermap.blocks.dsp.sync.lock import Clock
from scattermap.blocks.dsp.sync.sent import Signal
from scattermap.blocks.dsp.sync.timing import Estimate

# The largest steps: well within the main lobe of a pulse, in chips, and of a pilot, in cycles over it.
_DELAY_STEP, _OFFSET_STEP = 0.3, 0.25
# Misfit below this share of a beam's power is rounding, or the cut tails of the pulse.
_LEAST_LEVEL = 1e-6
# The levels of beams that hold only noise differ by up to this factor: 1 + 4 sqrt(beams / samples).
_LEVEL_SPREAD = 1.25


def power_of(signal: np.ndarray) -> np.ndarray:
    """(time,) summed over the channels."""
    parts = signal.view(np.float32)
    return np.einsum("tc,tc->t", parts, parts)


class Step(NamedTuple):
    """The normal equations of a small change to each path in each burst: curvature @ change = pull."""

    pull: np.ndarray
    """(burst, path)."""
    curvature: np.ndarray
    """(burst, path, path)."""

    def common(self, paths: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """(burst,) the change that the `paths` have in common, and its precision."""
        precision = np.maximum(self.curvature[:, paths][:, :, paths].sum(axis=(1, 2)), 1e-9)
        return self.pull[:, paths].sum(axis=1) / precision, precision

    def overall(self, paths: np.ndarray | slice = slice(None)) -> Estimate:
        """The same, for all bursts together."""
        change, precision = self.common(paths)
        return Estimate(float(change @ precision / precision.sum()), float(precision.sum()))


class ClockFit:
    """One clock's part of a `Fit`."""

    gains: np.ndarray
    """(burst, path, beam)."""
    shares: np.ndarray
    """(burst, path) the mean weight of an atom's samples."""

    def __init__(self, fit: "Fit", clock: Clock) -> None:
        self._fit, self.clock = fit, clock
        self.atoms, self._slopes, self.first = fit.signal.atoms(
            clock.user, clock.delay, clock.times - fit.zero, clock.offset.value
        )

    @cached_property
    def spans(self) -> np.ndarray:
        """(burst, sample) the samples on which the bursts lie."""
        clock, fit = self.clock, self._fit
        rate, extents = fit.signal.sampling.oversampling, fit.signal.extents[clock.user]
        low, high = (clock.delay + extents[:, 0]).min(), (clock.delay + extents[:, 1]).max()
        first = np.round((clock.times - fit.zero + low) * rate).astype(int)
        return np.clip(first[:, None] + np.arange(round((high - low) * rate)), 0, len(fit.beams) - 1)

    @cached_property
    def received(self) -> np.ndarray:
        """(burst,) 1 if both its ends were received, or if that holds for none; else 0."""
        whole = np.all(self._fit.weights[self.spans[:, [0, -1]]] > 0, axis=1)
        return (whole | ~whole.any()).astype(float)

    @property
    def clean(self) -> np.ndarray:
        """(burst,) whether a burst has most of the weight that the better ones have."""
        share = self.shares.mean(axis=1) * self.received
        return share >= 0.6 * np.sort(share)[-1 - np.count_nonzero(share) // 4]

    def add_to(self, signal: np.ndarray, sign: int = 1) -> None:
        atoms, gains = (each.reshape(-1, each.shape[2]) for each in (self.atoms, sign * self.gains))
        kernels.accumulate(atoms, self.first.ravel(), gains, signal)

    def _aligned(self, waveforms: np.ndarray) -> np.ndarray:
        """(path, sample) the first burst's `waveforms` on one time axis."""
        first, width = self.first[0] - self.first[0].min(), waveforms.shape[1]
        out = np.zeros((len(first), first.max() + width), complex)
        out[np.arange(len(first))[:, None], first[:, None] + np.arange(width)] = waveforms
        return out

    @cached_property
    def _projection(self) -> tuple[np.ndarray, np.ndarray]:
        """One burst's atoms, and the inverse of their Gram matrix."""
        atoms = self._aligned(self.atoms[0])
        return atoms, np.linalg.inv(atoms.conj() @ atoms.T + 1e-6 * np.eye(len(atoms)))

    @cached_property
    def information(self) -> np.ndarray:
        """(path,) the energy of each atom that the clock's other atoms cannot imitate."""
        return 1 / np.diag(self._projection[1]).real

    def explained_at(self, times: np.ndarray, signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(time,) the energy of `signal`, over the noise, that a burst at each of `times` would explain."""
        fit, clock = self._fit, self.clock
        atoms, _, first = fit.signal.atoms(clock.user, clock.delay, times - fit.zero, clock.offset.value)
        matches = kernels.correlate(atoms.reshape(first.size, -1), first.ravel(), weights, signal)
        matches = matches.reshape(*first.shape, -1)
        return np.sum((matches.conj() * (self._projection[1] @ matches)).real / fit.level, axis=(1, 2))

    @property
    def orthonormalizer(self) -> np.ndarray:
        """(path, path) mixes the paths' waveforms, behind the matched filter, into orthonormal ones."""
        return np.linalg.cholesky(self._projection[1] * self._fit.signal.sampling.oversampling).T

    @cached_property
    def _burst_weights(self) -> np.ndarray:
        squares = self.shares**2 * self.received[:, None] + 1e-60
        return squares / squares.sum(axis=0)

    @cached_property
    def _squares(self) -> np.ndarray:
        return np.abs(self.gains) ** 2

    @cached_property
    def power(self) -> np.ndarray:
        """(path, beam) the mean of |g|², noise included."""
        return np.einsum("jp,jpb->pb", self._burst_weights, self._squares)

    @cached_property
    def noise(self) -> np.ndarray:
        """(path, beam) the part of `power` that the residual accounts for."""
        weight = np.sum(self._burst_weights * self.shares, axis=0) + 1e-30
        return self._fit.level / (weight * self.information)[:, None]

    @cached_property
    def real_share(self) -> np.ndarray:
        """(path, beam) the Wiener factor of the gains; 0 unless they are two deviations above the noise."""
        margin = 1 + 2 * np.linalg.norm(self._burst_weights, axis=0)[:, None]
        return np.where(self.power > margin * self.noise, 1 - self.noise / (self.power + 1e-60), 0)

    @property
    def path_power(self) -> np.ndarray:
        """(path,) over all beams, without the noise."""
        return np.sum(self.power * self.real_share, axis=1)

    @property
    def energies(self) -> np.ndarray:
        """(burst, path) |g|² over its noise, in the path's beams. Noise gives `real_share`'s sum."""
        weights = self.real_share * self.information[:, None] / self._fit.level
        return np.einsum("jpb,pb->jp", self._squares, weights) * self.shares

    def chance(self, axis: int | None) -> np.ndarray:
        """What noise does not reach in `energies`: for each path (axis 1), or in their sum (None)."""
        return self.real_share.sum(axis) + timing.SIGNIFICANT * np.linalg.norm(self.real_share, axis=axis)

    @property
    def is_whole(self) -> bool:
        """Whether the clock has half its usual power, and each clean burst stands out of the noise."""
        present = np.all(self.energies.sum(axis=1)[self.shares.max(axis=1) > 0.5] > self.chance(None))
        return bool(present and self.path_power.sum() > self.clock.power / 2)

    def _step(self, slopes: np.ndarray, level: np.ndarray) -> Step:
        fit, (atoms, inverse) = self._fit, self._projection
        flat = slopes.reshape(-1, slopes.shape[2])
        matches = kernels.correlate(flat, self.first.ravel(), fit.weights, fit.residual)
        weights = (self.real_share / level).astype(np.float32)
        pull = 2 * np.sum((self.gains.conj() * matches.reshape(self.gains.shape)).real * weights, axis=2)
        own = self._aligned(slopes[0])
        cross = atoms.conj() @ own.T
        unexplained = own.conj() @ own.T - cross.conj().T @ inverse @ cross
        scaled = self.gains * np.sqrt(weights * self.shares[..., None].astype(np.float32))
        curvature = 2 * (scaled.conj() @ scaled.swapaxes(1, 2) * unexplained).real
        return Step(pull * self.received[:, None], curvature * self.received[:, None, None])

    @cached_property
    def delay_step(self) -> Step:
        """In chips."""
        return self._step(self._slopes, self._fit.level)

    @cached_property
    def _ramps(self) -> np.ndarray:
        """(path, sample) an atom's slope in the carrier offset, over the atom."""
        signal = self._fit.signal
        chips = (np.arange(signal.width) - signal.lead) / signal.sampling.oversampling
        centres = signal.extents[self.clock.user].mean(axis=1, keepdims=True)
        return (2j * np.pi * (chips - centres)).astype(np.complex64)

    @cached_property
    def _coupling(self) -> np.ndarray:
        """(path,) the delay that looks most like a unit of carrier offset. It is large for a chirp."""
        atoms, slopes = self.atoms[0], self._slopes[0]
        slopes = slopes - atoms * (np.vecdot(atoms, slopes) / np.vecdot(atoms, atoms))[:, None]
        return np.vecdot(slopes, atoms * self._ramps).real / (np.vecdot(slopes, slopes).real + 1e-30)

    @cached_property
    def offset_step(self) -> Step:
        """In cycles a chip, from the turn within each burst that no change of delay explains."""
        fit, slopes = self._fit, self.atoms * self._ramps
        slopes -= self._coupling[:, None] * self._slopes
        # What is left of a signal that repeats errs the same way in every burst, and does not average out.
        repeating = np.maximum(fit.level - _LEVEL_SPREAD * fit.floor, 0)
        return self._step(slopes, fit.level + len(self.shares) * repeating)

    def refined(self, with_delays: bool) -> tuple[Clock, float]:
        """The clock after one step, and the misfit that this removes from a burst, over the noise."""
        clock, signal = self.clock, self._fit.signal
        change, most = self.offset_step.overall(), _OFFSET_STEP / signal.duration
        measured = change._replace(value=clock.offset.value + min(max(change.value, -most), most))
        offset = measured.after(clock.earlier_offset)
        gain = (offset.value - clock.offset.value) ** 2 * change.precision
        if not signal.sampling.filtered:
            return replace(clock, offset=offset), gain
        step, delay = self.delay_step, clock.delay
        coupled = self._coupling * (offset.value - clock.offset.value)
        step = step._replace(pull=step.pull - step.curvature @ coupled)
        late, precision = step.common()
        late = np.clip(late, -_DELAY_STEP, _DELAY_STEP)
        times, line = timing.smoothed(clock.times + late, precision, clock.earlier_line)
        gain += float(np.mean((times - clock.times) ** 2 * precision))
        if with_delays and len(delay) > 1:
            total = step.curvature.sum(axis=0)
            pull = step.pull.sum(axis=0) - (times - clock.times) @ step.curvature.sum(axis=2)
            # The damping holds a path that is too weak to be placed to within a chip.
            moves = np.linalg.solve(total + np.diag(1e-4 * np.diag(total) + 1), pull)
            moves = np.clip(moves, -_DELAY_STEP, _DELAY_STEP)
            delay, gain = delay + moves, gain + moves @ total @ moves / len(times)
        return replace(clock, offset=offset, times=times, line=line, delay=delay), gain


class Fit:
    """The least-squares gains of `clocks`, each with a burst and a path, in `beams` (time, beam).

    Sample 0 lies at the chip `zero`. Only the first `channels` beams are real; the rest is padding.
    """

    def __init__(
        self,
        signal: Signal,
        clocks: list[Clock],
        beams: np.ndarray,
        weights: np.ndarray,
        zero: float,
        channels: int,
    ) -> None:
        self.signal, self.beams, self.weights, self.zero = signal, beams, weights, zero
        self.channels, self.residual = channels, beams.copy()
        self.parts = [ClockFit(self, clock) for clock in clocks]
        if not clocks:
            return
        first = np.concatenate([part.first.ravel() for part in self.parts])
        order = np.argsort(first, kind="stable")
        atoms = np.concatenate([part.atoms.reshape(-1, signal.width) for part in self.parts])[order]
        matches = kernels.correlate(atoms, first[order], weights, beams)
        gains, share = kernels.solve(atoms, first[order], weights, matches)
        kernels.accumulate(atoms, first[order], -gains, self.residual)
        rows = np.split(np.argsort(order), np.cumsum([part.first.size for part in self.parts[:-1]]))
        for part, own in zip(self.parts, rows, strict=True):
            part.gains = gains[own].reshape(*part.first.shape, -1)
            part.shares = share[own].reshape(part.first.shape)

    @property
    def clocks(self) -> list[Clock]:
        return [part.clock for part in self.parts]

    @cached_property
    def covered(self) -> np.ndarray:
        """(time,) whether any burst lies on a sample. Without bursts, all count."""
        covered = np.full(len(self.beams), not self.parts)
        for part in self.parts:
            covered[part.spans] = True
        return covered

    @cached_property
    def level(self) -> np.ndarray:
        """(beam,) the residual's power in the bursts. Loud samples, whose weight is small, hardly count."""
        weights = self.weights * self.covered
        level = kernels.energies(self.residual, weights).astype(float) / max(weights.sum(), 1e-30)
        strongest = max((part.power.max() for part in self.parts), default=0) / self.signal.duration
        return np.maximum(level, _LEAST_LEVEL * strongest + 1e-12)

    @cached_property
    def floor(self) -> float:
        """The level of the noise, as far as the quieter beams tell it."""
        return float(np.sort(self.level[: self.channels])[self.channels // 4])

    def with_only(self, part: ClockFit) -> np.ndarray:
        """(time, beam) the signal without the other clocks' bursts."""
        signal = self.residual.copy()
        part.add_to(signal)
        return signal
