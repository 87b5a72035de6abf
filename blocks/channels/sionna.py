"""Plays Sionna's channel impulse responses: path gains `a` and delays `tau`."""

import numpy as np

from scattermap.blocks.channels.fading import phasors
from scattermap.blocks.channels.model import ChannelSettings, Slots
from scattermap.blocks.channels.played import DEFAULT_BANDWIDTH_HZ, INFORMED_BLOCKS, PlayedChannel
from scattermap.blocks.channels.propagation import pulse
from scattermap.blocks.channels.windows import best_window
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.system import System


class SionnaChannel(PlayedChannel):
    """h[k, l] = sum over paths of a[k, path] sinc(l + first - W tau[k, path]).

    The bursts take the file's time steps in turn, and give each path a new random phase, since a few time
    steps alone would show little fading. `first` is the file's `l_min`, or else the user's best window.
    """

    def __init__(self, system: System, settings: ChannelSettings, arrays: dict[str, np.ndarray]) -> None:
        gains, delays_s = _uplink(settings, arrays["a"], arrays["tau"])
        super().__init__(system, settings, len(gains))
        self.a = self.on_array(gains[: self.users])
        power = (np.abs(self.a) ** 2).sum(axis=3, dtype=float).mean(axis=1)
        # An unused slot has no gain, and any delay at all.
        delays_s = np.where(power > 0, delays_s[: self.users], 0)
        if not np.isfinite(delays_s).all():
            raise InputError(f"{self.name}: 'tau' holds NaN or infinity")
        bandwidth_hz = self._scalar(arrays, "bandwidth", DEFAULT_BANDWIDTH_HZ)
        if bandwidth_hz <= 0:
            raise InputError(f"{self.name}: 'bandwidth' must be positive")
        delays = self.in_chips(delays_s, bandwidth_hz)
        pulses = pulse(delays - self._first_taps(arrays, delays, power)[:, None], system.taps)
        self.pulses = pulses.swapaxes(1, 2).astype(np.float32)
        energy = np.einsum("kp,kpl->k", power, pulses**2)
        self.warn_of_lost_power(
            np.divide(energy, power.sum(axis=1), out=np.ones(self.users), where=energy > 0)
        )
        if settings.verbatim:
            energy = np.array(
                [np.sum(np.abs(taps @ a) ** 2) / len(a) for taps, a in zip(self.pulses, self.a, strict=True)],
                float,
            )
        self.gains = self.amplitudes(energy)

    def _scalar(self, arrays: dict[str, np.ndarray], name: str, default: float) -> float:
        value = arrays.get(name, np.array(default))
        if value.size != 1 or np.iscomplexobj(value) or (name in arrays and not np.isfinite(value).all()):
            raise InputError(f"{self.name}: '{name}' must be one real number")
        return float(value.item())

    def _first_taps(self, arrays: dict[str, np.ndarray], delays: np.ndarray, power: np.ndarray) -> np.ndarray:
        first, last = (self._scalar(arrays, name, np.nan) for name in ("l_min", "l_max"))
        if last - first < self.system.taps and self.settings.bandwidth_hz is None:
            return np.full(self.users, first)
        return np.array([best_window(*user, self.system.taps) for user in zip(delays, power, strict=True)])

    def unit_gains(self, sweep: int) -> np.ndarray:
        return self.gains

    def blocks(
        self, rng: np.random.Generator, sweep: int, slots: Slots | None, users: np.ndarray
    ) -> np.ndarray:
        _, steps, paths, antennas = self.a.shape
        numbers = np.arange(INFORMED_BLOCKS) if slots is None else slots.numbers
        phases = phasors(rng.random((len(numbers), self.users, paths)) * (not self.settings.verbatim))
        channel = np.empty((len(users), self.system.taps, len(numbers), antennas), np.complex64)
        for row, user in enumerate(users):
            turned = self.pulses[user] * phases[:, user, None]
            channel[row] = (turned @ self.a[user, numbers % steps]).swapaxes(0, 1)
        return channel


def _uplink(settings: ChannelSettings, a: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gains (user, time, path, antenna) and delays (user, path), from each user's first antenna."""
    name, shapes = settings.channel, f"{a.shape} and {tau.shape}"
    if a.ndim == 6:  # The ray tracer's form has no batch axis.
        a, tau = a[None], tau[None]
    if a.ndim == 7 and tau.shape == a.shape[:6]:  # A delay for each pair of antennas.
        tau = tau[:, :, 0, :, 0]
    if a.ndim != 7 or tau.shape != tuple(a.shape[axis] for axis in (0, 1, 3, 5)) or np.iscomplexobj(tau):
        raise InputError(
            f"{name}: 'a' must be [batch, rx, rx_ant, tx, tx_ant, path, time] and 'tau' real, "
            f"[batch, rx, tx, path], not {shapes}"
        )
    if settings.batch >= len(a):
        raise InputError(f"batch: is {settings.batch}, but {name} has {len(a)} batch entries, from 0")
    a, tau = a[settings.batch], tau[settings.batch].astype(float)
    if a.shape[3] > a.shape[1]:  # The array sends: by reciprocity, a downlink serves as well.
        a, tau = a.transpose(2, 3, 0, 1, 4, 5), tau.swapaxes(0, 1)
    return a[0, :, :, 0].transpose(1, 3, 2, 0), tau[0]
