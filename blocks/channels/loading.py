"""Picks the channel model that the settings ask for."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scattermap.blocks.channels.array_file import array_of, read_channel_arrays
from scattermap.blocks.channels.model import ChannelModel, ChannelSettings
from scattermap.blocks.channels.ray_file import read_rays
from scattermap.blocks.channels.rays import RayChannel
from scattermap.blocks.channels.scattering import ScatteringChannel
from scattermap.blocks.channels.sionna import SionnaChannel
from scattermap.blocks.channels.taps import TapChannel
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.array_description import is_short_form
from scattermap.blocks.core.files.array_files import SUFFIXES
from scattermap.blocks.core.system import MAX_FRAME_VALUES, System

RAY_SUFFIXES = (".csv", ".tsv", ".txt")


def load_model(system: System, settings: ChannelSettings) -> ChannelModel:
    if not settings.channel and Path(settings.scenario).suffix.lower() in (*SUFFIXES, ".csv", ".tsv"):
        raise InputError(f"scenario: {settings.scenario} is not TOML; give a channel file as source.channel")
    if (settings.csi or settings.axes) and Path(settings.channel).suffix.lower() not in SUFFIXES:
        raise InputError(f"csi: give the estimates as source.channel, in one of {', '.join(SUFFIXES)}")
    if system.carrier_hz and settings.carrier_hz == ChannelSettings.model_fields["carrier_hz"].default:
        settings = settings.model_copy(update={"carrier_hz": system.carrier_hz})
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
    model: ChannelModel
    if settings.csi or settings.axes:
        from scattermap.blocks.channels.estimates import EstimatesChannel

        model = EstimatesChannel(system, settings)
    elif "tau" in (arrays := read_channel_arrays(path)):
        model = SionnaChannel(system, settings, arrays)
    else:
        model = TapChannel(system, settings, arrays["h"])
    own = array_of(path)
    if own is not None and not system.aperture.begins(own):
        model.warnings.append(
            f"{path} was made for {own}, but the system has other positions or slants, so the angles will "
            "be wrong; set system.array to that file"
        )
    return model


def implied_array(settings: ChannelSettings, system: Mapping[str, Any]) -> dict[str, Any]:
    """`system.array` from a channel file, whose gains hold for its own array only.

    That takes the place of a short form, such as a shipped flowgraph has. A table is taken as meant.
    """
    given = system.get("array", "")
    if not settings.channel or not isinstance(given, str) or (given and not is_short_form(given)):
        return {}
    own, wanted = array_of(Path(settings.channel)), system.get("antennas")
    if own is None:
        return {}
    if type(wanted) is int and 0 < wanted < own.antennas:
        return {"array": np.column_stack([own.positions, own.slant_deg])[:wanted]}
    return {"array": settings.channel}
