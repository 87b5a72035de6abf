"""How a recording of OFDM is to be read."""

from pydantic import field_validator

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.settings import Settings, param
from scattermap.blocks.io.channel_map import ChannelMap
from scattermap.blocks.io.ofdm.axes import parse_axes


class UplinkSettings(Settings):
    first_slot: int | None = param(
        None,
        "SRS: the number of the first slot, from slot 0 of frame 0; found from the data if unset",
        ge=0,
        le=2**40,
    )
    max_offset: float = param(
        2.5, "SRS: the largest carrier offset of a stream", unit="subcarriers", ge=0.5, le=16
    )


class OfdmFileOptions(UplinkSettings, ChannelMap):
    variable: str = param("", "The array in the file, if several would fit")
    axes: str = param(
        "", "The axes in order, such as users,antennas,subcarriers; or the tool that wrote the file"
    )
    datatype: str = param(
        "", "The sample type of raw IQ, by its SigMF name; from the suffix, or cf32, if unset"
    )
    dc_first: bool | None = param(
        None, "Estimates: the band is in an FFT's order; found from the data if unset"
    )
    align: bool | None = param(
        None, "Estimates: take out each one's own timing error; if it shows, when unset"
    )
    log: str = param(
        "", "SRS: the log that gives the place and slot of each grid in a symbol dump", path=True
    )

    @field_validator("axes", mode="before")
    @classmethod
    def _check_axes(cls, axes: object) -> str:
        return ",".join(parse_axes(" ".join(map(str, axes)) if isinstance(axes, list | tuple) else str(axes)))

    def check_antennas(self, antennas: int, name: str, key: str) -> None:
        """For values on subcarriers, as against a stream."""
        self.check_channels(antennas, name)
        if self.swap_iq:
            raise InputError(f"{key}.swap_iq: is for a stream of samples, and {name} holds subcarriers")
