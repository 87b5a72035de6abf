"""The users' transmit waveforms, as SigMF."""

from math import ceil
from pathlib import Path

import numpy as np

from scattermap.blocks.core.air import PulseSettings, burst_chips
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.atomic import writable_folder
from scattermap.blocks.core.settings import param
from scattermap.blocks.core.system import MAX_FRAME_VALUES, System
from scattermap.blocks.dsp.sounding import pulse
from scattermap.blocks.io.sigmf_writer import write_sigmf

PEAK = 0.7
"""The largest magnitude in any file. A converter's full scale is 1."""


class Waveforms(PulseSettings):
    period: int | None = param(None, "From one burst's start to the next", unit="chips", ge=2)
    bursts: int = param(1, "Bursts in each file", ge=1, le=100_000)
    sample_rate: float | None = param(None, "For the metadata", unit="Hz", gt=0, le=1e12)


def one_period(chips: np.ndarray, period: int, settings: PulseSettings) -> np.ndarray:
    """(time, user) a burst and its silence. The pulses wrap around, so that it loops without a seam."""
    looped = np.pad(chips.T, ((0, period - chips.shape[1]), (0, 0)))
    if not settings.sampling.filtered:
        return looped
    times = np.arange(round(period * settings.oversampling)) / settings.oversampling
    wrapped = np.pad(looped, ((pulse.HALF_SPAN, pulse.HALF_SPAN), (0, 0)), mode="wrap")
    return pulse.shape(wrapped, times + pulse.HALF_SPAN, settings.rolloff)


def write_waveforms(folder: Path, system: System, settings: Waveforms) -> str:
    """Write a recording for each user, all on one scale. Returns a line that describes them."""
    chips = burst_chips(system, fast=bool(system.fast_bursts))
    length, step = chips.shape[1], settings.oversampling
    period = settings.period or 128 * ceil(length / 128)
    if period < length:
        raise InputError(f"period: {period} is shorter than a burst of {length} chips")
    if abs(period * step - round(period * step)) > 1e-6:
        raise InputError("period: period x oversampling must be a whole number of samples")
    if period * step * max(settings.bursts, system.users) > MAX_FRAME_VALUES:
        raise InputError(f"period: the waveforms are past the limit of {MAX_FRAME_VALUES:,} samples")
    waveforms = one_period(chips, period, settings)
    waveforms = waveforms * (PEAK / np.abs(waveforms).max())
    marks = [
        {
            "core:sample_start": n * len(waveforms),
            "core:sample_count": ceil(length * step),
            "core:label": "pilot",
        }
        for n in range(settings.bursts)
    ]
    facts = {"oversampling": step, "rolloff": settings.rolloff, "period": period}
    writable_folder(folder)
    for user, waveform in enumerate(waveforms.T):
        write_sigmf(
            folder / f"user-{user}",
            np.tile(waveform, settings.bursts)[:, None],
            settings.sample_rate,
            f"Pilot bursts of user {user}, from 0",
            marks,
            {f"scattermap:{key}": value for key, value in (facts | {"user": user}).items()},
        )
    return (
        f"{folder}: {system.users} recordings of {len(waveforms) * settings.bursts} samples; "
        f"a burst of {length} chips every {period}, at {step:g} samples a chip"
    )
