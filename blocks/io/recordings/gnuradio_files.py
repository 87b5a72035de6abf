"""What GNU Radio's File Meta Sink writes: segments of samples, each with a header in PMT form.

The headers lie before their segments, or else together in NAME.hdr.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction
from itertools import pairwise
from math import isfinite
from pathlib import Path
from typing import NamedTuple

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.regions import Region
from scattermap.blocks.core.files.sample_types import SampleType
from scattermap.blocks.io.radios import pmt
from scattermap.blocks.io.recordings.streams import Moment, Run, Stream

HEADER_SUFFIX = ".hdr"
# GNU Radio's METADATA_HEADER_SIZE. A dict of the stream's other tags follows.
_HEADER_BYTES = 149
_MAX_EXTRA_BYTES = 2**20
# By gr_file_types.
_TYPES = {0: "ci8", 1: "ci16", 2: "ci32", 5: "cf32", 6: "cf64"}
_NANOSECOND = Fraction(1, 10**9)


class _Header(NamedTuple):
    size: int
    data_bytes: int
    item: tuple[int, bool, int]
    """The code of its type, whether it is complex, and its bytes."""
    rate: float
    seconds: Fraction
    carrier_hz: float


def read_meta_file(file: Region, files: ExitStack, notes: list[str]) -> Stream | None:
    """None if the file has no such headers."""
    beside = Path(file.name + HEADER_SUFFIX)
    headers = Region.of_file(beside, files) if beside.is_file() else file
    first = _header(headers, 0)
    if first is None:
        return None
    code, is_complex, item_bytes = first.item
    # Integer IQ is recorded as a vector of real numbers, two for each channel.
    if code not in _TYPES or (not is_complex and _TYPES[code][1] == "f"):
        raise InputError(f"{file.name}: GNU Radio's File Meta Sink wrote real samples, not complex IQ")
    kind = SampleType.parse(_TYPES[code], file.name)
    channels, spare = divmod(item_bytes, kind.size)
    if spare or channels < 1:
        raise InputError(f"{file.name}: its items of {item_bytes} bytes are no whole number of IQ samples")
    segments = [
        (header, run)
        for header, data in _segments(file, headers, notes)
        if (run := Run.in_region(data, kind, channels)).length
    ]
    if any(header.item != first.item for header, _ in segments):
        raise InputError(f"{file.name}: the sample type changes within the file")
    rate = _rate_at_sink(segments)
    began = Moment(segments[0][0].seconds, _NANOSECOND) if segments else None
    return Stream(file.name, channels, _placed(segments, rate), rate, began)


def _header(region: Region, position: int) -> _Header | None:
    try:
        fields = pmt.read_dict(region.read(position, _HEADER_BYTES))
        size, (whole, fraction) = int(fields["strt"]), fields["rx_time"]
        extra = region.read(position + _HEADER_BYTES, min(size - _HEADER_BYTES, _MAX_EXTRA_BYTES))
        carrier, rate = (
            float(pmt.read_dict(extra).get("rx_freq", 0) if extra else 0),
            float(fields["rx_rate"]),
        )
        item = (int(fields["type"]), bool(fields["cplx"]), int(fields["size"]))
        header = _Header(size, int(fields["bytes"]), item, rate, whole + Fraction(fraction), carrier)
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    return header if size >= _HEADER_BYTES and header.data_bytes >= 0 and isfinite(rate + carrier) else None


def _segments(file: Region, headers: Region, notes: list[str]) -> Iterator[tuple[_Header, Region]]:
    at = position = 0
    header = _header(headers, 0)
    while header:
        at += header.size
        if headers is file:
            position, at = at, at + header.data_bytes
        following = _header(headers, at)
        # A segment's size is filled in when it ends, so a sink that was killed leaves the last at 0.
        size = header.data_bytes if following or header.data_bytes else file.size - position
        yield header, file.part(position, size)
        position, header = position + size, following
    if position != file.size:
        notes.append(f"{file.name}: the file is cut short or damaged; it is read up to there")


def _rate_at_sink(segments: list[tuple[_Header, Run]]) -> float | None:
    """Behind a resampler, rx_rate is still the radio's, so the times of the segments have the last word."""
    stated = segments[0][0].rate if segments else 0
    steps = [(run.length, after.seconds - header.seconds) for (header, run), (after, _) in pairwise(segments)]
    if not steps or any(abs(seconds * stated - length) < 0.5 for length, seconds in steps):
        return stated if stated > 0 else None
    implied = Counter(float(f"{float(length / seconds):.9g}") for length, seconds in steps if seconds > 0)
    return next((rate for rate, count in implied.most_common(1) if count > 1), None)


def _placed(segments: list[tuple[_Header, Run]], rate: float | None) -> list[Run]:
    runs = [run._replace(carrier_hz=header.carrier_hz) for header, run in segments[:1]]
    for (before, _), (header, run) in pairwise(segments):
        elapsed = header.seconds - before.seconds
        lost = round(elapsed * rate) - runs[-1].length if rate and elapsed else 0
        retuned = bool(before.carrier_hz and header.carrier_hz != before.carrier_hz) or elapsed < 0
        gap = bool(lost or retuned or (elapsed and not rate))
        first = runs[-1].end + (lost if 0 < lost < 2**48 else 0)
        runs.append(run._replace(first=first, gap=gap, carrier_hz=header.carrier_hz, retuned=retuned))
    return runs
