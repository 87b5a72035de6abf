"""Sparse maximum-likelihood fit of rays to one slot of the last few sweeps' bursts.

Each burst is CN(0, Sigma), with Sigma = sum over rays of power (u x)(u x)^H, plus a background that is white
in time. u is a ray's response and x its delayed waveform. The fit maximises the log-likelihood less a penalty
for each ray: sparse Bayesian learning from several snapshots (Wipf and Rao, IEEE Transactions on Signal
Processing 55, 2007).

A round fits the powers, measures the background from what is left, scans that residual, and proposes new
rays. The first background holds all the signal, and it falls as rays are found, so the strong ones come
first.
"""

from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.numerics.labels import sum_by
from scattermap.blocks.dsp.rays.background import (
    DYNAMIC_RANGE,
    Background,
    Shape,
    adjoint,
    covariance,
    unbiased,
)
from scattermap.blocks.dsp.rays.burst_window import BurstWindow
from scattermap.blocks.dsp.rays.choice import choose, leakage, room
from scattermap.blocks.dsp.rays.distortion import distortion_levels
from scattermap.blocks.dsp.rays.grid import STEPS_PER_TAP, Rays
from scattermap.blocks.dsp.rays.polarization import best_mixes, relative_gains
from scattermap.blocks.dsp.rays.posterior import Model, Posterior, refit
from scattermap.blocks.dsp.rays.residual_scan import ResidualScan, Scanned, Whitening
from scattermap.blocks.dsp.rays.sample_kernels import energies
from scattermap.blocks.dsp.rays.search import FEW_LOOKS, Search
from scattermap.blocks.dsp.rays.views import FAINTEST, Views
from scattermap.blocks.dsp.rays.waveforms import Waveforms

# A watchdog on a sweep's time. A round takes the background down by about 5 dB, so 14 cover the dynamic
# range.
MOST_ROUNDS = 24
# Views that are full trade rays for ever. That shows as rounds, more than a chance one, that lower no
# background.
IDLE_ROUNDS = 2
# In log-likelihood. A first sweep goes on while the new rays together are likely to gain more than noise
# offers, which is about two lone penalties and a little for each known ray, and while the last round did
# gain.
SETTLED, SETTLED_PER_RAY, STALLED_PER_RAY = 20.0, 0.5, 0.15
# Against a background that holds it, a ray gains less than the burst's length, so a shorter one needs less.
SHORT_BURST = SETTLED
# A later sweep takes one round, unless one new ray would gain this much in each burst: z - 1 - ln z for a ray
# 9 dB over the background. It also takes more if a view's residual has gained a whole dimension's worth of
# power.
SURPRISE, STEADY_RISE = 6.0, 1.0
# While nothing changes, the users take turns to be searched for new rays. Three turns cost up to 0.15 dB of
# nMSE. Between its turns, a user that is surely there is not scanned at all, and the others only on the taps.
TURNS = 3
# All taps are scanned if the newest sweep's residual has risen by this many standard deviations in any view.
# Noise does that in 1 of 30,000 views, and with the default sizes a ray that makes a SURPRISE gives 5.
STIR_DEVIATIONS = 4.0
# A user has gone once the last sweeps give it this log-likelihood ratio. By Wald's bound, one that is there
# does so with a chance below exp(-12) = 6e-6.
VANISHED = -12.0
# In units of the strongest dimension. A stronger ray would show even in the faintest direction that is
# searched, and a background 6 dB above all that is received is left from before a fall in gain.
STRONGEST_RAY, STRONGEST_BACKGROUND = 1 / FAINTEST, 4.0
# Limits on the correction of a ray's power for its neighbours: a cancellation to the 5% that the grid misses,
# or three rays that add up.
COHERENCE_RANGE = (0.05, 3.0)
# A ray past the beams' edge, 4 dB down, has an unsure direction. Its fitted power rises as 1 / coverage, so a
# higher exponent than 1 makes it count for less the further out it is.
SURE_COVERAGE, UNSURE_EXPONENT = 0.4, 1.5
# The noise has jumped if the logarithm of its level moves by 1 dB's worth plus this many standard deviations.
LEVEL_JUMP, JUMP_DEVIATIONS = 0.25, 6.0
# An axis with less than this of its unit norm is partly one that the hardware lost, and has too little noise.
LIVE = 0.99


class _Step(NamedTuple):
    """The powers' fit, with the background that it assumed."""

    rays: Rays
    """All that were tried, at their new powers."""
    posterior: Posterior
    leakage: np.ndarray
    root: np.ndarray
    rise: float
    """The most power that a view's residual has beyond that background, in units of it."""
    levels: np.ndarray
    """(view, burst, d) the residual's energy, in the same units."""
    evidence: np.ndarray
    """(user, burst) the log-likelihood ratio for each user's rays."""


class _Searched(NamedTuple):
    """A step, with its rays' SNRs and its residual's scan."""

    step: _Step
    snr: np.ndarray
    scanned: Scanned
    is_shaped: bool
    """As in `Root`."""
    resting: np.ndarray


class Fitted(NamedTuple):
    """The fit after a sweep, in the input's units."""

    rays: Rays
    snr: np.ndarray
    """(ray,) what each ray would add to `scanned.ratio`."""
    distortion: np.ndarray
    """(user,) what the distortion of stronger rays may add to it."""
    scanned: Scanned
    """The residual."""
    resting: np.ndarray
    """(user,) True for one that was not scanned, because its last profile still stands."""
    tap_energy: np.ndarray
    """(user, tap) of the waveforms."""
    noise_power: float
    samples: int
    """Of one dimension, that the noise power was measured on; 0 if they were all zero."""
    bursts: int


class RayFit:
    def __init__(self, views: Views, search: Search, waveforms: Waveforms, turn: int = 0) -> None:
        """Slots with different `turn` are searched in different sweeps."""
        users = len(waveforms.energy)
        self._turns = turn + np.arange(users) * TURNS // users
        self._views, self._propose, self._waveforms = views, search, waveforms
        self._length, self._energy = waveforms.length, waveforms.energy
        self._scan = ResidualScan(views, waveforms)
        # Views that read the same bursts count the same evidence more than once.
        counted, once = (np.sum(views.coverage**2 * used, axis=0) for used in (views.near, views.scanned))
        self._redundancy = np.maximum(counted / np.maximum(once, 1e-30), 1)
        self._live = np.sum(np.abs(views.basis) ** 2, axis=1) > LIVE
        seen = views.coverage.max(axis=0) / views.coverage.max()
        self._trust = np.minimum(seen / SURE_COVERAGE, 1) ** UNSURE_EXPONENT
        self._window = BurstWindow()
        self._proposal = self._propose.nothing()
        self._background = Background(np.zeros(0), 0, 0, 0.0)
        self._given_noise: float | None = None

    def update(self, sweep: int, samples: np.ndarray, memory: int, noise_power: float | None) -> Fitted:
        """Fit to the planar `samples` of all views, and to those of the `memory` - 1 sweeps before."""
        self._given_noise = noise_power
        before = sum(self._window.counts)
        self._carry_over(self._window.add(sweep, samples, self._length, memory), cold=not before)
        step = self._forget_what_changed(self._refit(Shape.MEASURED))
        self._turns += 1
        counts = self._window.counts
        if len(counts) > 1 and step.rise < STEADY_RISE:
            # While the memory fills, each sweep brings weaker rays within reach.
            due = (self._turns % TURNS == 0) | (len(counts) < memory)
            # An older profile must lie within the memory, and have the same law on noise.
            may_rest = memory >= TURNS and sum(counts) == before
            resting = ~due & (self._unchanged(step) if may_rest else False)
            searched = self._search(step, Shape.MEASURED, due, resting)
            if self._proposal.gains.max(initial=0) < self._surprise:
                return self._result(searched)
        # What is unexplained at the end is interference, and spreading it would hide the paths beside it.
        for shape in (Shape.LOADED, Shape.SMOOTHED, Shape.MEASURED):
            searched = self._grow(step, shape)
            step = searched.step
            if not searched.is_shaped:
                break
        return self._result(searched)

    def _carry_over(self, change: float, cold: bool) -> None:
        """Start from the last fit, in a unit that has changed; or from nothing."""
        if cold or np.abs(self._background.measured).max() * change > STRONGEST_BACKGROUND:
            self._proposal = self._propose.nothing()
            views, _, size = self._views.basis.shape
            bursts = self._window.transformed(np.tile(np.eye(size), (views, 1, 1)))
            self._measure(covariance(bursts, self._length))
        else:
            rays = self._proposal.rays
            self._proposal = self._proposal._replace(rays=rays._replace(power=rays.power * change))
            self._background = self._background._replace(
                measured=self._background.measured * change,
                bursts=sum(self._window.counts),
                noise=max(self._background.noise * change, DYNAMIC_RANGE),
            )

    def _measure(self, measured: np.ndarray) -> None:
        noise = self._given_noise and self._given_noise / self._window.unit
        self._background = Background.of(measured, sum(self._window.counts), self._length, self._live, noise)

    def _forget_what_changed(self, step: _Step) -> _Step:
        """Drop the sweeps from before a user left, or before the noise power jumped."""
        counts = self._window.counts
        if len(counts) == 1:
            return step
        jumped = _level_jumped(step.levels, counts[0], self._length)
        since = step.evidence[:, ::-1].cumsum(axis=1)
        gone = since[:, np.cumsum(counts[:-1]) - 1].min(axis=0) < VANISHED
        if not (jumped or gone.any()):
            return step
        self._carry_over(self._window.shorten(1 if jumped else int(gone.argmax()) + 1), cold=jumped)
        return self._refit(Shape.MEASURED)

    def _unchanged(self, step: _Step) -> np.ndarray:
        """(user,) True for those that the newest sweep surely holds, unless it holds something new too."""
        newest, levels = self._window.counts[0], step.levels.mean(axis=2)
        rise = levels[:, -newest:].mean(axis=1) / levels[:, :-newest].mean(axis=1) - 1
        variance = (1 / newest + 1 / (levels.shape[1] - newest)) / (step.levels.shape[2] * self._length)
        is_calm = rise.max() < STIR_DEVIATIONS * np.sqrt(variance)
        return is_calm & (step.evidence[:, -newest:].sum(axis=1) > -VANISHED)

    def _grow(self, step: _Step, shape: Shape) -> _Searched:
        """Search and refit until new rays are not worth a round."""
        lowest, idle, everyone = np.inf, 0, np.ones(len(self._turns), bool)
        for rounds in range(1, MOST_ROUNDS + 1):
            searched = self._search(step, shape, everyone, ~everyone)
            level = self._background.log_determinant
            is_full = len(searched.snr) >= room(self._live.shape[1], self._length)
            lowest, idle = min(lowest, level), idle + 1 if is_full and level >= lowest else 0
            is_spent = rounds == MOST_ROUNDS or idle == IDLE_ROUNDS
            if is_spent or self._settled(rounds, step.posterior.gain, len(searched.snr)):
                break
            step = self._refit(shape)
        return searched

    def _settled(self, rounds: int, gain: float, rays: int) -> bool:
        gains, counts = self._proposal.gains, self._window.counts
        scale = self._evidence_scale
        if rounds > 2 and gain < scale * (SETTLED + STALLED_PER_RAY * rays):
            return True
        if len(counts) == 1 and gains.sum() > scale * (SETTLED + SETTLED_PER_RAY * rays):
            return False
        return gains.max(initial=0) < self._surprise

    @property
    def _evidence_scale(self) -> float:
        """A window of very few or very short bursts cannot give as much evidence."""
        return min(sum(self._window.counts) / FEW_LOOKS, 1) * min(self._length / SHORT_BURST, 1)

    @property
    def _surprise(self) -> float:
        return self._evidence_scale * SETTLED + SURPRISE * sum(self._window.counts)

    def _refit(self, shape: Shape) -> _Step:
        """Fit the proposed rays' powers, and measure the background anew."""
        rays, penalty, _ = self._proposal
        responses = self._views.responses(rays.direction, rays.polarization)
        near = self._views.near.take(rays.direction, axis=1)
        gain = self._energy[rays.user, rays.delay] / self._length
        included = choose(responses, rays.power * gain, near, self._background.noise, self._length)
        leaked = leakage(responses, rays.power * gain * ~included)
        root, whiten, _ = self._background.root(leaked, shape, self._views)
        waveforms, rows = self._waveforms.used_by(rays.user, rays.delay)
        seen = responses @ whiten.astype(np.complex64).swapaxes(1, 2)
        # Far views would keep a ray alive at any power, for its use in fitting other rays' leakage.
        posterior = refit(
            self._window.transformed(whiten),
            Model(seen, waveforms, self._length, rows, rays.user, included, near),
            rays.power,
            penalty * self._redundancy[rays.direction],
            STRONGEST_RAY / gain.clip(1e-30),
        )
        relative = unbiased(covariance(posterior.residual, self._length), posterior.kept)
        self._measure(root @ relative @ adjoint(root))
        rise = np.einsum("vii->v", relative).real.max() - relative.shape[1]
        residual = posterior.residual
        # The small term keeps dimensions that the hardware lost from dividing by zero.
        levels = energies(residual.reshape(-1, *residual.shape[2:])).reshape(residual.shape[:3]) + 0.01
        evidence = posterior.evidence / self._redundancy[rays.direction, None]
        by_user = sum_by(rays.user, evidence, len(self._energy))
        return _Step(rays._replace(power=posterior.power), posterior, leaked, root, rise, levels, by_user)

    def _search(self, step: _Step, shape: Shape, searched: np.ndarray, resting: np.ndarray) -> _Searched:
        """Scan the residual, and propose rays: any for the `searched` users, only strong ones for others.

        Those that are `resting` get none from the scan.
        """
        posterior, noise = step.posterior, self._background.noise
        _, whiten, is_shaped = self._background.root(step.leakage, shape, self._views)
        residual = posterior.residual
        whitening = Whitening(whiten.astype(np.complex64), (whiten @ step.root).astype(np.complex64))
        scanned = self._scan(residual, whitening, posterior.kept, noise, searched, resting)
        rays = step.rays.take(step.rays.power > 0)
        snr = rays.power * self._energy[rays.user, rays.delay] * scanned.sensitivity[rays.direction]
        is_polarized = rays.polarization.shape[1] > 1
        if is_polarized:
            snr *= relative_gains(rays, self._views, whitening)
        least_gains = np.where(searched, 0.0, self._surprise)
        self._proposal = self._propose(rays, snr, scanned, least_gains, resting)
        if is_polarized:
            new = self._proposal.rays.take(np.s_[len(snr) :])
            new.polarization[:] = best_mixes(new, self._views, self._waveforms, residual, whitening)
        return _Searched(step, snr, scanned, is_shaped, resting)

    def _result(self, searched: _Searched) -> Fitted:
        step, snr, scanned, _, resting = searched
        alive, unit, noise = step.rays.power > 0, self._window.unit, self._background.noise
        rays, evidence, bursts = (
            step.rays.take(alive),
            step.posterior.evidence[alive],
            sum(self._window.counts),
        )
        # Close rays whose amplitudes cancel are fitted too strong, and ones that add up too weak.
        share = step.posterior.coherence[alive].clip(*COHERENCE_RANGE) * self._trust[rays.direction]
        return Fitted(
            rays._replace(power=rays.power * unit * share),
            snr,
            distortion_levels(rays, snr, evidence, scanned, self._views.directions, self._length, noise),
            scanned._replace(sensitivity=scanned.sensitivity / unit),
            resting,
            tap_energy=self._energy[:, STEPS_PER_TAP // 2 :: STEPS_PER_TAP],
            noise_power=noise * unit,
            samples=0 if self._window.is_silent else bursts * self._length,
            bursts=bursts,
        )


def _level_jumped(levels: np.ndarray, newest: int, length: int) -> bool:
    """Whether the `newest` bursts of `_Step.levels` have another noise power than the older ones."""
    change = np.log(levels[:, -newest:].mean(axis=1) / levels[:, :-newest].mean(axis=1))
    median = np.sort(change, axis=None)[change.size // 2]
    return bool(abs(median) > LEVEL_JUMP + JUMP_DEVIATIONS / np.sqrt(change.size * newest * length))
