"""Plays a list of rays, which may change with time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scattermap.blocks.channels.fading import Stream, phasors
from scattermap.blocks.channels.model import ChannelSettings, Paths, Slots
from scattermap.blocks.channels.played import INFORMED_BLOCKS, PlayedChannel
from scattermap.blocks.channels.propagation import pulse
from scattermap.blocks.channels.ray_file import RayList
from scattermap.blocks.channels.windows import best_window
from scattermap.blocks.core.system import System
from scattermap.blocks.dsp.array.geometry import direction

MAX_RAYS = 2000
"""A user keeps this many rays at one time: the strongest."""
PATH_SHARE = 0.05
"""A detector should find the strongest ray of each tap, if it has this share of the user's power."""


class _Snapshot(NamedTuple):
    """One user's rays at one time, strongest first, with delays in chips from the start of its window."""

    delay: np.ndarray
    angle_deg: np.ndarray
    power: np.ndarray
    turns: np.ndarray
    elevation_deg: np.ndarray
    slant_deg: np.ndarray


class _Track(NamedTuple):
    """One user's snapshots. Each holds from its start to its stop."""

    starts_s: np.ndarray
    stops_s: np.ndarray
    snapshots: list[_Snapshot]


class RayChannel(PlayedChannel):
    """h[k, l] = sum over rays of sqrt(power) exp(j phase) sinc(l - delay) a(direction), phased at the centre.

    Each burst gives each ray a new random phase. With a speed, the file's phases turn by Doppler instead.
    Sweep s plays each user's last snapshot up to s x sweep_s after the first, and the file repeats.
    """

    def __init__(self, system: System, settings: ChannelSettings, rays: RayList) -> None:
        user = _user_numbers(rays.user, system.users)
        super().__init__(system, settings, user.max() + 1)
        power = 10 ** ((rays.power_db - rays.power_db.max()) / 10)
        power *= system.aperture.gain(rays.aoa_deg, rays.elevation_deg)
        power *= np.sum(self._mix(rays.slant_deg) ** 2, axis=1)
        delay, turns = self.in_chips(rays.delay_s), rays.phase_deg / 360
        table = _Snapshot(delay, rays.aoa_deg, power, turns, rays.elevation_deg, rays.slant_deg)
        time_s = rays.time_s - rays.time_s.min()
        step_s = _usual_step(np.unique(time_s), default=np.inf)
        self.duration_s = time_s.max() + step_s
        self.tracks = [
            self._track(table, time_s, np.flatnonzero(user == k), step_s) for k in range(self.users)
        ]
        self.speed_mps = 0.0 if settings.verbatim and settings.speed_mps is None else settings.speed_mps
        self.bearings = Stream.DOPPLER.generator(system.seed).uniform(0, np.pi, (self.users, MAX_RAYS))
        self._scale_tracks()
        self._tables: dict[int, tuple[_Snapshot, np.ndarray, np.ndarray]] = {}

    def _track(self, table: _Snapshot, time_s: np.ndarray, rows: np.ndarray, step_s: float) -> _Track:
        rows = rows[np.lexsort((-table.power[rows], time_s[rows]))]
        starts_s, firsts = np.unique(time_s[rows], return_index=True)
        snapshots, window = [], None
        for run in np.split(rows, firsts)[1:]:
            rays = _Snapshot(*(column[run[:MAX_RAYS]] for column in table))
            window = best_window(rays.delay, rays.power, self.system.taps, window)
            snapshots.append(
                rays._replace(delay=rays.delay - (rays.delay.min() if self.system.ofdm else window))
            )
        if np.diff(firsts, append=len(rows)).max(initial=0) > MAX_RAYS:
            self.warnings.append(f"{self.name}: only a user's {MAX_RAYS} strongest rays are played")
        # A user is absent where it skips a time step, but steps need not be exactly even.
        own_step_s = _usual_step(starts_s, default=step_s)
        following_s = np.append(starts_s[1:], np.inf)
        stops_s = np.where(following_s - starts_s < 1.5 * own_step_s, following_s, starts_s + own_step_s)
        return _Track(starts_s, stops_s[: len(starts_s)], snapshots)

    def _scale_tracks(self) -> None:
        """Bring every snapshot to unit power."""
        snapshots = [each for track in self.tracks for each in track.snapshots]
        energy = np.array([self._energy(each) for each in snapshots])
        kept = iter(energy / [max(each.power.sum(), np.finfo(float).tiny) for each in snapshots])
        self.warn_of_lost_power(
            np.array([min((next(kept) for _ in track.snapshots), default=1) for track in self.tracks])
        )
        for rays, amplitude in zip(snapshots, self.amplitudes(energy), strict=True):
            rays.power[:] *= amplitude**2

    def _energy(self, rays: _Snapshot) -> float:
        taps = pulse(rays.delay, self.system.taps).T * np.sqrt(rays.power)
        if self.speed_mps == 0:
            taps = (taps * phasors(rays.turns)) @ self._responses(rays)
        return float(np.sum(np.abs(taps) ** 2))

    def _mix(self, slant_deg: np.ndarray) -> np.ndarray:
        """(ray, polarization). A ray without a slant gives the first row of the array's response."""
        array = self.system.aperture
        slants, which = np.unique(slant_deg, return_inverse=True)
        return np.where(np.isnan(slants)[:, None], np.eye(1, array.polarizations), array.polarized(slants))[
            which
        ]

    def _responses(self, rays: _Snapshot) -> np.ndarray:
        """(ray, antenna) of unit norm, with the phase 0 at the array's centre."""
        array, mix = self.system.aperture, self._mix(rays.slant_deg)
        mix /= np.maximum(np.linalg.norm(mix, axis=1, keepdims=True), np.finfo(float).tiny)
        centre = direction(rays.angle_deg, rays.elevation_deg) @ array.positions.mean(axis=0)
        responses = np.einsum("rp,rpn->rn", mix, array.response(rays.angle_deg, rays.elevation_deg))
        return (responses * phasors(-centre)[:, None]).astype(np.complex64)

    def _snapshot(self, user: int, sweep: int) -> _Snapshot | None:
        track = self.tracks[user]
        # The small lead keeps a rounded time stamp from falling just after its sweep.
        now_s = (sweep + 1e-3) * self.settings.sweep_s % self.duration_s
        latest = np.searchsorted(track.starts_s, now_s, side="right") - 1
        return track.snapshots[latest] if latest >= 0 and now_s < track.stops_s[latest] else None

    def _table(self, user: int, sweep: int) -> tuple[_Snapshot, np.ndarray, np.ndarray]:
        """A present user's rays, with their amplitudes (tap, ray) and responses (ray, antenna)."""
        rays = self._snapshot(user, sweep)
        assert rays is not None
        if user not in self._tables or self._tables[user][0] is not rays:
            taps = pulse(rays.delay, self.system.taps).T * np.sqrt(rays.power)
            self._tables[user] = rays, taps.astype(np.float32, order="C"), self._responses(rays)
        return self._tables[user]

    def unit_gains(self, sweep: int) -> np.ndarray:
        return np.array([self._snapshot(user, sweep) is not None for user in range(self.users)], float)

    def _phases(
        self, rng: np.random.Generator, sweep: int, slots: Slots | None, users: np.ndarray
    ) -> Iterator[np.ndarray]:
        """For each user, (block, ray) phasors."""
        count = INFORMED_BLOCKS if slots is None else len(slots.numbers)
        snapshots = [self._table(user, sweep)[0] for user in users]
        drawn = rng.random((count, len(users), max((len(rays.power) for rays in snapshots), default=0)))
        for row, rays in enumerate(snapshots):
            turns = drawn[:, row, : len(rays.power)]
            if slots is not None and self.speed_mps is not None:
                speeds_mps = self.speed_mps * np.cos(self.bearings[users[row], : len(rays.power)])
                turns = rays.turns + slots.times_s[:, None] * self.settings.doppler_hz(speeds_mps)
            yield phasors(turns)

    def blocks(
        self, rng: np.random.Generator, sweep: int, slots: Slots | None, users: np.ndarray
    ) -> np.ndarray:
        count = INFORMED_BLOCKS if slots is None else len(slots.numbers)
        channel = np.empty((len(users), self.system.taps, count, self.system.antennas), np.complex64)
        for row, phases in enumerate(self._phases(rng, sweep, slots, users)):
            _, taps, responses = self._table(users[row], sweep)
            gains = (taps[:, None] * phases).reshape(-1, len(responses))
            np.matmul(gains, responses, out=channel[row].reshape(-1, self.system.antennas))
        return channel

    def arrivals(
        self, rng: np.random.Generator, sweep: int, slots: Slots, users: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        parts = []
        for row, phases in enumerate(self._phases(rng, sweep, slots, users)):
            rays, _, responses = self._table(users[row], sweep)
            gains = (phases * np.sqrt(rays.power, dtype=np.float32)).T
            parts.append((rays.delay - rays.delay.min(), gains[:, :, None] * responses[:, None]))
        return parts

    def paths(self, sweep: int, users: np.ndarray, power: np.ndarray) -> Paths:
        found = [np.empty((0, 6))]
        for user, gain in zip(users, power, strict=True):
            rays = self._table(user, sweep)[0]
            taps, strongest = np.unique(np.rint(rays.delay), return_index=True)
            columns = rays.angle_deg, rays.elevation_deg, rays.delay, gain * rays.power
            rows = np.column_stack([np.full(len(taps), user), taps, *(each[strongest] for each in columns)])
            strong = rays.power[strongest] >= PATH_SHARE * rays.power.sum()
            found.append(rows[(taps >= 0) & (taps < self.system.taps) & strong])
        table = np.concatenate(found)
        azimuth_deg, elevation_deg = self.system.aperture.apparent(table[:, 2], table[:, 3])
        cells, spread_deg = table[:, :2].astype(int), np.zeros(len(table))
        return Paths(
            cells, azimuth_deg, spread_deg, table[:, 5], elevation_deg=elevation_deg, delay=table[:, 4]
        )


def _usual_step(times_s: np.ndarray, default: float) -> float:
    steps = np.sort(np.diff(times_s))
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else default


def _user_numbers(labels: list[str], users: int) -> np.ndarray:
    """Users from 0. Numbers that fit the system keep their gaps; other labels are counted in order."""
    distinct = list(dict.fromkeys(labels))
    numbers = dict(zip(distinct, range(len(distinct)), strict=True))
    if all(label.isdecimal() and len(label) < 19 for label in distinct):
        values = np.array([int(label) for label in distinct])
        values -= min(values.min(), 1)
        if values.max() >= users:
            values = np.unique(values, return_inverse=True)[1]
        numbers = dict(zip(distinct, values.tolist(), strict=True))
    return np.array([numbers[label] for label in labels])
