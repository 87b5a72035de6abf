import numpy as np

from scattermap.blocks import Covariances, InputError
from scattermap.blocks.beams.rate_beams import RateBeams
from scattermap.blocks.core.system import MAX_FRAME_VALUES
from scattermap.blocks.dsp.link.covariance import dft_beams


class DigitalBeams(RateBeams):
    """Baseline: a fully digital array, which bounds the sum rate. Fast bursts pass all N DFT beams."""

    digital = True

    def check(self) -> None:
        super().check()
        system = self.system
        if not system.ideal_hardware:
            raise InputError("a fully digital array has no analog limits; unset phase_bits and subarrays")
        size = system.users * system.taps * system.antennas * max(system.antennas, system.fast_bursts)
        if size > MAX_FRAME_VALUES:
            raise InputError(
                f"users x taps x antennas x max(antennas, fast_bursts) is {size:,}, "
                f"past the limit of {MAX_FRAME_VALUES:,} for a fully digital array"
            )

    def idle_weights(self) -> np.ndarray:
        return dft_beams(self.system.antennas, np.arange(self.system.antennas))

    def weights(self, frame: Covariances) -> np.ndarray:
        return self.idle_weights()
