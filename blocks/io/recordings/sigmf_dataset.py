"""One SigMF recording: its metadata, and where its samples lie.

The sigmf package maps the data, and refuses a file that was cut short, so the layout is worked out here.
"""

import hashlib
import json
import re
from bisect import bisect_right
from datetime import UTC, datetime
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.regions import Region
from scattermap.blocks.core.files.sample_types import SampleType
from scattermap.blocks.io.recordings.streams import Moment, Run, Stream

MAX_META_BYTES = 2**30
MAX_CHANNELS = 4096
# The checksum of a larger file would hold up the start for too long.
MAX_HASHED_BYTES = 2**28
# Twice the spacing of doubles at today's Unix time.
_DOUBLE_STEP_S = 2**-21


def _count(key: str, default: Any = 0) -> Any:
    return Field(default, alias=key, ge=0, lt=2**63)


class _Section(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class Global(_Section):
    datatype: str = Field(alias="core:datatype")
    channels: int = Field(1, alias="core:num_channels", ge=1, le=MAX_CHANNELS)
    sample_rate: float | None = Field(None, alias="core:sample_rate", ge=0)
    offset: int = _count("core:offset")
    trailing_bytes: int = _count("core:trailing_bytes")
    dataset: str = Field("", alias="core:dataset")
    collection: str = Field("", alias="core:collection")
    sha512: str = Field("", alias="core:sha512")
    channel_index: int | None = _count("spatial:channel_index", None)


class Capture(_Section):
    start: int = _count("core:sample_start")
    global_index: int | None = _count("core:global_index", None)
    header_bytes: int = _count("core:header_bytes")
    time: str = Field("", alias="core:datetime")
    frequency: float | None = Field(None, alias="core:frequency")
    phase_offset_deg: float = Field(0.0, alias="spatial:phase_offset")
    gap: bool = Field(False, alias="scattermap:gap")
    retuned: bool = Field(False, alias="scattermap:retuned")
    geometry: Any = Field(None, alias="spatial:element_geometry")


class Annotation(_Section):
    start: int = _count("core:sample_start")
    length: int | None = _count("core:sample_count", None)
    frame: str = Field("", alias="scattermap:frame")


class Meta(_Section):
    header: Global = Field(alias="global")
    captures: list[Capture] = []
    annotations: list[Annotation] = []


def read_json(file: Region) -> dict[str, Any]:
    if file.size > MAX_META_BYTES:
        raise InputError(f"{file.name}: larger than the limit of {MAX_META_BYTES:,} bytes")
    data = bytes(file.read())
    try:
        document = json.loads(data.decode(json.detect_encoding(data), errors="replace"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file.name}: not valid JSON: {error}") from None
    if not isinstance(document, dict):
        raise InputError(f"{file.name}: not SigMF metadata: it holds no JSON object")
    return document


class _Place(NamedTuple):
    """Of a capture, in the original stream."""

    position: int
    gap: bool = False
    carrier_hz: float = 0.0
    retuned: bool = False


class Dataset:
    """The metadata is read at once. The samples are located by `stream`."""

    def __init__(self, file: Region) -> None:
        document = read_json(file)
        try:
            meta = Meta.model_validate(document)
        except ValidationError as error:
            problem = error.errors()[0]
            raise InputError(f"{file.name}: {'/'.join(map(str, problem['loc']))}: {problem['msg']}") from None
        self.name, self.header, self.fields = file.name, meta.header, document["global"]
        self.kind = SampleType.parse(meta.header.datatype, file.name)
        self.annotations = sorted(meta.annotations, key=lambda each: each.start)
        self._captures = sorted(meta.captures, key=lambda each: each.start) or [Capture.model_validate({})]
        self.geometry = self._captures[0].geometry
        # Indices should count from core:offset, but many writers count from the start of the file.
        offset = self.header.offset
        if not meta.captures:
            self._captures[0].start = offset
        self._origin = offset if self._captures[0].start >= offset else 0
        self._marks_origin = offset if all(each.start >= offset for each in self.annotations) else 0
        self.has_ambiguous_annotations = False
        self.shift = 0
        """Samples by which the recording was moved, to align it with others."""
        self._times = _moments([capture.time for capture in self._captures])
        self._places = self._capture_places()

    def _capture_places(self) -> list[_Place]:
        first = self._captures[0]
        index = first.start if first.global_index is None else first.global_index
        places = [_Place(index, carrier_hz=first.frequency or 0.0)]
        for (before, capture), times in zip(pairwise(self._captures), pairwise(self._times), strict=True):
            last, length = places[-1], capture.start - before.start
            if capture.global_index is None:
                lost = _samples_missing(*times, length, self.header.sample_rate)
            else:
                lost = capture.global_index - last.position - length
            carrier = capture.frequency or last.carrier_hz
            indices = (before.global_index, capture.global_index)
            restarted = (
                indices[0] is not None and indices[1] is not None and indices[1] <= indices[0] and length > 0
            )
            retuned = capture.retuned or restarted or last.carrier_hz not in (0, carrier)
            position = last.position + length + (lost if lost and 0 < lost < 2**62 else 0)
            places.append(_Place(position, lost != 0 or retuned or capture.gap, carrier, retuned))
        return places

    def stream_index(self, sample_start: int) -> int:
        """The place in the original stream of a sample that an annotation names."""
        start = sample_start - self._marks_origin + self._origin
        number = max(bisect_right(self._captures, start, key=lambda each: each.start) - 1, 0)
        return self._places[number].position + start - self._captures[number].start + self.shift

    def stream(self, data: Region, notes: list[str]) -> Stream:
        step = self.kind.size * self.header.channels
        body = data.part(0, data.size - self.header.trailing_bytes)
        starts = [capture.start - self._origin for capture in self._captures]
        runs, headers, gap, retuned = [], 0, False, False
        for capture, place, start, stop in zip(
            self._captures, self._places, starts, [*starts[1:], None], strict=True
        ):
            headers += capture.header_bytes
            part = body.part(headers + start * step, None if stop is None else (stop - start) * step)
            run = Run.in_region(part, self.kind, self.header.channels)
            gap, retuned = gap or place.gap, retuned or place.retuned
            if run.length:
                read = _turned(run, capture.phase_offset_deg).read
                runs.append(Run(place.position, run.length, read, gap, place.carrier_hz, retuned))
                gap = retuned = False
        length, spare = divmod(body.size - headers, step)
        marked = max((each.start + (each.length or 0) for each in self.annotations), default=0)
        self.has_ambiguous_annotations = self._marks_origin > self._origin and 0 < marked <= length
        marked -= self._marks_origin
        if spare or length < max(starts[-1], marked):
            cause = ", or core:num_channels or core:datatype is wrong" if spare else ""
            notes.append(f"{data.name}: the file is cut short{cause}; it is read up to the cut")
        elif (
            self.header.sha512
            and data.size <= MAX_HASHED_BYTES
            and _sha512(data) != self.header.sha512.lower()
        ):
            notes.append(f"{data.name}: does not match core:sha512, so it was cut short or changed")
        began = self._times[0] if self._captures[0].global_index is None else None
        return Stream(data.name, self.header.channels, runs, self.header.sample_rate or None, began)


def _moments(texts: list[str]) -> list[Moment | None]:
    """Exact times. Some writers leave out trailing zeros, so all have the step of the finest."""
    found = [re.fullmatch(r"(.*\d\d:\d\d:\d\d)(?:[.,](\d{1,30}))?(.*)", text.strip()) for text in texts]
    step = Fraction(1, 10 ** max((len(match[2] or "") for match in found if match), default=0))

    def moment(match: re.Match[str]) -> Moment | None:
        try:
            whole = datetime.fromisoformat(match[1] + match[3].upper())
        except ValueError:
            return None
        seconds = round(whole.replace(tzinfo=whole.tzinfo or UTC).timestamp())
        return Moment(seconds + Fraction(f"0.{match[2] or 0}"), step)

    return [moment(match) if match else None for match in found]


def _samples_missing(
    before: Moment | None, after: Moment | None, length: int, rate: float | None
) -> int | None:
    """Beyond the `length` between two captures; None for a gap that their times cannot size."""
    if before is None or after is None:
        return 0
    elapsed = after.seconds - before.seconds
    if not rate:
        return None if elapsed else 0
    missing, step = elapsed * Fraction(rate) - length, after.step * Fraction(rate)
    # Each time may have been cut or rounded to its last digit, or passed through a double.
    if abs(missing) < max(float(step), _DOUBLE_STEP_S * rate, 0.5):
        return 0
    return round(missing) if step <= 1 and missing > 0 else None


def _turned(run: Run, offset_deg: float) -> Run:
    if not offset_deg:
        return run
    turn = np.complex64(np.exp(-1j * np.deg2rad(offset_deg)))
    return run.mapped(lambda samples: samples * turn)


def _sha512(data: Region) -> str:
    digest = hashlib.sha512()
    for piece in data.pieces():
        digest.update(piece)
    return digest.hexdigest()
