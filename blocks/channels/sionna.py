"""Plays Sionna's channel impulse responses: path gains `a` and delays `tau`."""

import numpy as np

from scattermap.blocks.channels.fading import phasors
from scattermap.blocks.channels.model import ChannelSettings, Slots
from scattermap.blocks.channels.played import DEFAULT_BANDWIDTH_HZ, INFORMED_BLOCKS, PlayedChannel
from scattermap.blocks.channels.propagation import pulse
from scattermap.blocks.channels.sionna_layout import on_common_delays, uplink
from scattermap.blocks.channels.windows import best_window
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.system import System


class SionnaChannel(PlayedChannel):
    """h[k, l] = sum over paths of a[k, path] sinc(l + first - W tau[k, path]).

    The bursts take the file's time steps in turn, and give each path a new random phase, since a few time
    steps alone would show little fading. `first` is the file's `l_min`, or else the user's best window.
    """

    def __init__(self, system: System, settings: ChannelSettings, arrays: dict[str, np.ndarray]) -> None:
        gains, delays_s = uplink(settings, arrays)
        super().__init__(system, settings, len(gains))
        if np.isrealobj(gains):
            self.warnings.append(f"{self.name}: 'a' is real; save both parts of what paths.cir() returns")
        self.a = self.on_array(gains[: self.users])
        bandwidth_hz = self._scalar(
            arrays, "bandwidth", self._scalar(arrays, "bandwidth_hz", DEFAULT_BANDWIDTH_HZ)
        )
        if bandwidth_hz <= 0:
            raise InputError(f"{self.name}: 'bandwidth' must be positive")
        # An unused slot has no gain, and any delay at all.
        used = np.count_nonzero(self.a, axis=1) > 0
        delays_s = np.where(used, delays_s[: self.users, :, : system.antennas], 0)
        if not np.isfinite(delays_s).all():
            raise InputError(f"{self.name}: 'tau' holds NaN or infinity")
        self.delays = delays = self._share_delays(self.in_chips(delays_s, bandwidth_hz), used)
        power = (np.abs(self.a) ** 2).sum(axis=3, dtype=float).mean(axis=1)
        self.used = power > 0
        pulses = pulse(delays - self._first_taps(arrays, delays, power)[:, None], system.taps)
        self.pulses = pulses.swapaxes(1, 2).astype(np.float32)
        energy = np.einsum("kp,kpl->k", power, pulses**2)
        self.warn_of_lost_power(
            np.divide(energy, power.sum(axis=1), out=np.ones(self.users), where=energy > 0)
        )
        if settings.verbatim or np.any(self.path != np.arange(self.path.shape[1])):
            energy = np.array([self._coherent_energy(user) for user in range(self.users)])
        self.gains = self.amplitudes(energy)

    def _share_delays(self, delays: np.ndarray, used: np.ndarray) -> np.ndarray:
        """(user, slot) from (user, slot, antenna). Sets `path`, by which slots share their fading."""
        common = np.take_along_axis(delays, used.argmax(axis=2)[..., None], axis=2)
        self.path = np.tile(np.arange(delays.shape[1]), (self.users, 1))
        if np.all((delays == common) | ~used):
            return common[..., 0]
        parts = [on_common_delays(*each) for each in zip(self.a, delays, strict=True)]
        slots = max(len(nodes) for _, nodes, _ in parts)
        self.a = np.stack([np.pad(a, ((0, 0), (0, slots - a.shape[1]), (0, 0))) for a, _, _ in parts])
        self.path = np.stack([np.pad(path, (0, slots - len(path))) for _, _, path in parts])
        return np.stack([np.pad(nodes, (0, slots - len(nodes))) for _, nodes, _ in parts])

    def _coherent_energy(self, user: int) -> float:
        path = self.path[user] * (not self.settings.verbatim)
        parts = (
            self.pulses[user][:, path == each] @ self.a[user][:, path == each] for each in np.unique(path)
        )
        return float(sum(np.sum(np.abs(taps) ** 2) / len(taps) for taps in parts))

    def _scalar(self, arrays: dict[str, np.ndarray], name: str, default: float) -> float:
        value = arrays.get(name, np.array(default))
        if value.size != 1 or np.iscomplexobj(value) or (name in arrays and not np.isfinite(value).all()):
            raise InputError(f"{self.name}: '{name}' must be one real number")
        return float(value.item())

    def _first_taps(self, arrays: dict[str, np.ndarray], delays: np.ndarray, power: np.ndarray) -> np.ndarray:
        if self.system.ofdm:
            # OFDM's delays count from the user's first arrival.
            return np.where(power > 0, delays, delays.max()).min(axis=1)
        first, last = (self._scalar(arrays, name, np.nan) for name in ("l_min", "l_max"))
        if last - first < self.system.taps and self.settings.bandwidth_hz is None:
            return np.full(self.users, first)
        return np.array([best_window(*user, self.system.taps) for user in zip(delays, power, strict=True)])

    def unit_gains(self, sweep: int) -> np.ndarray:
        return self.gains

    def _phases(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(block, user, slot)."""
        phases = phasors(rng.random((count, *self.path.shape)) * (not self.settings.verbatim))
        return np.take_along_axis(phases, self.path[None], axis=2)

    def blocks(
        self, rng: np.random.Generator, sweep: int, slots: Slots | None, users: np.ndarray
    ) -> np.ndarray:
        _, steps, _, antennas = self.a.shape
        numbers = np.arange(INFORMED_BLOCKS) if slots is None else slots.numbers
        phases = self._phases(rng, len(numbers))
        channel = np.empty((len(users), self.system.taps, len(numbers), antennas), np.complex64)
        for row, user in enumerate(users):
            turned = self.pulses[user] * phases[:, user, None]
            channel[row] = (turned @ self.a[user, numbers % steps]).swapaxes(0, 1)
        return channel

    def arrival_pulses(self, users: np.ndarray) -> np.ndarray:
        return self.pulses[users].swapaxes(1, 2)[self.used[users]]

    def arrivals(
        self, rng: np.random.Generator, sweep: int, slots: Slots, users: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        phases, steps, parts = self._phases(rng, len(slots.numbers)), slots.numbers % self.a.shape[1], []
        for user in users:
            used = np.flatnonzero(self.used[user])
            gains = self.a[user][steps, used[:, None]]
            gains *= phases[:, user, used].T[..., None]
            parts.append((self.delays[user, used] - self.delays[user, used].min(), gains))
        return parts
