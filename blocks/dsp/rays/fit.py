"""Sparse maximum-likelihood fit of rays to one slot of the last few sweeps' bursts.

Each burst is CN(0, Sigma), with Sigma = sum over rays of power (u x)(u x)^H, plus a background that is white in
time. u is a ray's response and x its delayed waveform. The fit maximises the log-likelihood less a penalty for each
ray: sparse Bayesian learning from several snapshots (Wipf and Rao, IEEE Transactions on Signal Processing 55, 2007).

A round fits the powers, measures the background from what is left, scans that residual, and proposes new rays.
The first background holds all the signal, and it falls as rays are found, so the strong ones come first.
"""

from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.numerics.labels import sum_by
from scattermap.blocks.dsp.rays.background import Background, adjoint, covariance, unbiased
from scattermap.blocks.dsp.rays.burst_window import BurstWindow
from scattermap.blocks.dsp.rays.choice import choose, leakage
from scattermap.blocks.dsp.rays.grid import STEPS_PER_TAP, Rays
from scattermap.blocks.dsp.rays.polarization import best_mixes
from scattermap.blocks.dsp.rays.posterior import Model, Posterior, refit
from scattermap.blocks.dsp.rays.residual_scan import ResidualScan, Scanned
from scattermap.blocks.dsp.rays.sample_kernels import energies
from scattermap.blocks.dsp.rays.search import Search
from scattermap.blocks.dsp.rays.views import Views
from scattermap.blocks.dsp.rays.waveforms import Waveforms

MOST_ROUNDS = 24
# Log-likelihoods. A first sweep goes on while the new rays together promise enough. A later one takes one
# round, unless a single new ray promises a surprise, which is counted for each burst.
SETTLED, SETTLED_PER_RAY, STALLED_PER_RAY = 20.0, 0.5, 0.15
SURPRISE = 6.0
# A user has gone once the last sweeps give it this log-likelihood ratio.
VANISHED = -12.0
# A background that holds a path nulls it so sharply that no ray on the grid fits, unless it is loaded.
LOADING = 0.05
# In units of the strongest chain.
STRONGEST_RAY = 30.0
COHERENCE_RANGE = (0.05, 3.0)
SURE_COVERAGE = 0.4


class _Step(NamedTuple):
    """The powers' fit, with the background that it assumed."""

    rays: Rays
    """All that were tried, at their new powers."""
    posterior: Posterior
    leakage: np.ndarray
    root: np.ndarray


class Fitted(NamedTuple):
    """The fit after a sweep, in the input's units."""

    rays: Rays
    snr: np.ndarray
    """(ray,) what each ray would add to `scanned.ratio`."""
    scanned: Scanned
    """The residual."""
    tap_energy: np.ndarray
    """(user, tap) of the waveforms."""
    noise_power: float
    bursts: int


class RayFit:
    def __init__(self, views: Views, search: Search, waveforms: Waveforms) -> None:
        self._views, self._propose, self._waveforms = views, search, waveforms
        self._length, self._energy = waveforms.length, waveforms.energy
        self._scan = ResidualScan(views, waveforms)
        # Views that read the same bursts count the same evidence more than once.
        counted, once = (np.sum(views.coverage**2 * used, axis=0) for used in (views.near, views.scanned))
        self._redundancy = np.maximum(counted / np.maximum(once, 1e-30), 1)
        self._live = np.sum(np.abs(views.basis) ** 2, axis=1) > 0.99
        self._window = BurstWindow()
        self._proposal = self._propose.nothing()
        self._background = Background(np.zeros(0), 0, 0.0)
        self._given_noise: float | None = None

    def update(self, sweep: int, samples: np.ndarray, memory: int, noise_power: float | None) -> Fitted:
        """Fit to `samples` (view, burst, d, time) and to those of the `memory` - 1 sweeps before."""
        self._given_noise = noise_power
        first = not self._window.counts
        self._carry_over(self._window.add(sweep, samples, memory), cold=first)
        step = self._forget_what_changed(self._refit(0.0))
        step, fitted, loaded = self._grow(step, LOADING)
        # What is still unexplained is interference, and loading would hide the paths beside it.
        return self._grow(step, 0.0)[1] if loaded else fitted

    def _carry_over(self, change: float, cold: bool) -> None:
        """Start from the last fit, in a unit that has changed; or from nothing."""
        # No background can be much stronger than all that is received.
        if cold or np.abs(self._background.measured).max() * change > 4:
            self._proposal = self._propose.nothing()
            views, _, size = self._views.basis.shape
            bursts = self._window.transformed(np.tile(np.eye(size), (views, 1, 1)))
            self._measure(covariance(bursts, self._length))
        else:
            rays = self._proposal.rays
            self._proposal = self._proposal._replace(rays=rays._replace(power=rays.power * change))
            self._measure(self._background.measured * change)

    def _measure(self, measured: np.ndarray) -> None:
        noise = self._given_noise and self._given_noise / self._window.unit
        self._background = Background.of(measured, sum(self._window.counts) * self._length, self._live, noise)

    def _forget_what_changed(self, step: _Step) -> _Step:
        """Drop the sweeps from before a user left, or before the noise power jumped."""
        counts = self._window.counts
        if len(counts) == 1:
            return step
        jumped = _level_jumped(step.posterior.residual, counts[0], self._length)
        evidence = step.posterior.evidence / self._redundancy[step.rays.direction, None]
        since = sum_by(step.rays.user, evidence, len(self._energy))[:, ::-1].cumsum(axis=1)
        gone = since[:, np.cumsum(counts[:-1]) - 1].min(axis=0) < VANISHED
        if not (jumped or gone.any()):
            return step
        self._carry_over(self._window.shorten(1 if jumped else int(gone.argmax()) + 1), cold=jumped)
        return self._refit(0.0)

    def _grow(self, step: _Step, loading: float) -> tuple[_Step, Fitted, bool]:
        """Search and refit until new rays are not worth a round. Also says if the loading still matters."""
        for rounds in range(1, MOST_ROUNDS + 1):
            fitted, loaded = self._search(step, loading)
            if rounds == MOST_ROUNDS or self._settled(rounds, step.posterior.gain, len(fitted.snr)):
                break
            step = self._refit(loading)
        return step, fitted, loaded

    def _settled(self, rounds: int, gain: float, rays: int) -> bool:
        gains, counts = self._proposal.gains, self._window.counts
        # A sweep of very few bursts cannot give as much evidence.
        scale = min(sum(counts) / 5, 1)
        if rounds > 2 and gain < scale * (SETTLED + STALLED_PER_RAY * rays):
            return True
        if len(counts) == 1 and gains.sum() > scale * (SETTLED + SETTLED_PER_RAY * rays):
            return False
        return gains.max(initial=0) < scale * SETTLED + SURPRISE * sum(counts)

    def _refit(self, loading: float) -> _Step:
        rays, penalty, _ = self._proposal
        responses = self._views.responses(rays.direction, rays.polarization)
        near = self._views.near.take(rays.direction, axis=1)
        gain = self._energy[rays.user, rays.delay] / self._length
        included = choose(responses, rays.power * gain, near, self._background.noise, self._length)
        leaked = leakage(responses, rays.power * gain * ~included)
        root = self._background.root(leaked, loading)[0]
        whiten = np.linalg.inv(root)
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
        return _Step(rays._replace(power=posterior.power), posterior, leaked, root)

    def _search(self, step: _Step, loading: float) -> tuple[Fitted, bool]:
        """Measure the background anew, scan the residual against it, and propose rays."""
        posterior, unit = step.posterior, self._window.unit
        residual = posterior.residual
        self._measure(
            step.root @ unbiased(covariance(residual, self._length), posterior.kept) @ adjoint(step.root)
        )
        root, loaded = self._background.root(step.leakage, loading)
        whiten, noise = np.linalg.inv(root), self._background.noise
        rewhiten = whiten @ step.root
        scanned = self._scan(residual, rewhiten, whiten, posterior.kept, noise)
        alive = step.rays.power > 0
        rays = step.rays.take(alive)
        snr = rays.power * self._energy[rays.user, rays.delay] * scanned.sensitivity[rays.direction]
        self._proposal = self._propose(rays, snr, scanned)
        new = self._proposal.rays.take(np.s_[len(snr) :])
        if new.polarization.shape[1] > 1:
            new.polarization[:] = best_mixes(new, self._views, self._waveforms, residual, whiten, rewhiten)
        arriving = rays._replace(power=rays.power * unit * self._share(rays, posterior.coherence[alive]))
        scanned = scanned._replace(sensitivity=scanned.sensitivity / unit)
        tap_energy = self._energy[:, STEPS_PER_TAP // 2 :: STEPS_PER_TAP]
        return Fitted(arriving, snr, scanned, tap_energy, noise * unit, residual.shape[1]), loaded

    def _share(self, rays: Rays, coherence: np.ndarray) -> np.ndarray:
        """(ray,) how much of its fitted power a beam at each ray can count on.

        Close rays whose amplitudes cancel are fitted too strong, and ones that add up too weak. A ray that
        the search beams barely see has an unsure direction.
        """
        coverage = self._views.coverage
        seen = coverage[:, rays.direction].max(axis=0) / coverage.max()
        return coherence.clip(*COHERENCE_RANGE) * np.minimum(seen / SURE_COVERAGE, 1) ** 1.5


def _level_jumped(residual: np.ndarray, newest: int, length: int) -> bool:
    """Whether the `newest` bursts of a whitened residual have another noise power than the older ones."""
    levels = np.array([energies(each) for each in residual]) + 0.01
    change = np.log(levels[:, -newest:].mean(axis=1) / levels[:, :-newest].mean(axis=1))
    return bool(abs(np.median(change)) > 0.25 + 6 / np.sqrt(change.size * newest * length))
