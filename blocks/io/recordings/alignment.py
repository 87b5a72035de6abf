"""Recordings of one array's channels, put side by side on one time axis."""

import logging
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import pairwise

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.io.recordings.streams import Run, Stream

# A channel that is off by d samples errs by (pi d)^2 / 3 of its power on a full band: -15 dB at this d.
_LOOSE_SAMPLES = 0.1
# Radios that share a trigger start within a few samples. Files that a computer stamps as it opens them differ
# by more than this.
_HOST_JITTER_S = 1e-4
_REMEDY = "if they did start together, --set source.timestamps=false"

_log = logging.getLogger(__name__)


def aligned(name: str, streams: list[Stream], notes: list[str]) -> list[Stream]:
    """The streams, moved so that equal positions are equal times by their timestamps."""
    shifts = _shifts(name, streams, _common_rate(name, streams), notes)
    if not any(shifts):
        return streams
    moved = [
        replace(stream, runs=[run._replace(first=run.first + shift) for run in stream.runs])
        for stream, shift in zip(streams, shifts, strict=True)
    ]
    if max(stream.runs[0].first for stream in moved) >= min(stream.runs[-1].end for stream in moved):
        raise InputError(f"{name}: by their timestamps its channels have no sample in common; {_REMEDY}")
    return moved


def side_by_side(name: str, streams: list[Stream], notes: list[str]) -> Stream:
    """The channels of all `streams`, over the samples that every one of them holds."""
    if len(streams) == 1:
        return streams[0]
    if len({stream.runs[0].carrier_hz for stream in streams if stream.runs} - {0}) > 1:
        notes.append(
            f"{name}: its channels were tuned to different frequencies, so they are hardly one array"
        )
    runs = _common_runs(streams, _end_of_alignment(name, streams, notes))
    starts = {tuple(run.first for run in stream.runs) for stream in streams}
    if len({stream.length for stream in streams}) > 1 and len(starts) == 1:
        notes.append(f"{name}: some channels are cut short; only what all of them hold is read")
    return Stream(name, sum(stream.channels for stream in streams), runs, _common_rate(name, streams))


def _common_rate(name: str, streams: list[Stream]) -> float | None:
    rates = {stream.sample_rate for stream in streams if stream.sample_rate}
    if len(rates) > 1:
        raise InputError(f"{name}: its recordings have different sample rates, so they are not one array")
    return next(iter(rates), None)


def _shifts(name: str, streams: list[Stream], rate: float | None, notes: list[str]) -> list[int]:
    starts = [stream.began for stream in streams if stream.began and stream.runs]
    if len(starts) < len(streams) or len({start.seconds for start in starts}) == 1:
        return [0] * len(streams)
    if not rate:
        notes.append(
            f"{name}: its channels start at different times, but no sample rate says how to align them"
        )
        return [0] * len(streams)
    earliest = min(start.seconds for start in starts)
    exact = [(start.seconds - earliest) * Fraction(rate) for start in starts]
    late = [round(each) for each in exact]
    step = min(start.step for start in starts) * Fraction(rate)
    problem = (
        f"{name}: its channels are aligned by their timestamps, which differ by up to {max(late)} samples"
    )
    if step > 1:
        notes.append(f"{problem} but are written only to {float(step):.0f} samples; {_REMEDY}")
    elif max(abs(each - round(each)) for each in exact) > max(_LOOSE_SAMPLES, float(step)):
        notes.append(f"{problem} and by a part of a sample, which is left; {_REMEDY}")
    elif max(late) > _HOST_JITTER_S * rate and len({stream.length for stream in streams}) == 1:
        notes.append(f"{problem}; a computer's clock is not that exact, so {_REMEDY}")
    else:
        _log.info("%s", problem)
    origin = max(stream.runs[0].first for stream in streams)
    return [origin + each - stream.runs[0].first for each, stream in zip(late, streams, strict=True)]


def _end_of_alignment(name: str, streams: list[Stream], notes: list[str]) -> float:
    """Where some channels, but not all, lose an unknown number of samples."""
    unsized = [
        {run.first for before, run in pairwise(stream.runs) if run.gap and run.first == before.end}
        for stream in streams
    ]
    if not (odd := set.union(*unsized) - set.intersection(*unsized)):
        return np.inf
    notes.append(
        f"{name}: at sample {min(odd)} only some channels have a gap, of unknown size; "
        "they are out of step after it, so the rest is not read"
    )
    return min(odd)


def _common_runs(streams: list[Stream], end: float) -> list[Run]:
    edges = sorted({edge for stream in streams for run in stream.runs for edge in (run.first, run.end)})
    gaps = {run.first for stream in streams for run in stream.runs if run.gap}

    def read(index: int, start: int, stop: int) -> np.ndarray:
        return np.hstack([stream.read_unchecked(index + start, stop - start) for stream in streams])

    runs: list[Run] = []
    tuned_at = 0
    for start, stop in pairwise(edges):
        if stop <= end and all(stream.holds(start, stop - start) for stream in streams):
            tunings = [stream.tuning(start) for stream in streams]
            before, tuned_at = tuned_at, max(each["tuned_at"] for each in tunings)
            carrier = max(each["carrier_hz"] for each in tunings)
            runs.append(
                Run(start, stop - start, partial(read, start), start in gaps, carrier, tuned_at > before)
            )
    return runs
