"""What every channel model gives the emulator."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.core.frames import Covariances
from scattermap.blocks.core.settings import Settings, param
from scattermap.blocks.core.system import System
from scattermap.blocks.dsp.array.geometry import LIGHT_MPS


class ChannelSettings(Settings):
    scenario: str = param("table1", "A scenario file, or a shipped name", path=True)
    channel: str = param("", "A channel file to play in place of the scenario", path=True)
    speed_mps: float | None = param(
        None, "Every user's speed, for Doppler fading; unset keeps the scenario's", unit="m/s", ge=0, le=1e4
    )
    drift_deg: float | None = param(
        None, "Every path's drift in angle; unset keeps the scenario's", unit="deg/sweep", ge=-90, le=90
    )
    carrier_hz: float = param(
        28e9, "Carrier frequency, for Doppler fading; follows system.carrier_hz", unit="Hz", gt=0, le=1e13
    )
    sweep_s: float = param(0.02, "Emulated time from one sweep to the next", unit="s", gt=0, le=1e4)
    bandwidth_hz: float | None = param(
        None, "Chip rate for a channel file's delays; unset is the file's, or 100e6", unit="Hz", ge=1, le=1e12
    )
    keep_gains: bool = param(False, "Keep a channel file's powers, with the strongest user at the SNR")
    verbatim: bool = param(False, "Play a channel file's blocks and phases as they stand, in order")
    batch: int = param(0, "The batch entry of a Sionna file", ge=0)
    csi: bool = param(False, "The channel file holds estimates (snapshots, users, antennas, subcarriers)")
    axes: str = param("", "The order of those estimates' axes, or the tool that wrote them")

    def doppler_hz(self, speed_mps: np.ndarray) -> np.ndarray:
        return speed_mps * self.carrier_hz / LIGHT_MPS


class Slots(NamedTuple):
    """A run of bursts. A sweep's bursts are numbered on from the last sweep's, evenly spaced in time."""

    numbers: np.ndarray
    times_s: np.ndarray
    fast: bool


class Paths(NamedTuple):
    """The paths that a detector should find: see `Truth`."""

    cell: np.ndarray
    angle_deg: np.ndarray
    spread_deg: np.ndarray
    power: np.ndarray
    reach: np.ndarray | None = None
    complete: bool = False
    elevation_deg: np.ndarray | None = None
    elevation_spread_deg: np.ndarray | None = None
    delay: np.ndarray | None = None

    @classmethod
    def unknown(cls) -> Self:
        return cls(np.empty((0, 2), int), np.empty(0), np.empty(0), np.empty(0))


class Arrivals(NamedTuple):
    """A channel before it is sampled on taps: h(t) = sum over arrivals of gain delta(t - delay)."""

    user: np.ndarray
    """(arrival,) ascending."""
    delay: np.ndarray
    """(arrival,) in chips, or in 1 / bandwidth for OFDM. A channel file's count from the user's first."""
    gains: np.ndarray
    """(arrival, burst, antenna) complex64."""


class Scene(ABC):
    """One sweep's propagation."""

    groups: np.ndarray
    """(user,) -1 for an absent user."""
    entries: np.ndarray
    """(entry, 2) the (user, tap) of each tap that is not zero, in ascending order."""
    paths: Paths
    pulses: np.ndarray | None = None
    """(arrival, tap) how `draw` spreads each of `arrivals` over the taps, where that is the longer way."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, slots: Slots) -> np.ndarray:
        """(entry, burst, antenna) the complex64 channel of each burst."""

    @abstractmethod
    def arrivals(self, rng: np.random.Generator, slots: Slots) -> Arrivals:
        """What `draw` samples on taps, for the same draws. Users and delays do not depend on `slots`."""

    @abstractmethod
    def covariances(self, rng: np.random.Generator, noise_power: float) -> Covariances:
        """What an informed receiver knows."""


class ChannelModel(ABC):
    system: System
    groups: np.ndarray
    """(user,) each user's group while it is present; -1 if it never is."""
    most_entries: int
    """No scene has more entries than this."""
    warnings: list[str]
    """How the channel was changed to fit the system."""

    @abstractmethod
    def scene(self, sweep: int, power: np.ndarray) -> Scene:
        """The propagation in a sweep. `power` (user,) is the mean of sum ‖h‖² over taps; 0 is absent."""
