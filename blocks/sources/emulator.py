"""The emulated cell."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from scattermap.blocks.channels.fading import complex_normal
from scattermap.blocks.channels.loading import implied_array, load_model
from scattermap.blocks.channels.model import ChannelModel, ChannelSettings
from scattermap.blocks.channels.ofdm_synthesis import OfdmSweep
from scattermap.blocks.channels.synthesis import EmulatedSweep
from scattermap.blocks.core.block import Source
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.frames import Bursts
from scattermap.blocks.core.frames.base import Frame
from scattermap.blocks.core.frames.truth import Statistics, Truth
from scattermap.blocks.core.settings import param

MAX_NEAR_FAR_DB = 100
"""complex64 samples hold about 140 dB, which leaves the weakest group 40 dB above their rounding."""


class Emulator(Source):
    """Emulates users, their channels and noise, from a scenario or a channel file.

    The array receives y[n] = sum over users k and taps l of h[k, l] x[k, n - l], plus CN(0, N0) noise at
    each antenna. A user's SNR is the mean of sum ‖h[k, l]‖² over its taps, divided by N0. With OFDM that
    is its SNR on one resource element, summed over the antennas.
    """

    outputs = {"bursts": Bursts, "truth": Truth, "statistics": Statistics}

    class Params(ChannelSettings):
        snr_db: float = param(
            30.0, "A user's SNR over the whole array, in group 0", unit="dB", ge=-100, le=150
        )
        near_far_db: float = param(0.0, "Step in power from each group to the next", unit="dB")
        noise_power: float = param(1.0, "Noise power at one antenna (N0)", ge=1e-15, le=1e15)
        active_users: int | None = param(None, "Only this many users send; 0 leaves noise alone", ge=0)

    params: Params

    next_sweep = 0
    _loaded: tuple[dict[str, Any], ChannelModel] | None = None

    @classmethod
    def implied_system(cls, params: Any, system: Mapping[str, Any]) -> dict[str, Any]:
        return implied_array(params, system)

    @property
    def model(self) -> ChannelModel:
        """The channel model, loaded again only when one of its own settings changes."""
        values = {name: getattr(self.params, name) for name in ChannelSettings.model_fields}
        if self._loaded is None or self._loaded[0] != values:
            self._loaded = values, load_model(self.system, ChannelSettings.parse(values))
        return self._loaded[1]

    def check(self) -> None:
        if self.params.channel and self.params.near_far_db:
            raise InputError("near_far_db: a channel file has no groups; keep_gains keeps its own powers")
        span_db = abs(self.params.near_far_db) * self.model.groups.max()
        if span_db > MAX_NEAR_FAR_DB:
            raise InputError(
                f"near_far_db: the groups span {span_db:g} dB, past the limit of {MAX_NEAR_FAR_DB}"
            )

    def warm_up(self) -> None:
        complex_normal(np.random.default_rng(0), (1, 1))

    def start(self) -> None:
        for warning in self.model.warnings:
            logging.getLogger(__name__).warning(warning)

    def sweep(self, number: int, subsectors: int | None = None) -> EmulatedSweep:
        """Any sweep, with J search bursts for each of `subsectors`: by default, the system's."""
        params, model = self.params, self.model
        level_db = params.snr_db + params.near_far_db * np.maximum(model.groups, 0)
        power = params.noise_power * 10 ** (level_db / 10)
        if params.active_users is not None:
            power[params.active_users :] = 0
        subsectors = subsectors or len(self.system.subsector_edges) - 1
        scene = model.scene(number, power)
        kind = OfdmSweep if self.system.ofdm else EmulatedSweep
        return kind(self.system, scene, number, subsectors, params.sweep_s, params.noise_power)

    def produce(self) -> Iterator[Frame]:
        sweep = self.sweep(self.next_sweep)
        self.next_sweep += 1
        return self._frames(sweep)

    def _frames(self, sweep: EmulatedSweep) -> Iterator[Frame]:
        if "truth" in self.connected:
            yield sweep.truth()
        if "statistics" in self.connected:
            yield sweep.statistics()
        yield from sweep.search_bursts()
        yield sweep.fast_bursts()

    def resume(self, last: Frame) -> None:
        self.next_sweep = last.sweep + 1
