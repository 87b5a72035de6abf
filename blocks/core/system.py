"""The sizes and tables that blocks share: a flowgraph's [system] table."""

from typing import Self

from pydantic import model_validator

from scattermap.blocks.core.array_settings import ArraySettings
from scattermap.blocks.core.settings import param
from scattermap.blocks.core.sounding_settings import SoundingSettings

# A map of float32 then takes at most 128 MiB, and a frame of complex64 256 MiB.
MAX_CELLS = 2**25
MAX_FRAME_VALUES = 2**25


class System(SoundingSettings, ArraySettings):
    search_bursts: int = param(5, "Bursts through each sub-sector in a sweep (J)", ge=1, le=1000)
    fast_bursts: int = param(20, "Fast bursts after each sweep", ge=0, le=10000)
    noise_power: float | None = param(None, "Noise power at one antenna; estimated if unset", gt=0)
    seed: int = param(0, "Seed of every random draw", ge=0, lt=2**63)

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        columns = self.users * self.taps
        for product, size, limit in (
            ("users x angles x taps", columns * self.angles, MAX_CELLS),
            # Off the line, no FFT stands in for the table of the look directions' responses.
            ("antennas x angles", 0 if self.aperture.is_line else self.antennas * self.angles, MAX_CELLS),
            ("users x taps x burst_length", columns * self.burst_length, MAX_FRAME_VALUES),
            (
                "users x taps x chains x fast_bursts",
                columns * self.chains * self.fast_bursts,
                MAX_FRAME_VALUES,
            ),
            (
                "antennas x search_bursts x burst_length",
                self.antennas * self.search_bursts * self.burst_length,
                MAX_FRAME_VALUES,
            ),
            (
                "antennas x fast_bursts x (fast_length + payload)",
                self.antennas * self.fast_bursts * self.fast_samples,
                MAX_FRAME_VALUES,
            ),
        ):
            if size > limit:
                raise ValueError(f"{product} is {size:,}, past the limit of {limit:,}")
        return self
