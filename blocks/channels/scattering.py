"""A scenario's channel: each path is a bundle of fading rays, perhaps with a line of sight."""

from itertools import pairwise

import numpy as np

from scattermap.blocks.channels import propagation
from scattermap.blocks.channels.fading import Stream, Tones, complex_normal, phasors
from scattermap.blocks.channels.model import ChannelModel, ChannelSettings, Paths, Scene, Slots
from scattermap.blocks.channels.motion import Motion
from scattermap.blocks.channels.scenario import Scenario
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.frames import Covariances
from scattermap.blocks.core.system import MAX_FRAME_VALUES, System

TONES = 16
LEAK_SHARE = 1e-3
"""A tap with this share of a path's power counts as a part of the path."""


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
        self.spread_deg = np.array([path.spread_deg for path in paths])

        weight = 10 ** (np.array([path.power_db for path in paths]) / 10)
        level = 10 ** (np.array([user.power_db for user in users]) / 10)
        self.share = weight * (level / np.bincount(self.user, weight))[self.user]

        delay = np.array([path.delay for path in paths])
        self.tap = np.minimum(np.rint(delay % system.taps), system.taps - 1).astype(int)
        self.pulse = propagation.pulse(delay % system.taps, system.taps)
        self.pulse /= np.linalg.norm(self.pulse, axis=1, keepdims=True)
        self.most_entries = min(int(np.count_nonzero(self.pulse)), system.users * system.taps)

        self._place_rays([path.k_factor_db for path in paths])
        speeds = [user.speed_mps if settings.speed_mps is None else settings.speed_mps for user in users]
        self._tune_rays(settings.doppler_hz(np.array(speeds, float))[self.user])
        self._aimed: tuple[np.ndarray, np.ndarray] | None = None

        self.warnings = []
        if 0 < len(scenario.users) < system.users:
            self.warnings.append(
                f"{self.name} has {len(scenario.users)} users; the rest of system.users = {system.users} "
                "are moved copies"
            )
        if np.any(delay >= system.taps):
            self.warnings.append(f"{self.name}: delays past system.taps = {system.taps} wrap around")

    def _place_rays(self, k_factors_db: list[float | None]) -> None:
        system = self.system
        widest = self.spread_deg.max(initial=0)
        rays = propagation.ray_count(widest, system.antennas, system.spacing)
        if rays > propagation.MAX_RAYS or len(self.user) * rays * system.antennas > MAX_FRAME_VALUES:
            raise InputError(
                f"{self.name}: {len(self.user)} paths up to {widest:g} degrees wide at {system.antennas} "
                f"antennas are past the limit of {propagation.MAX_RAYS} rays in a path, "
                f"or {MAX_FRAME_VALUES:,} for paths x rays x antennas"
            )
        offsets, shares = propagation.spread_rays(rays)
        k_factor = np.array([0 if each is None else 10 ** (each / 10) for each in k_factors_db])[:, None]
        self.ray_offset_deg = self.spread_deg[:, None] * np.append(offsets, 0)
        self.ray_share = np.hstack([np.tile(shares, (len(k_factor), 1)), k_factor]) / (1 + k_factor)

    def _tune_rays(self, doppler_hz: np.ndarray) -> None:
        """`doppler_hz` (path,) is NaN where fading is drawn anew for each burst."""
        self.moving = ~np.isnan(doppler_hz)
        rng = Stream.DOPPLER.generator(self.system.seed)
        moving_hz = doppler_hz[self.moving, None]
        self.scattered = Tones.draw(rng, moving_hz.repeat(self.ray_share.shape[1] - 1, axis=1), TONES)
        self.direct = Tones.draw(rng, moving_hz, 1)

    def rays(self, angle_deg: np.ndarray) -> np.ndarray:
        """(path, ray, antenna) each ray's response, for paths of unit power at `angle_deg`."""
        if self._aimed is None or not np.array_equal(self._aimed[0], angle_deg):
            steering = self.system.steering(angle_deg[:, None] + self.ray_offset_deg)
            self._aimed = angle_deg, (steering * np.sqrt(self.ray_share)[..., None]).astype(np.complex64)
        return self._aimed[1]

    def gains(self, rng: np.random.Generator, times_s: np.ndarray) -> np.ndarray:
        """(burst, path, ray) gains of unit power."""
        gains = complex_normal(rng, (len(times_s), *self.ray_share.shape))
        gains[..., -1] = phasors(np.angle(gains[..., -1]) / (2 * np.pi))
        if self.moving.any():
            gains[:, self.moving] = np.concatenate([self.scattered.at(times_s), self.direct.at(times_s)], -1)
        return gains

    def scene(self, sweep: int, power: np.ndarray) -> Scene:
        path_power = power[self.user] * self.share * self.motion.is_open(sweep)
        return _ScatteringScene(self, self.motion.angles_deg(sweep), path_power)


class _ScatteringScene(Scene):
    def __init__(self, model: ScatteringChannel, angle_deg: np.ndarray, power: np.ndarray) -> None:
        self.model, self.system = model, model.system
        self.open = np.flatnonzero(power)
        user, pulse = model.user[self.open], model.pulse[self.open]
        self.rays = model.rays(angle_deg)[slice(None) if power.all() else self.open]
        self.paths = Paths(
            np.column_stack([user, model.tap[self.open]]),
            angle_deg[self.open],
            model.spread_deg[self.open],
            power[self.open],
            reach=pulse**2 >= LEAK_SHARE,
            complete=True,
        )
        self.groups = np.where(np.bincount(user, minlength=self.system.users), model.groups, -1)
        rows, taps = np.nonzero(pulse)
        cells = user[rows] * self.system.taps + taps
        distinct = np.unique(cells)
        self.entries = np.column_stack(np.divmod(distinct, self.system.taps))
        self.pulse = pulse.astype(np.float32)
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

    def draw(self, rng: np.random.Generator, slots: Slots) -> np.ndarray:
        gains = self.model.gains(rng, slots.times_s).swapaxes(0, 1)[self.open]
        gains *= np.sqrt(self.paths.power).astype(np.float32)[:, None, None]
        bursts, antennas = len(slots.numbers), self.system.antennas
        channel = (gains @ self.rays).reshape(len(self.open), bursts * antennas)
        return self._on_taps(channel, self.pulse).reshape(len(self.entries), bursts, antennas)

    def covariances(self, rng: np.random.Generator, noise_power: float) -> Covariances:
        paths = self.paths
        # Double precision keeps the matrices positive far below a strong path's power.
        steering = self.system.steering(paths.angle_deg[:, None] + self.model.ray_offset_deg[self.open])
        lags = np.einsum("pr,prn->pn", self.model.ray_share[self.open], steering) / self.system.antennas**0.5
        support = propagation.support(self.system.angles_deg, paths.angle_deg, paths.spread_deg)
        spectrum = support / np.maximum(support.sum(axis=1, keepdims=True), 1)
        return Covariances(
            index=self.entries,
            lags=self._on_taps(lags * paths.power[:, None], self.pulse**2),
            spectrum=self._on_taps(spectrum * paths.power[:, None], self.pulse**2),
            noise_power=noise_power,
        )
