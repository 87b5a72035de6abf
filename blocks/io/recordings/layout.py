"""Which axis of a stored array is which, and which annotations mark bursts."""

from itertools import permutations
from typing import NamedTuple

from scattermap.blocks.core.errors import InputError, suggest
from scattermap.blocks.io.recordings.sigmf_dataset import MAX_CHANNELS

BURST_AXES = ("bursts", "antennas", "time")
STREAM_AXES = ("time", "antennas")
_SYNONYMS = {"burst": "bursts", "antenna": "antennas", "channel": "antennas", "channels": "antennas"}
_SYNONYMS |= {"t": "time", "sample": "time", "samples": "time"}
# Fewer samples than this are more likely a count of bursts, or a marker, than a burst.
_SHORTEST_LIKELY = 8
# An axis that is this many times as long as the other, and holds several bursts, is time.
_LONG = 32


class Expected(NamedTuple):
    """What is known of a recording before it is opened. None is for a size that the file decides."""

    antennas: int | None
    length: int | None
    """Samples in a burst."""
    taps: int
    usual_length: int
    """The flowgraph's burst length."""
    longest: int | None = None
    """The burst length at which the pilots are used up."""
    usual_antennas: int | None = None
    """The channels of raw IQ, if `antennas` is None."""
    key: str = "source"
    """The table of settings that messages point to."""


def parse_axes(text: str) -> tuple[str, ...]:
    words = text.lower().replace(",", " ").strip("() ").split()
    names = tuple(_SYNONYMS.get(word, word) for word in words)
    for name in names:
        if name not in BURST_AXES:
            raise ValueError(f"'{name}' is not an axis; {suggest(name, BURST_AXES)}")
    if names and sorted(names) not in (sorted(BURST_AXES), sorted(STREAM_AXES)):
        raise ValueError("should name antennas and time once each, and bursts unless it is a stream")
    return names


def _option(axes: tuple[str, ...], expected: Expected) -> str:
    return f"--set {expected.key}.axes={','.join(axes)}"


def find_axes(
    shape: tuple[int, ...], expected: Expected, where: str, is_npy: bool, notes: list[str]
) -> tuple[str, ...]:
    """The name of each axis, where the sizes leave no doubt. A .npy file has the standard order."""
    if len(shape) == 3:
        if other := _likelier_order(shape, expected, is_npy):
            raise InputError(
                f"{where}: the order of the axes of shape {shape} is ambiguous: as (bursts, antennas, time) "
                f"it does not fit {_demands(expected)}. "
                f"Settle it with {_option(other, expected)}, or the true order"
            )
        if not is_npy and shape[2] in shape[:2]:
            notes.append(
                f"{where}: the order of the axes of shape {shape} is ambiguous, and is taken to be "
                f"the standard one; settle it with {_option(BURST_AXES, expected)}, or the true order"
            )
        return BURST_AXES
    if len(shape) != 2:
        raise InputError(
            f"{where}: has shape {shape}, not (bursts, antennas, T) or a stream's (time, antennas)"
            + "; for OFDM, give --csi or --srs in place of --pilots" * (len(shape) > 3)
        )
    fits = [size == expected.antennas if expected.antennas else size <= MAX_CHANNELS for size in shape]
    # In a .npy file, two axes are more likely a mistake than a stream, so that needs firmer evidence.
    is_narrow = not is_npy and min(shape) < expected.usual_length
    if (
        all(fits)
        and expected.usual_length <= max(shape) // 8
        and (is_narrow or _LONG * min(shape) <= max(shape))
    ):
        fits = [size == min(shape) for size in shape]
    if sum(fits) == 1:
        return STREAM_AXES if fits[1] else STREAM_AXES[::-1]
    if expected.antennas and not any(fits):
        raise InputError(f"{where}: has shape {shape}, but system.antennas is {expected.antennas}")
    raise InputError(
        f"{where}: has shape {shape}, not (bursts, antennas, T). If it is a stream, the order of its axes is "
        f"ambiguous: settle it with {_option(STREAM_AXES, expected)} or "
        f"{_option(STREAM_AXES[::-1], expected)}"
    )


def _likelier_order(shape: tuple[int, ...], expected: Expected, is_npy: bool) -> tuple[str, ...] | None:
    def evidence(axes: tuple[str, ...]) -> tuple[bool, ...]:
        antennas, length = shape[axes.index("antennas")], shape[axes.index("time")]
        possible = expected.antennas in (None, antennas) and expected.length in (None, length)
        if is_npy or not possible:
            return (possible,)
        longest = expected.longest or length
        return possible, length <= longest, length == expected.longest, length >= _SHORTEST_LIKELY

    best = max(permutations(BURST_AXES), key=evidence)
    return None if best == BURST_AXES else best


def _demands(expected: Expected) -> str:
    demands = [f"{expected.antennas} antennas"] if expected.antennas else []
    if expected.length:
        demands.append(f"bursts of {expected.length} samples")
    elif expected.longest:
        demands.append(f"pilots for bursts of {expected.longest} samples")
    return " and ".join(demands) or "a likely burst length"


def marked_length(marked: int, count: int, expected: Expected) -> int | None:
    """T, if `count` annotations of `marked` samples are bursts, with or without their precursors."""
    for length in [expected.length] if expected.length else [expected.longest, expected.usual_length]:
        if length and marked in (length, length + expected.taps - 1):
            return length
    free = not expected.length and count > 1 and _SHORTEST_LIKELY <= marked <= (expected.longest or 0)
    return marked if free else None
