"""The users' transmit waveforms, as SigMF."""

from collections.abc import Iterator
from math import ceil, lcm
from pathlib import Path

import numpy as np

from scattermap.blocks.core.air import PulseSettings, burst_chips
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.atomic import writable_folder
from scattermap.blocks.core.settings import param
from scattermap.blocks.core.system import MAX_FRAME_VALUES, System
from scattermap.blocks.dsp.sounding import pulse, symbols
from scattermap.blocks.dsp.sounding.srs import Resource, SrsConfig
from scattermap.blocks.dsp.sounding.srs_sounding import SrsSounding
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
    if isinstance(system.ofdm, SrsSounding):
        unused = settings.model_dump(exclude_defaults=True, exclude={"bursts"})
        if unused:
            raise InputError(
                f"{next(iter(unused))}: is for pilots of chips; the SRS's own settings give its timing"
            )
        return _write_srs(folder, system.ofdm.config, settings.bursts)
    if system.ofdm:
        raise InputError("channel estimates have no waveform; give --pilots or --srs")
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


def _write_srs(folder: Path, config: SrsConfig, bursts: int) -> str:
    """Write a recording for each port, from slot 0 on, all on one scale. It loops without a seam."""
    carrier, resources = config.carrier, config.resources
    hops = any(each.hops for each in resources)
    whole = lcm(
        carrier.slots_in_frame if hops else carrier.slots_in_subframe, *(each.period for each in resources)
    )
    slots = whole * ceil(bursts * max(each.period for each in resources) / whole)
    samples = round(slots / carrier.slots_in_subframe * carrier.sample_rate_hz / 1e3)
    if samples > MAX_FRAME_VALUES:
        raise InputError(
            f"bursts: {slots:,} slots are {samples:,} samples, past the limit of {MAX_FRAME_VALUES:,}"
        )
    starts = np.cumsum([0, *(symbols.slot_length(carrier, slot) for slot in range(slots))]).tolist()

    def sent(resource: Resource, port: int, count: int) -> Iterator[tuple[int, np.ndarray]]:
        for slot in range(resource.offset, count, resource.period):
            yield slot, symbols.modulate(carrier, SrsConfig(carrier, (resource,)).grid(slot)[port], slot)

    scale = PEAK / max(float(np.abs(each).max()) for user in config.ports for _, each in sent(*user, whole))
    writable_folder(folder)
    for user, (resource, port) in enumerate(config.ports):
        waveform, marks = np.zeros((samples, 1), np.complex64), []
        for slot, each in sent(resource, port, slots):
            waveform[starts[slot] : starts[slot + 1], 0] = scale * each
            first, last = np.flatnonzero(each)[[0, -1]].tolist()
            marks.append(
                {
                    "core:sample_start": starts[slot] + first,
                    "core:sample_count": last + 1 - first,
                    "core:label": "SRS",
                }
            )
        facts = {"scattermap:user": user, "scattermap:scale": scale}
        write_sigmf(
            folder / f"user-{user}",
            waveform,
            carrier.sample_rate_hz,
            f"SRS of user {user}, from 0",
            marks,
            facts,
        )
    return (
        f"{folder}: {len(config.ports)} recordings of {samples} samples; {slots} slots from slot 0, "
        f"at {carrier.sample_rate_hz / 1e6:g} million samples a second"
    )
