"""What is on the air: the settings that the senders and the receivers of a stream must agree on."""

from typing import TYPE_CHECKING

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.frames import Samples
from scattermap.blocks.core.settings import Settings, param
from scattermap.blocks.core.system import System
from scattermap.blocks.dsp.sync.sampling import Sampling

if TYPE_CHECKING:
    from scattermap.blocks.dsp.sync.synchronizer import Synchronizer


class PulseSettings(Settings):
    oversampling: float = param(1.0, "Samples a chip. Above 1, pulses are root-raised cosines", ge=1, le=64)
    rolloff: float = param(0.35, "The pulses' excess bandwidth", ge=0.05, le=1)

    @property
    def sampling(self) -> Sampling:
        """Raises InputError if the pulses would alias."""
        if 1 < self.oversampling < 1 + self.rolloff:
            raise InputError(
                f"oversampling: {self.oversampling:g} is too low for a rolloff of {self.rolloff:g}; "
                f"it must be 1, or at least {1 + self.rolloff:g}"
            )
        return Sampling(self.oversampling, self.rolloff)

    @property
    def shape(self) -> float:
        """`Bursts.rolloff`. Without oversampling the pulse is unknown, and is taken for a sinc."""
        return self.rolloff if self.oversampling > 1 else 0.0


class TimingSettings(PulseSettings):
    max_offset: float = param(
        0.05, "The largest carrier offset that is searched for", unit="cycles/chip", ge=0, le=0.1
    )
    first_tap: int = param(0, "The tap on which the earliest path is put", ge=0)

    def check(self, system: System) -> None:
        _ = self.sampling
        if self.first_tap >= system.taps:
            raise InputError(f"first_tap: {self.first_tap} must be less than system.taps ({system.taps})")

    def synchronizer(self, system: System, fast: bool, channels: int) -> "Synchronizer":
        from scattermap.blocks.dsp.sync.sent import Signal
        from scattermap.blocks.dsp.sync.synchronizer import Synchronizer

        pilots = burst_chips(system, fast)
        signal = Signal(pilots, system.taps, self.sampling, self.max_offset, self.first_tap)
        return Synchronizer(signal, channels)

    @staticmethod
    def load_kernels() -> None:
        """Compile the synchronizer's kernels, or fetch them from the cache, before the stream needs them."""
        from scattermap.blocks.dsp.sync.kernels import load

        load()


def burst_chips(system: System, fast: bool) -> np.ndarray:
    """(user, chip) what the users send in every burst, precursors first.

    Bursts are all alike, so their roles are the receiver's choice. With `fast`, they suit both roles.
    """
    if fast and system.payload:
        raise InputError("system.payload: the bursts of a stream carry pilots only; set it to 0")
    return system.chips[:, : system.taps - 1 + max(system.burst_length, system.fast_length if fast else 0)]


def check_stream(frame: Samples, channels: int, key: str) -> None:
    """Raise InputError unless `frame` has the `channels` that the setting `key` asks for."""
    if frame.samples.shape[1] != channels:
        raise InputError(f"the stream has {frame.samples.shape[1]} channels, but {key} is {channels}")
