"""The bound for the data receiver."""

from collections.abc import Mapping
from typing import Any

from scattermap.blocks.core.frames import ChannelEstimates
from scattermap.blocks.core.frames.symbols import Symbols
from scattermap.blocks.core.frames.truth import Truth
from scattermap.blocks.core.join import Joining
from scattermap.blocks.estimators import equalizer


class InformedEqualizer(Joining, equalizer.Equalizer):
    """Informed: the same equalizer behind the same beams, given the true channel and noise power."""

    inputs = {"estimates": ChannelEstimates, "truth": Truth}
    informed = True
    stateless = False

    def joined(self, frames: Mapping[str, Any]) -> Symbols | None:
        if len(frames) < len(self.inputs):
            return None
        truth, bursts = frames["truth"], frames["estimates"].bursts
        channel = truth.behind(bursts.beams.weights, self.system.taps)
        return self._symbols(bursts, channel, self._whitening(bursts, truth.noise_power))
