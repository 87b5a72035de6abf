"""The bound for the data receiver."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

from scattermap.blocks import equalizer
from scattermap.blocks.frames import ChannelEstimates
from scattermap.blocks.join import SweepJoin
from scattermap.blocks.symbols import Symbols
from scattermap.blocks.truth import Truth


class InformedEqualizer(equalizer.Equalizer):
    """Informed: the same equalizer behind the same beams, given the true channel and noise power."""

    inputs = {"estimates": ChannelEstimates, "truth": Truth}
    informed = True
    stateless = False

    @cached_property
    def _join(self) -> SweepJoin:
        return SweepJoin(self.inputs)

    @property
    def held(self) -> int:
        return len(self._join)

    def process(self, frame: ChannelEstimates | Truth) -> list[Symbols]:
        return self._equalized(self._join.add("truth" if isinstance(frame, Truth) else "estimates", frame))

    def finish(self) -> list[Symbols]:
        return self._equalized(self._join.drain())

    def _equalized(self, sweeps: Iterable[Mapping[str, Any]]) -> list[Symbols]:
        pairs = [
            (each["truth"], each["estimates"].bursts) for each in sweeps if len(each) == len(self.inputs)
        ]
        return [
            self._symbols(
                bursts,
                truth.behind(bursts.beams.weights, self.system.taps),
                self._whitening(bursts, truth.noise_power),
            )
            for truth, bursts in pairs
        ]
