"""What the models of channel files share."""

from abc import abstractmethod

import numpy as np

from scattermap.blocks.channels.model import Arrivals, ChannelModel, ChannelSettings, Paths, Scene, Slots
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.frames import Covariances
from scattermap.blocks.core.system import System

DEFAULT_BANDWIDTH_HZ = 100e6
INFORMED_BLOCKS = 40
"""The informed receiver's sample covariances come from this many blocks."""
MAX_DELAY_CHIPS = 1e9
SIDE_LOBES = 0.1
"""Twice the power of a uniform aperture's first side lobe, which is at -13 dB."""


class PlayedChannel(ChannelModel):
    """The file's first users, as one group. Where the system has more, the others are absent."""

    def __init__(self, system: System, settings: ChannelSettings, users: int) -> None:
        self.system, self.settings, self.name = system, settings, settings.channel
        self.users = min(users, system.users)
        self.groups = np.where(np.arange(system.users) < users, 0, -1)
        self.most_entries = self.users * system.taps
        self.warnings = []
        if users != system.users:
            outcome = "the first are played" if users > system.users else "the rest are absent"
            self.warnings.append(
                f"{self.name} has {users} users and system.users is {system.users}: {outcome}"
            )

    def on_array(self, values: np.ndarray) -> np.ndarray:
        """`values` (..., antenna) on the system's antennas, as complex64 with a largest magnitude of 1."""
        antennas, wanted = values.shape[-1], self.system.antennas
        if antennas < wanted:
            raise InputError(f"{self.name}: has {antennas} antennas, but system.antennas is {wanted}")
        if antennas > wanted:
            self.warnings.append(f"{self.name} has {antennas} antennas: the first {wanted} are played")
        peak = np.abs(values[..., :wanted]).max()
        if not np.isfinite(peak) or not peak:
            raise InputError(
                f"{self.name}: the channel {'holds NaN or infinity' if peak else 'is all zeros'}"
            )
        return (values[..., :wanted] / peak).astype(np.complex64, copy=False)

    def in_chips(self, delays_s: np.ndarray, bandwidth_hz: float = DEFAULT_BANDWIDTH_HZ) -> np.ndarray:
        tap_s = None if self.system.sounding.is_chips else self.system.sounding.delay_unit_s
        delays = delays_s / tap_s if tap_s else delays_s * (self.settings.bandwidth_hz or bandwidth_hz)
        if np.abs(delays_s).max(initial=0) > 1 or np.abs(delays).max(initial=0) > MAX_DELAY_CHIPS:
            raise InputError(
                f"{self.name}: a delay of {np.abs(delays_s).max():g} s is too long; check its unit"
            )
        return delays

    def amplitudes(self, energy: np.ndarray) -> np.ndarray:
        """What scales channels of these mean energies to unit power: each one, or the strongest."""
        reference = np.full_like(energy, energy.max()) if self.settings.keep_gains else energy
        return np.divide(1, np.sqrt(reference), out=np.zeros_like(energy), where=energy > 0)

    def warn_of_lost_power(self, kept: np.ndarray) -> None:
        """`kept` (user,) is the share of each user's power that its window holds."""
        if kept.min() < 0.5:
            self.warnings.append(
                f"{self.name}: {self.system.taps} taps hold only {kept.min():.0%} of the power of user "
                f"{kept.argmin()} (from 0); check system.taps and source.bandwidth_hz"
            )

    @abstractmethod
    def unit_gains(self, sweep: int) -> np.ndarray:
        """(user,) what scales each of the file's users to unit power; 0 if it is absent."""

    @abstractmethod
    def blocks(
        self, rng: np.random.Generator, sweep: int, slots: Slots | None, users: np.ndarray
    ) -> np.ndarray:
        """(user, tap, block, antenna) a new array of unscaled channels: of `slots`, or the informed ones."""

    @abstractmethod
    def arrivals(
        self, rng: np.random.Generator, sweep: int, slots: Slots, users: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each user, the delays (arrival,) and unscaled gains (arrival, block, antenna) of `blocks`."""

    def arrival_pulses(self, users: np.ndarray) -> np.ndarray | None:
        """See `Scene.pulses`."""
        return None

    def paths(self, sweep: int, users: np.ndarray, power: np.ndarray) -> Paths:
        """The paths to find, when the unscaled channels of `users` are given these powers."""
        return Paths.unknown()

    def scene(self, sweep: int, power: np.ndarray) -> Scene:
        return _PlayedScene(self, sweep, self.unit_gains(sweep) * np.sqrt(power[: self.users]))


class _PlayedScene(Scene):
    def __init__(self, model: PlayedChannel, sweep: int, gains: np.ndarray) -> None:
        self.model, self.sweep, system = model, sweep, model.system
        self.present = np.flatnonzero(gains)
        self.gains = gains[self.present]
        self.groups = np.where(np.isin(np.arange(system.users), self.present), 0, -1)
        self.entries = np.argwhere(np.repeat(self.groups[:, None] == 0, system.taps, axis=1))
        self.pulses = model.arrival_pulses(self.present)
        self.paths = model.paths(sweep, self.present, self.gains**2)

    def draw(self, rng: np.random.Generator, slots: Slots | None) -> np.ndarray:
        channel = self.model.blocks(rng, self.sweep, slots, self.present)
        channel *= self.gains.astype(np.float32)[:, None, None, None]
        return channel.reshape(len(self.entries), *channel.shape[2:])

    def arrivals(self, rng: np.random.Generator, slots: Slots) -> Arrivals:
        parts = self.model.arrivals(rng, self.sweep, slots, self.present)
        counts = [len(delays) for delays, _ in parts]
        none = np.empty((0, len(slots.numbers), self.model.system.antennas), np.complex64)
        gains = np.concatenate([none, *(gains for _, gains in parts)])
        gains *= self.gains.astype(np.float32).repeat(counts)[:, None, None]
        return Arrivals(
            self.present.repeat(counts), np.concatenate([[], *(each for each, _ in parts)]), gains
        )

    def covariances(self, rng: np.random.Generator, noise_power: float) -> Covariances:
        blocks = self.draw(rng, None)
        factors = blocks.swapaxes(1, 2) / np.float32(np.sqrt(blocks.shape[1]))
        return Covariances.of_factors(
            self.entries, factors, _main_lobes(blocks, self.model.system), noise_power
        )


def _main_lobes(blocks: np.ndarray, system: System) -> np.ndarray:
    """(entry, angle) each tap's power, spread over the look angles where u^H R u is above its side lobes."""
    power = np.sum(np.abs(blocks) ** 2, axis=2, dtype=float).mean(axis=1, keepdims=True)
    scan = _line_scan(blocks, system) if system.aperture.is_line else _scan(blocks, system)
    scan[scan < SIDE_LOBES * scan.max(axis=1, keepdims=True, initial=0)] = 0
    return power * scan / np.maximum(scan.sum(axis=1, keepdims=True), np.finfo(float).tiny)


def _line_scan(blocks: np.ndarray, system: System) -> np.ndarray:
    periodogram = np.mean(np.abs(np.fft.fft(blocks, 2 * system.antennas)) ** 2, axis=1)
    correlation = np.fft.ifft(periodogram)[:, : system.antennas]
    correlation[:, 0] /= 2
    return (correlation @ system.steering(system.angles_deg).conj().T).real


def _scan(blocks: np.ndarray, system: System) -> np.ndarray:
    looks = system.aperture.response(system.angles_deg, system.elevations_deg).conj().astype(np.complex64)
    scan = np.zeros((len(blocks), system.angles))
    for row, tap in zip(scan, blocks, strict=True):
        seen = (looks.reshape(-1, system.antennas) @ tap.T).reshape(system.angles, -1).view(np.float32)
        row += np.einsum("ab,ab->a", seen, seen)
    return scan
