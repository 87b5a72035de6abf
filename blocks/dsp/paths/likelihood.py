"""The likelihood of a set of rays, and its slope in their places.

In one part, let the columns of A be the rays' signals, P their energies and s the noise power. With
Gaussian gains,

    V = (A^H A + s / P)^-1,   g_b = V A^H y_b,   r_b = y_b - A g_b
    slope  = 2 / s Re(sum_b conj(g_b) D^H r_b - B s diag(D^H A V))
    Fisher = 2 / s Re((D^H D - D^H A V A^H D) * (sum_b g_b g_b^H)^T)

where D holds the derivatives of A's columns (Stoica and Nehorai, "MUSIC, maximum likelihood, and Cramér-Rao
bound", IEEE Trans. ASSP, 1989). Each column is a response times a waveform, so every product of columns is
a product of two small ones. The energies follow MacKay's fixed point, and a ray's evidence is the fall in
log-likelihood without it (Tipping, "Sparse Bayesian learning and the relevance vector machine", 2001).
"""

from functools import cached_property

import numpy as np

from scattermap.blocks.dsp.paths.model import DELAY, RayModel, Rays, squared
from scattermap.blocks.dsp.paths.views import Part, Views

# A view measures the rays of which it receives this share of what their best view does. Others reach it
# through sidelobes, at about -20 dB, where the array's errors rule. The strongest fill the part's room.
_NEAR = 0.1
# Below this share of the noise in one sample, leaving a ray out costs no accuracy.
_LEAST_SNR = 0.2
# Keeps V well conditioned on input with no noise. It is 90 dB below the signal.
_LEAST_NOISE = 1e-9


class PartFit:
    """The gains of the rays `members` in one part. Those after the first `near` are only subtracted.

    spatial: (1 + angle axis, member, polarization, dimension). temporal: (2, member, time).
    """

    def __init__(
        self,
        part: Part,
        members: np.ndarray,
        near: int,
        spatial: np.ndarray,
        temporal: np.ndarray,
        energy: np.ndarray,
        noise: float,
    ) -> None:
        self.part, self.members, self.near, self.noise = part, members, near, noise
        self.spatial, self.temporal = spatial, temporal
        length, size, self.bursts = part.samples.shape
        count, self.polarizations = spatial.shape[1:3]
        self.prior = np.repeat(energy / self.polarizations, self.polarizations)
        self.gram = products(spatial[0], temporal[0], spatial[0], temporal[0])
        self.inverse = np.linalg.inv(self.gram + np.diag(noise / self.prior))
        matched = spatial[0].conj() @ despread(temporal[0], part.samples)
        self.gains = self.inverse @ matched.reshape(len(self.prior), self.bursts)
        """(member x polarization, burst)."""
        self.residual = part.samples - self.signal(np.ones(count, bool))
        self.unknown = np.clip(noise * self.inverse.diagonal().real / self.prior, 1e-300, 1)
        """The share of each gain's prior variance that the data leave."""
        self.left = float(np.vdot(self.residual, self.residual).real)
        self.freedom = max(length * size - float(np.sum(1 - self.unknown)), 1.0)

    def signal(self, which: np.ndarray) -> np.ndarray:
        """(time, dimension, burst) what some of the members send."""
        _, size, bursts = shape = self.part.samples.shape
        gains = self.gains.reshape(-1, self.polarizations, bursts)[which]
        signatures = self.spatial[0, which].swapaxes(1, 2) @ gains
        return (self.temporal[0, which].T @ signatures.reshape(-1, size * bursts)).reshape(shape)

    def by_ray(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self.polarizations).sum(axis=1)

    @cached_property
    def slope_residuals(self) -> np.ndarray:
        """(axis, near member x polarization, burst) D^H r."""
        spatial, temporal = self.spatial[:, : self.near].conj(), self.temporal[:, : self.near]
        along = despread(temporal.reshape(2 * self.near, -1), self.residual)
        both = np.concatenate([spatial[1:] @ along[: self.near], spatial[:1] @ along[self.near :]])
        return both.reshape(len(spatial), -1, self.bursts)

    def information(self) -> tuple[np.ndarray, np.ndarray]:
        """The slope (axis x near member,) and the Fisher matrix."""
        axes, _, polarizations, size = self.spatial.shape
        count, columns = self.near, self.near * polarizations
        spatial = self.spatial[[*range(1, axes), 0], :count].reshape(-1, polarizations, size)
        temporal = self.temporal[[0] * (axes - 1) + [1], :count].reshape(axes * count, -1)
        cross = products(spatial, temporal, self.spatial[0], self.temporal[0])
        taken = cross @ self.inverse
        curvature = products(spatial, temporal, spatial, temporal) - taken @ cross.conj().T
        gains = self.gains[:columns].conj()
        moments = gains @ self.gains[:columns].T
        fisher = (curvature.reshape(axes, columns, axes, columns) * moments[:, None, :]).real
        slope = np.sum(self.slope_residuals * gains, axis=2).real
        slope -= self.bursts * self.noise * taken.reshape(axes, columns, -1).diagonal(0, 1, 2).real
        if polarizations > 1:
            slope = slope.reshape(axes, count, polarizations).sum(axis=2)
            fisher = fisher.reshape(axes * count, polarizations, axes * count, polarizations).sum(axis=(1, 3))
        return 2 / self.noise * slope.ravel(), 2 / self.noise * fisher.reshape(axes * count, axes * count)


class Fit:
    """All parts, fitted with `rays` at the noise powers `noise` (part,), with `room` rays in each."""

    def __init__(
        self,
        model: RayModel,
        views: Views,
        parts: list[Part],
        rays: Rays,
        room: int,
        noise: np.ndarray | None = None,
    ) -> None:
        self.model, self.views, self.rays, self.room = model, views, rays, room
        self.axes = [*model.angle_axes, DELAY]
        self.bursts = parts[0].samples.shape[2]
        if noise is None:
            noise = np.array([squared(part.samples).mean() for part in parts])
            noise = np.maximum(noise, _LEAST_NOISE * noise.max())
        responses = model.responses_and_slopes(rays.place)
        self.steepness = np.ones((len(rays.user), 3))
        """(ray, 3) resolution cells for each degree or tap, where the ray is."""
        # Across one cell of a uniform aperture, the derivative's squared norm is pi^2 / 3.
        self.steepness[:, model.angle_axes] = (
            np.sqrt(3 * squared(responses[1:]).sum(axis=3).mean(axis=2)).T / np.pi
        )
        seen = views.see(responses)
        coverage = squared(seen[:, 0]).sum(axis=3).mean(axis=2)
        self.coverage = coverage.max(axis=0)
        """(ray,) the share of the ray's power that its best view receives."""
        self.best_view = coverage.argmax(axis=0)
        slots = []
        for users, times in model.sounding.slots(model.length):
            own = np.flatnonzero(np.isin(rays.user, users))
            empty = np.zeros((2, 0, len(range(model.length)[times])), complex)
            temporal = (
                model.waveforms_and_slopes(rays.user[own], rays.place[own, DELAY]) if len(own) else empty
            )
            slots.append((own, temporal))
        self.parts: list[PartFit] = []
        self.leaks: list[tuple[np.ndarray, np.ndarray]] = []
        """For each part, the energies and the waveforms of the rays that it is not fitted with."""
        for part, power in zip(parts, noise, strict=True):
            own, temporal = slots[part.slot]
            received = coverage[part.view, own] * rays.energy[own]
            audible = received > _LEAST_SNR * power
            is_near = audible & (coverage[part.view, own] >= _NEAR * self.coverage[own])
            is_near |= self.best_view[own] == part.view
            order, near = np.lexsort((-received, ~is_near)), int(is_near.sum())
            kept, left_out = np.split(order, [max(near, min(room, int(audible.sum())))])
            self.leaks.append((received[left_out], temporal[0, left_out]))
            members = own[kept]
            signals = seen[part.view][:, members], temporal[:, kept]
            self.parts.append(PartFit(part, members, near, *signals, rays.energy[members], power))

    def _summed(self, values: list[np.ndarray]) -> np.ndarray:
        """(ray,) from a value for each gain of each part."""
        total = np.zeros(len(self.rays.user))
        for each, value in zip(self.parts, values, strict=True):
            total[each.members[: each.near]] += each.by_ray(value)[: each.near]
        return total

    @cached_property
    def noise(self) -> np.ndarray:
        """(part,) the power of what is left in one sample."""
        left = np.array([each.left / (self.bursts * each.freedom) for each in self.parts])
        strongest = max(squared(each.part.samples[..., :1]).mean() for each in self.parts)
        return np.maximum(left, _LEAST_NOISE * max(strongest, left.max()))

    @cached_property
    def looks(self) -> np.ndarray:
        """(ray,) how many independent gains of each ray the data determine."""
        return self.bursts * self._summed([1 - each.unknown for each in self.parts])

    @cached_property
    def energy(self) -> np.ndarray:
        """(ray,) the next estimate of `rays.energy`."""
        total = self._summed([squared(each.gains).sum(axis=1) for each in self.parts])
        energy = self.model.array.polarizations * total / np.maximum(self.looks, 1e-9)
        return np.maximum(energy, _LEAST_NOISE * self.noise.min())

    @cached_property
    def evidence(self) -> np.ndarray:
        """(ray,) the log-likelihood that each ray adds to that of the others."""
        return self._summed(
            [
                squared(each.gains).sum(axis=1) / (each.prior * each.unknown)
                + self.bursts * np.log(each.unknown)
                for each in self.parts
            ]
        )

    @cached_property
    def information(self) -> tuple[np.ndarray, np.ndarray]:
        """The slope (axis x ray,) and the Fisher matrix, over all parts."""
        count, axes = len(self.rays.user), len(self.axes)
        slope, fisher = np.zeros(axes * count), np.zeros((axes * count, axes * count))
        for each in self.parts:
            if each.near:
                own_slope, own_fisher = each.information()
                rows = (count * np.arange(axes)[:, None] + each.members[: each.near]).ravel()
                slope[rows] += own_slope
                fisher[rows[:, None], rows] += own_fisher
        return slope, fisher

    @cached_property
    def homes(self) -> list[tuple[PartFit, np.ndarray]]:
        """Each part that sees some rays best, with their places among its members."""
        found = [
            (each, np.flatnonzero(self.best_view[each.members] == each.part.view)) for each in self.parts
        ]
        return [(each, home) for each, home in found if len(home)]

    def with_rays(self, rays: Rays, room: int | None = None) -> "Fit":
        parts = [each.part for each in self.parts]
        return Fit(self.model, self.views, parts, rays, room or self.room, self.noise)


def despread(waveforms: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """(waveform, dimension, burst) from (waveform, time) and (time, dimension, burst)."""
    length, size, bursts = samples.shape
    return (waveforms.conj() @ samples.reshape(length, size * bursts)).reshape(-1, size, bursts)


def products(
    spatial: np.ndarray, temporal: np.ndarray, other_spatial: np.ndarray, other_temporal: np.ndarray
) -> np.ndarray:
    """A^H B for two sets of columns, each given by (ray, polarization, dimension) and (ray, time)."""
    count, polarizations, size = spatial.shape
    in_space = spatial.reshape(-1, size).conj() @ other_spatial.reshape(-1, size).T
    by_ray = in_space.reshape(count, polarizations, len(other_spatial), polarizations)
    by_ray *= (temporal.conj() @ other_temporal.T)[:, None, :, None]
    return in_space
