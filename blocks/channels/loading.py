"""Picks the channel model that the settings ask for."""

from pathlib import Path

from scattermap.blocks.channels.array_file import read_channel_arrays
from scattermap.blocks.channels.model import ChannelModel, ChannelSettings
from scattermap.blocks.channels.ray_file import read_rays
from scattermap.blocks.channels.rays import RayChannel
from scattermap.blocks.channels.scattering import ScatteringChannel
from scattermap.blocks.channels.sionna import SionnaChannel
from scattermap.blocks.channels.taps import TapChannel
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.array_files import SUFFIXES
from scattermap.blocks.core.system import MAX_FRAME_VALUES, System

RAY_SUFFIXES = (".csv", ".tsv", ".txt")


def load_model(system: System, settings: ChannelSettings) -> ChannelModel:
    if not settings.channel and Path(settings.scenario).suffix.lower() in (*SUFFIXES, ".csv", ".tsv"):
        raise InputError(f"scenario: {settings.scenario} is not TOML; give a channel file as source.channel")
    model = _from_file(system, settings) if settings.channel else ScatteringChannel(system, settings)
    size = model.most_entries * system.antennas * max(system.fast_bursts, system.search_bursts)
    if size > MAX_FRAME_VALUES:
        raise InputError(
            f"{settings.channel or settings.scenario}: taps in use x antennas x bursts is {size:,}, "
            f"past the limit of {MAX_FRAME_VALUES:,}; lower system.fast_bursts or system.search_bursts"
        )
    return model


def _from_file(system: System, settings: ChannelSettings) -> ChannelModel:
    path = Path(settings.channel)
    suffix = path.suffix.lower()
    if suffix not in (*SUFFIXES, *RAY_SUFFIXES):
        hint = "; give a scenario as source.scenario" if suffix == ".toml" else ""
        raise InputError(f"{path}: a channel file is one of {', '.join(SUFFIXES + RAY_SUFFIXES)}{hint}")
    if settings.drift_deg:
        raise InputError("drift_deg: only a scenario's paths drift; a ray list moves by its time_s column")
    if suffix in RAY_SUFFIXES:
        return RayChannel(system, settings, read_rays(path))
    if settings.speed_mps is not None:
        raise InputError(f"speed_mps: {path} has its own time axis; verbatim plays that in order")
    arrays = read_channel_arrays(path)
    if "tau" in arrays:
        return SionnaChannel(system, settings, arrays)
    return TapChannel(system, settings, arrays["h"])
