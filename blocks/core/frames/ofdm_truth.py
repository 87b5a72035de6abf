"""What the emulator knows of a channel on subcarriers."""

import numpy as np

from scattermap.blocks.core.frames.base import array
from scattermap.blocks.core.frames.truth import Truth
from scattermap.blocks.dsp.sounding.ofdm import OfdmSounding


class OfdmTruth(Truth):
    """An entry of `channel` is an arrival at its exact delay, and `channel_index` gives its nearest tap."""

    channel_delay: np.ndarray = array("float64", "entry")
    """In taps from tap 0. It may lie outside the taps."""

    def _by_user(self, weights: np.ndarray, shapes: list[np.ndarray]) -> np.ndarray:
        seen = (self.channel @ weights.conj().astype(np.complex64)).swapaxes(1, 2)
        owners = self.channel_index[:, 0]
        return np.stack([seen[..., owners == user] @ each for user, each in enumerate(shapes)], axis=1)

    def _delays(self) -> list[np.ndarray]:
        return [self.channel_delay[self.channel_index[:, 0] == user] for user in range(len(self.groups))]

    def behind(self, weights: np.ndarray, taps: int) -> np.ndarray:
        pulses = [np.sinc(np.arange(taps) - each[:, None]).astype(np.float32) for each in self._delays()]
        return np.ascontiguousarray(self._by_user(weights, pulses).swapaxes(2, 3))

    def response(self, weights: np.ndarray, sounding: OfdmSounding) -> np.ndarray:
        """(burst, user, chain, subcarrier): the true W^H H(f), in each user's band."""
        return self._by_user(weights, [sounding.response(*each) for each in enumerate(self._delays())])
