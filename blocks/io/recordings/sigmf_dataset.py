"""One SigMF recording: its metadata, and where its samples lie.

The sigmf package maps the data, and refuses a file that was cut short, so the layout is worked out here.
"""

import hashlib
import json
from bisect import bisect_right
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.regions import Region
from scattermap.blocks.core.files.sample_types import SampleType
from scattermap.blocks.io.recordings.streams import Run, Stream

MAX_META_BYTES = 2**30
MAX_CHANNELS = 4096
# The checksum of a larger file would hold up the start for too long.
MAX_HASHED_BYTES = 2**28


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
        # Indices should count from core:offset, but many writers count from the start of the file.
        firsts = [
            each[0].start for each in (self._captures if meta.captures else [], self.annotations) if each
        ]
        self._origin = self.header.offset if min(firsts, default=0) >= self.header.offset else 0
        if not meta.captures:
            self._captures[0].start = self._origin
        self._indices = self._stream_indices()

    def _stream_indices(self) -> list[tuple[int, bool]]:
        """Each capture's place in the original stream, and whether a gap comes before it."""
        first = self._captures[0]
        places = [(first.start if first.global_index is None else first.global_index, False)]
        for before, capture in pairwise(self._captures):
            unbroken = places[-1][0] + capture.start - before.start
            if capture.global_index is None:
                gap = _seconds_missing(before, capture, self.header.sample_rate)
            else:
                gap = capture.global_index != unbroken
            retuned = (
                None not in (before.frequency, capture.frequency) and before.frequency != capture.frequency
            )
            places.append((max(capture.global_index or 0, unbroken), gap or retuned or capture.gap))
        return places

    def stream_index(self, sample_start: int) -> int:
        """The place in the original stream of a sample that the metadata names."""
        number = max(bisect_right(self._captures, sample_start, key=lambda each: each.start) - 1, 0)
        return self._indices[number][0] + sample_start - self._captures[number].start

    def stream(self, data: Region, notes: list[str]) -> Stream:
        step = self.kind.size * self.header.channels
        body = data.part(0, data.size - self.header.trailing_bytes)
        starts = [capture.start - self._origin for capture in self._captures]
        runs, headers, pending_gap = [], 0, False
        for capture, (index, gap), start, stop in zip(
            self._captures, self._indices, starts, [*starts[1:], None], strict=True
        ):
            headers += capture.header_bytes
            part = body.part(headers + start * step, None if stop is None else (stop - start) * step)
            run = Run.in_region(part, self.kind, self.header.channels)
            pending_gap |= gap
            if run.length:
                runs.append(_turned(run, capture.phase_offset_deg)._replace(first=index, gap=pending_gap))
                pending_gap = False
        length, spare = divmod(body.size - headers, step)
        marked = max((each.start + (each.length or 0) - self._origin for each in self.annotations), default=0)
        if spare or length < max(starts[-1], marked):
            cause = ", or core:num_channels or core:datatype is wrong" if spare else ""
            notes.append(f"{data.name}: the file is cut short{cause}; it is read up to the cut")
        elif (
            self.header.sha512
            and data.size <= MAX_HASHED_BYTES
            and _sha512(data) != self.header.sha512.lower()
        ):
            notes.append(f"{data.name}: does not match core:sha512, so it was cut short or changed")
        return Stream(data.name, self.header.channels, runs)


def _seconds_missing(before: Capture, after: Capture, sample_rate: float | None) -> bool:
    """Whether the clock moved on by other than the samples between two captures."""
    try:
        elapsed = (datetime.fromisoformat(after.time) - datetime.fromisoformat(before.time)).total_seconds()
    except (ValueError, TypeError):
        return False
    if not sample_rate:
        return elapsed != 0
    return abs(elapsed - (after.start - before.start) / sample_rate) > 0.5 / sample_rate + 1e-6


def _turned(run: Run, offset_deg: float) -> Run:
    if not offset_deg:
        return run
    turn = np.complex64(np.exp(-1j * np.deg2rad(offset_deg)))
    return run._replace(read=lambda start, stop: run.read(start, stop) * turn)


def _sha512(data: Region) -> str:
    digest = hashlib.sha512()
    for piece in data.pieces():
        digest.update(piece)
    return digest.hexdigest()
