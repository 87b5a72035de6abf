"""A scenario's channel: each path is a bundle of fading rays, perhaps with a line of sight."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from scattermap.blocks.channels import propagation
from scattermap.blocks.channels.bundles import Bundles
from scattermap.blocks.channels.fading import Stream, Tones, complex_normal, phasors
from scattermap.blocks.channels.model import Arrivals, ChannelModel, ChannelSettings, Paths, Scene, Slots
from scattermap.blocks.channels.motion import Motion
from scattermap.blocks.channels.scenario import Scenario
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.frames import Covariances
from scattermap.blocks.core.system import System

TONES = 16
"""For a ray's Doppler fading. A sum of n tones has the fourth moment 2 - 1 / n, within 3% of Rayleigh's."""
FAINTEST = 1e-7
"""A path's true covariance leaves out the eigenvalues below this share: the precision of its samples."""
LEAK_SHARE = 1e-3
"""A tap with this share of a path's power counts as a part of the path."""
SMALL_BUNDLE = 2**12
"""Rays times antennas. OpenBLAS multiplies real matrices this small in 60% of the time of complex ones."""


class ScatteringChannel(ChannelModel):
    """h[k, l] = sum over paths of sinc(l - delay) sum over rays of gain u(angle).

    A path's scattered rays have independent CN gains and span its spread. Its last ray is the line of
    sight, at the mean angle, whose gain only turns in phase.
    """

    def __init__(self, system: System, settings: ChannelSettings) -> None:
        self.system, self.name = system, settings.scenario
        scenario = Scenario.load(settings.scenario)
        users = scenario.cast(system.users, Stream.GEOMETRY.generator(system.seed))
        paths = [path for user in users for path in user.paths]
        self.groups = np.array([user.group for user in users] or [-1] * system.users)
        self.motion = Motion(users, scenario.period, settings.drift_deg, system)
        self.user = np.repeat(np.arange(len(users)), [len(user.paths) for user in users]).astype(int)
        self.bundles = Bundles(system.aperture, users, self.name)

        weight = 10 ** (np.array([path.power_db for path in paths]) / 10)
        level = 10 ** (np.array([user.power_db for user in users]) / 10)
        received = weight * self._received(self.motion.start_deg)
        if np.any(np.bincount(self.user, received) < FAINTEST * np.bincount(self.user, weight)):
            raise InputError(f"{self.name}: a user's slant_deg lies across that of every antenna")
        self.share = weight * (level / np.bincount(self.user, received))[self.user]

        self.delay = delay = np.array([path.delay for path in paths])
        self.tap = np.minimum(np.rint(delay % system.taps), system.taps - 1).astype(int)
        self.pulse = propagation.pulse(delay % system.taps, system.taps)
        self.pulse /= np.linalg.norm(self.pulse, axis=1, keepdims=True)
        self.most_entries = min(int(np.count_nonzero(self.pulse)), system.users * system.taps)

        speeds = [user.speed_mps if settings.speed_mps is None else settings.speed_mps for user in users]
        self._tune_rays(settings.doppler_hz(np.array(speeds, float))[self.user])
        self._aimed: tuple[np.ndarray, np.ndarray] | None = None
        self._scene: tuple[bytes, Scene] | None = None

        self.warnings = []
        if 0 < len(scenario.users) < system.users:
            self.warnings.append(
                f"{self.name} has {len(scenario.users)} users; the rest of system.users = {system.users} "
                "are moved copies"
            )
        if np.any(delay >= system.taps) and system.sounding.is_chips:
            self.warnings.append(f"{self.name}: delays past system.taps = {system.taps} wrap around")

    def _received(self, angle_deg: np.ndarray) -> np.ndarray:
        """(path,) the gain of the elements' pattern and polarisation."""
        return (
            np.ones(len(angle_deg)) if self.bundles.is_plain else self.bundles.powers(angle_deg).sum(axis=1)
        )

    def ray_shares(self, angle_deg: np.ndarray) -> np.ndarray:
        """(path, ray) each ray's share of what is received of its path."""
        return self.bundles.powers(angle_deg) / np.maximum(self._received(angle_deg), 1e-300)[:, None]

    def _tune_rays(self, doppler_hz: np.ndarray) -> None:
        """`doppler_hz` (path,) is NaN where fading is drawn anew for each burst."""
        self.moving = ~np.isnan(doppler_hz)
        rng = Stream.DOPPLER.generator(self.system.seed)
        moving_hz = doppler_hz[self.moving, None]
        self.scattered = Tones.draw(rng, moving_hz.repeat(self.bundles.share.shape[1] - 1, axis=1), TONES)
        self.direct = Tones.draw(rng, moving_hz, 1)

    def rays(self, angle_deg: np.ndarray) -> np.ndarray:
        """(path, ray, antenna) each ray's response, for paths of unit power at `angle_deg`."""
        if self._aimed is None or not np.array_equal(self._aimed[0], angle_deg):
            rays = self.bundles.responses(angle_deg) * np.sqrt(self.ray_shares(angle_deg))[..., None]
            self._aimed = angle_deg, rays.astype(np.complex64)
        return self._aimed[1]

    def gains(self, rng: np.random.Generator, times_s: np.ndarray) -> np.ndarray:
        """(burst, path, ray) gains of unit power."""
        gains = complex_normal(rng, (len(times_s), *self.bundles.share.shape))
        gains[..., -1] = phasors(np.angle(gains[..., -1]) / (2 * np.pi))
        if self.moving.any():
            gains[:, self.moving] = np.concatenate([self.scattered.at(times_s), self.direct.at(times_s)], -1)
        return gains

    def scene(self, sweep: int, power: np.ndarray) -> Scene:
        angle_deg = self.motion.angles_deg(sweep)
        path_power = power[self.user] * self.share * self.motion.is_open(sweep) * self._received(angle_deg)
        key = angle_deg.tobytes() + path_power.tobytes()
        if self._scene is None or self._scene[0] != key:
            self._scene = key, _ScatteringScene(self, angle_deg, path_power)
        return self._scene[1]


class _ScatteringScene(Scene):
    def __init__(self, model: ScatteringChannel, angle_deg: np.ndarray, power: np.ndarray) -> None:
        self.model, self.system, self.angle_deg = model, model.system, angle_deg
        self.open = np.flatnonzero(power)
        user, pulse = model.user[self.open], model.pulse[self.open]
        self.rays = model.rays(angle_deg)[slice(None) if power.all() else self.open]
        bundles = model.bundles
        azimuth_deg, elevation_deg = self.system.aperture.apparent(angle_deg, bundles.elevation_deg)
        self.paths = Paths(
            np.column_stack([user, model.tap[self.open]]),
            azimuth_deg[self.open],
            bundles.spread_deg[self.open],
            power[self.open],
            reach=pulse**2 >= LEAK_SHARE,
            complete=True,
            elevation_deg=elevation_deg[self.open],
            elevation_spread_deg=bundles.elevation_spread_deg[self.open],
            delay=model.delay[self.open] % self.system.taps,
        )
        self.groups = np.where(np.bincount(user, minlength=self.system.users), model.groups, -1)
        rows, taps = np.nonzero(pulse)
        cells = user[rows] * self.system.taps + taps
        distinct = np.unique(cells)
        self.entries = np.column_stack(np.divmod(distinct, self.system.taps))
        self.pulse = self.pulses = pulse.astype(np.float32)
        self.one_tap_each = len(cells) == len(user) and np.array_equal(cells, distinct)

    def _on_taps(self, values: np.ndarray, pulse: np.ndarray) -> np.ndarray:
        """(path, n) to (entry, n): each tap sums its user's paths, weighted by `pulse` (path, tap)."""
        if self.one_tap_each:
            return values
        users = np.arange(self.system.users + 1)
        path_runs = pairwise(np.searchsorted(self.paths.cell[:, 0], users))
        entry_runs = pairwise(np.searchsorted(self.entries[:, 0], users))
        mixed = np.empty((len(self.entries), values.shape[1]), values.dtype)
        for (first, last), (start, stop) in zip(path_runs, entry_runs, strict=True):
            weights = pulse[first:last, self.entries[start:stop, 1]].T
            np.matmul(weights, values[first:last], out=mixed[start:stop])
        return mixed

    def arrivals(self, rng: np.random.Generator, slots: Slots) -> Arrivals:
        gains = self.model.gains(rng, slots.times_s).swapaxes(0, 1)[self.open]
        gains *= np.sqrt(self.paths.power).astype(np.float32)[:, None, None]
        return Arrivals(self.paths.cell[:, 0], self.model.delay[self.open], self._spread(gains))

    def _spread(self, gains: np.ndarray) -> np.ndarray:
        """(path, burst, ray) to (path, burst, antenna)."""
        if self.rays[:1].size > SMALL_BUNDLE:
            return gains @ self.rays
        return (np.ascontiguousarray(gains).view(np.float32) @ self._real_rays).view(np.complex64)

    @cached_property
    def _real_rays(self) -> np.ndarray:
        """`rays` as real matrices, which act on real and imaginary parts in turn."""
        paths, rays, antennas = self.rays.shape
        both = np.stack([self.rays, 1j * self.rays], axis=2)
        return both.view(np.float32).reshape(paths, 2 * rays, 2 * antennas)

    def draw(self, rng: np.random.Generator, slots: Slots) -> np.ndarray:
        bursts, antennas = len(slots.numbers), self.system.antennas
        channel = self.arrivals(rng, slots).gains.reshape(len(self.open), bursts * antennas)
        return self._on_taps(channel, self.pulse).reshape(len(self.entries), bursts, antennas)

    def covariances(self, rng: np.random.Generator, noise_power: float) -> Covariances:
        paths, model = self.paths, self.model
        support = propagation.support(
            self.system, paths.angle_deg, paths.spread_deg, paths.elevation_deg, paths.elevation_spread_deg
        )
        spectrum = support / np.maximum(support.sum(axis=1, keepdims=True), 1)
        spectrum = self._on_taps(spectrum * paths.power[:, None], self.pulse**2)
        if not self.system.aperture.is_line:
            return Covariances.of_factors(self.entries, self._factors(), spectrum, noise_power)
        # Double precision keeps the matrices positive far below a strong path's power.
        shares, steering = model.ray_shares(self.angle_deg), model.bundles.responses(self.angle_deg)
        lags = np.einsum("pr,prn->pn", shares[self.open], steering[self.open]) / self.system.antennas**0.5
        return Covariances(
            index=self.entries,
            lags=self._on_taps(lags * paths.power[:, None], self.pulse**2),
            spectrum=spectrum,
            noise_power=noise_power,
        )

    def _factors(self) -> np.ndarray:
        """(entry, antenna, rank) each tap's paths side by side, each reduced to its own rank."""
        _, sizes, axes = np.linalg.svd(self.rays, full_matrices=False)
        path, order = np.nonzero(sizes**2 > FAINTEST)
        rows = axes[path, order] * (sizes[path, order] * np.sqrt(self.paths.power[path]))[:, None]
        parts: list[np.ndarray] = []
        for user, tap in self.entries:
            own = (self.paths.cell[path, 0] == user) & (self.pulse[path, tap] != 0)
            part = rows[own] * self.pulse[path[own], tap, None]
            parts.append(np.linalg.qr(part)[1] if len(part) > part.shape[1] else part)
        factors = np.zeros((len(parts), self.system.antennas, max(map(len, parts), default=1)), np.complex64)
        for factor, part in zip(factors, parts, strict=True):
            factor[:, : len(part)] = part.T
        return factors
