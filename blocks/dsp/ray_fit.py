"""Sparse maximum-likelihood fit of rays to the bursts of the last few sweeps.

Each burst is CN(0, sum of power (u x)(u x)^H over the rays, plus a background that is white in time), for a
ray's response u and delayed pilot x. A round fits the powers, measures the background from what is left,
scans that residual, and proposes new rays. The first background holds all the signal, and it falls as rays
are found, so the strong ones come first and nothing runs away.
"""

import numpy as np

from scattermap.blocks.dsp import background
from scattermap.blocks.dsp.background import adjoint
from scattermap.blocks.dsp.grouping import sum_by
from scattermap.blocks.dsp.ray_posterior import Model, Posterior, refit
from scattermap.blocks.dsp.ray_search import Proposal, propose
from scattermap.blocks.dsp.rays import Rays, pulses
from scattermap.blocks.dsp.residual_scan import ResidualScan
from scattermap.blocks.dsp.views import Views

# A view models this many rays for each sample of a burst, and others count as its background.
RAYS_PER_SAMPLE = 3.0
FEWEST_RAYS, MOST_RAYS = 48, 256
# A far ray is modelled only if it stands out from all the leakage by this much.
LEAK_SNR = 1.0
NEAR_BONUS = 4.0
MOST_ROUNDS = 24
# Log-likelihoods. A first sweep goes on while the new rays together promise enough. A later one takes one
# round, unless a single new ray promises a surprise, which is counted for each burst.
SETTLED, SETTLED_PER_RAY, STALLED_PER_RAY = 20.0, 0.5, 0.15
SURPRISE = 6.0
# A user has gone once the last sweeps give it this log-likelihood ratio.
VANISHED = -12.0
# The least noise power, against the strongest chain: double precision holds no more.
DYNAMIC_RANGE = 2e-7
STRONGEST_RAY = 30.0
# A background that holds a path nulls it so sharply that no ray on the grid fits, unless it is loaded.
LOADING = 0.05
COHERENCE_RANGE = (0.05, 3.0)
SURE_COVERAGE = 0.4


class RayFit:
    """The fit's state. Powers are in `unit`s, so no scale of the input is special."""

    def __init__(self, views: Views, training: np.ndarray) -> None:
        """training: (user, tap, time)."""
        self.views = views
        self._waveforms = pulses(training.shape[1]) @ (training if training.imag.any() else training.real)
        self.energy = np.sum(np.abs(self._waveforms) ** 2, axis=2)
        """(user, delay) of each waveform."""
        self.unit = 1.0
        self._length = training.shape[2]
        self._scan = ResidualScan(views, self._waveforms[:, ::2])
        # Views that read the same bursts count the same evidence more than once.
        counted, once = (np.sum(views.coverage**2 * used, axis=0) for used in (views.near, views.scanned))
        self._redundancy = np.maximum(counted / np.maximum(once, 1e-30), 1)
        self._live = np.sum(np.abs(views.basis) ** 2, axis=1) > 0.99
        self._window: dict[int, np.ndarray] = {}

    def update(self, sweep: int, samples: np.ndarray, memory: int, noise_power: float | None) -> None:
        """Fit to `samples` (view, burst, d, time) and those of the `memory` - 1 sweeps before."""
        cold = not any(0 < sweep - each <= memory for each in self._window)
        self._window = {each: old for each, old in self._window.items() if 0 < sweep - each < memory}
        self._window[sweep] = samples
        self._given_noise, self._loading = noise_power, 0.0
        self._take_window(cold)
        posterior = self._refit()
        if len(self._window) > 1:
            cold = self._level_changed(posterior, samples.shape[1])
            current = 1 if cold else self._current_sweeps(posterior)
            if current < len(self._window):
                self._window = dict(list(self._window.items())[-current:])
                self._take_window(cold)
                posterior = self._refit()
        self._loading = LOADING
        posterior = self._grow(posterior)
        # What is still unexplained is interference, and loading would hide the paths beside it.
        if self._load_levels.max() > self.noise:
            self._loading = 0.0
            self._grow(posterior)

    def _grow(self, posterior: Posterior) -> Posterior:
        """Search and refit until new rays are not worth another round."""
        for rounds in range(1, MOST_ROUNDS + 1):
            self._search(posterior)
            if rounds == MOST_ROUNDS or self._settled(rounds, posterior.gain):
                break
            posterior = self._refit()
        return posterior

    def calibrated(self) -> Rays:
        """The rays, with the powers that really arrive, in the input's units.

        Close rays whose amplitudes cancel are fitted too strong, and ones that add up too weak. A ray that
        the beams barely see has an unsure direction, so a beam at it would get only a part of its power.
        """
        seen = self.views.coverage[:, self.rays.direction].max(axis=0) / self.views.coverage.max()
        share = self._coherence.clip(*COHERENCE_RANGE) * np.minimum(seen / SURE_COVERAGE, 1) ** 1.5
        return self.rays._replace(power=self.rays.power * share * self.unit)

    def _settled(self, rounds: int, gain: float) -> bool:
        promise = self._proposal.promise
        scale = min(self.bursts / 5, 1)
        if rounds > 2 and gain < scale * (SETTLED + STALLED_PER_RAY * len(self.rays.power)):
            return True
        if len(self._window) == 1 and promise.sum() > scale * (
            SETTLED + SETTLED_PER_RAY * len(self.rays.power)
        ):
            return False
        return promise.max(initial=0) < scale * SETTLED + SURPRISE * self.bursts

    def _take_window(self, cold: bool) -> None:
        """Take in the window's bursts, and carry the rays over to their unit unless starting `cold`."""
        bursts = np.concatenate(list(self._window.values()), axis=1)
        self.bursts = bursts.shape[1]
        parts = bursts.view(np.float64)
        unit = np.einsum("vbdt,vbdt->vd", parts, parts).max() / (self.bursts * self._length) or 1.0
        change, self.unit = self.unit / unit, float(unit)
        self._bursts = (bursts * unit**-0.5).astype(np.complex64)
        # No background can be stronger than all that is received.
        if cold or np.abs(self._measured).max() * change > 4:
            self._proposal = Proposal.none()
            self._measure(background.covariance(self._bursts))
            return
        rays = self._proposal.rays
        self._proposal = self._proposal._replace(rays=rays._replace(power=rays.power * change))
        self._measure(self._measured * change)

    def _measure(self, covariance: np.ndarray) -> None:
        self._measured: np.ndarray = covariance
        if self._given_noise:
            noise = self._given_noise / self.unit
        else:
            levels = np.diagonal(covariance, axis1=1, axis2=2).real[self._live].clip(0)
            noise = background.noise_floor(levels, self.bursts * self._length)
        self.noise = max(noise, DYNAMIC_RANGE)

    def _background(self) -> np.ndarray:
        """(view, d, d) a square root of the background's covariance."""
        identity = np.eye(self._leakage.shape[1])
        expected = self._leakage + self.noise * identity
        excess = background.excess(expected, self._measured, self.bursts * self._length)
        self._load_levels = self._loading * np.linalg.norm(excess, axis=(1, 2), keepdims=True)
        return np.linalg.cholesky(expected + excess + self._load_levels * identity)

    def _refit(self) -> Posterior:
        rays, price, _ = self._proposal
        responses = self.views.response[:, rays.direction]
        included = self._choose(rays, responses)
        self._leakage = self._leak(rays, responses, ~included)
        self._root = self._background()
        whiten = np.linalg.inv(self._root)
        used, rows = np.unique(rays.user * self.energy.shape[1] + rays.delay, return_inverse=True)
        waveforms = self._waveforms.reshape(-1, self._length)[used]
        model = Model(responses @ whiten.swapaxes(1, 2), waveforms, rows, rays.user, included)
        whitened = whiten[:, None].astype(np.complex64) @ self._bursts
        ceiling = STRONGEST_RAY * self._length / self.energy[rays.user, rays.delay].clip(1e-30)
        posterior = refit(whitened, model, rays.power, price * self._redundancy[rays.direction], ceiling)
        self.rays = rays._replace(power=posterior.power).take(posterior.power > 0)
        self._coherence = posterior.coherence[posterior.power > 0]
        return posterior

    def _leak(self, rays: Rays, responses: np.ndarray, which: np.ndarray) -> np.ndarray:
        """(view, d, d) the covariance of a sample, due to the rays that `which` (view, ray) picks."""
        power = which * (rays.power * self.energy[rays.user, rays.delay] / self._length)
        scaled = responses * np.sqrt(power)[:, :, None]
        return scaled.swapaxes(1, 2) @ scaled.conj()

    def _choose(self, rays: Rays, responses: np.ndarray) -> np.ndarray:
        """(view, ray) the rays that each view models: the strongest that it has room for, and new ones."""
        near = self.views.near[:, rays.direction]
        floor = self._leak(rays, responses, ~near) + self.noise * np.eye(responses.shape[2])
        parts = (responses @ np.linalg.inv(np.linalg.cholesky(floor)).swapaxes(1, 2)).view(np.float64)
        snr = np.einsum("vrd,vrd->vr", parts, parts) * rays.power * self.energy[rays.user, rays.delay]
        rank = np.where(near, NEAR_BONUS * snr, snr * (snr > LEAK_SNR))
        room = int(np.clip(RAYS_PER_SAMPLE * self._length, FEWEST_RAYS, MOST_RAYS))
        cut = np.sort(rank, axis=1)[:, :-room].max(axis=1, initial=0)
        included = (rank > cut[:, None]) | (near & (rays.power == 0))
        return included & np.any(included & near, axis=0)

    def _search(self, posterior: Posterior) -> None:
        """Measure the background anew, scan the residual against it, and propose rays."""
        before = self._root
        self._measure(before @ background.unbiased(posterior.residual, posterior.kept) @ adjoint(before))
        whiten = np.linalg.inv(self._background())
        residual = (whiten @ before)[:, None].astype(np.complex64) @ posterior.residual
        self.scanned = self._scan(residual, whiten, posterior.kept, self.noise)
        rays = self.rays
        self.snr = rays.power * self.energy[rays.user, rays.delay] * self.scanned.sensitivity[rays.direction]
        self._proposal = propose(rays, self.snr, self.scanned, self.views)

    def _current_sweeps(self, posterior: Posterior) -> int:
        """The fewest last sweeps that are far likelier without one of the users; all, if there are none."""
        rays = self._proposal.rays
        evidence = posterior.evidence / self._redundancy[rays.direction, None]
        since = sum_by(rays.user, evidence, len(self.energy))[:, ::-1].cumsum(axis=1)
        ends = np.cumsum([each.shape[1] for each in reversed(self._window.values())])
        gone = since[:, ends - 1].min(axis=0) < VANISHED
        return int(gone.argmax()) + 1 if gone.any() else len(ends)

    def _level_changed(self, posterior: Posterior, newest: int) -> bool:
        """Whether the `newest` bursts have another noise power than the older ones."""
        parts = posterior.residual.view(np.float32)
        levels = np.einsum("vbdt,vbdt->vbd", parts, parts) + 0.01
        change = np.log(levels[:, -newest:].mean(axis=1) / levels[:, :-newest].mean(axis=1))
        return bool(abs(np.median(change)) > 0.25 + 6 / np.sqrt(change.size * newest * self._length))
