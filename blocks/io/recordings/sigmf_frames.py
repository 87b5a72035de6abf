"""Frames of samples in a SigMF recording, with the `scattermap` namespace that lets them be replayed."""

import base64
import io
from collections.abc import Iterator
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from scattermap.blocks.core import wire
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.regions import Region
from scattermap.blocks.core.frames import Bursts, FastBursts, Samples, Sweep
from scattermap.blocks.core.system import System
from scattermap.blocks.io.flat_samples import SampleFrame, flatten, unflatten
from scattermap.blocks.io.recordings import frame_files
from scattermap.blocks.io.recordings.recorded_system import system_settings
from scattermap.blocks.io.recordings.sigmf_dataset import Annotation, Dataset
from scattermap.blocks.io.recordings.sigmf_spatial import geometry_fields
from scattermap.blocks.io.recordings.streams import Stream
from scattermap.blocks.io.sigmf_writer import NAMESPACE_VERSION, SigmfWriter


def _weights(weights: np.ndarray) -> dict[str, Any]:
    return {"real": weights.real.tolist(), "imag": weights.imag.tolist()}


class SampleWriter:
    """A stream becomes captures. Bursts are laid end to end, with an annotation each."""

    def __init__(self, path: Path, first: SampleFrame, system: System, sample_rate: float | None) -> None:
        fields: dict[str, Any] = {
            "scattermap:version": NAMESPACE_VERSION,
            "scattermap:system": system_settings(system),
        }
        if isinstance(first, Sweep):
            fields["scattermap:search_weights"] = _weights(system.search.weights)
        self._is_array = isinstance(first, Samples | Bursts) and flatten(first).shape[1] == system.antennas
        self._system, self._is_stream = system, isinstance(first, Samples)
        if "spatial:element_geometry" in self._capture_fields(first):
            fields |= {"spatial:num_elements": system.antennas, "spatial:channel_index": 0}
        self._file = SigmfWriter(path, flatten(first).shape[1], sample_rate, fields)
        self._next_index: int | None = None
        self._tuning = (0, 0.0)

    def _capture_fields(self, frame: SampleFrame) -> dict[str, Any]:
        carrier = getattr(frame, "carrier_hz", 0.0) or self._system.carrier_hz or 0.0
        geometry = geometry_fields(self._system.aperture, carrier) if self._is_array else {}
        return ({"core:frequency": carrier} if carrier else {}) | geometry

    def write(self, frame: Any) -> None:
        rows = flatten(frame) if isinstance(frame, SampleFrame) else None
        if (
            rows is None
            or rows.shape[1] != self._file.channels
            or isinstance(frame, Samples) != self._is_stream
        ):
            raise InputError(
                f"a {type(frame).__name__} frame does not fit a recording of {self._file.channels} channels; "
                "give each edge a recorder of its own, or end the path in .frames"
            )
        if self._is_stream:
            before, self._tuning = self._tuning, (frame.tuned_at, frame.carrier_hz)
            if frame.gap or frame.sample_index != self._next_index or self._tuning != before:
                flags = {"scattermap:gap": frame.gap, "scattermap:retuned": frame.tuned_at > before[0]}
                fields = {key: True for key, is_set in flags.items() if is_set}
                self._file.capture(frame.sample_index, fields | self._capture_fields(frame))
            self._next_index = frame.sample_index + len(rows)
            self._file.append(rows)
        else:
            if not self._file.length:
                self._file.capture(0, self._capture_fields(frame))
            self._file.append(rows, self._annotations(frame))

    def _annotations(self, frame: Bursts | Sweep | FastBursts) -> list[dict[str, Any]]:
        *counts, _, length = frame.samples.shape
        label = frame.role if isinstance(frame, Bursts) else "search" if isinstance(frame, Sweep) else "fast"
        marks: list[dict[str, Any]] = [
            {
                "core:sample_start": self._file.length + burst * length,
                "core:sample_count": length,
                "core:label": label,
                "scattermap:sweep": frame.sweep,
            }
            for burst in range(prod(counts))
        ]
        if label == "search":
            first, each = (
                (0, counts[1])
                if isinstance(frame, Sweep)
                else (getattr(frame, "first_subsector", 0), self._system.search_bursts)
            )
            for burst, mark in enumerate(marks):
                mark["scattermap:subsector"] = first + burst // each
        for mark in marks[:1]:
            if isinstance(frame, FastBursts):
                mark["scattermap:weights"] = _weights(frame.beams.weights)
            rest = frame_files.pack(wire.encode(replace(frame, samples=frame.samples[..., :0])))
            mark["scattermap:frame"] = base64.b64encode(rest).decode()
        return marks

    def close(self) -> None:
        self._file.close()


def recorded_frames(stream: Stream, dataset: Dataset) -> frame_files.RecordedFrames:
    """The frames that lie whole in the file."""
    version, system = dataset.fields.get("scattermap:version"), dataset.fields.get("scattermap:system")
    if version not in range(1, NAMESPACE_VERSION + 1) or not isinstance(system, dict):
        raise InputError(
            f"{dataset.name}: scattermap:version {version!r:.20} is unknown, or scattermap:system is "
            f"missing; this release reads up to version {NAMESPACE_VERSION}"
        )
    firsts = [each for each in dataset.annotations if each.frame]

    def frames() -> Iterator[SampleFrame]:
        for mark in firsts:
            frame = _without_samples(mark, dataset.name, stream.channels)
            shape = (*frame.samples.shape[:-1], mark.length or 0)
            index, length = dataset.stream_index(mark.start), prod(shape) // stream.channels
            if length and stream.holds(index, length):
                yield replace(frame, samples=unflatten(stream.read(index, length), shape))

    return frame_files.RecordedFrames(dataset.name, system, frames)


def _without_samples(mark: Annotation, name: str, channels: int) -> Bursts | Sweep | FastBursts:
    try:
        data = base64.b64decode(mark.frame, validate=True)
    except ValueError:
        data = b""
    file = io.BytesIO(data)
    for parts in frame_files.records(Region(name, lambda: file, 0, len(data)), []):
        frame = frame_files.decode(parts)
        if isinstance(frame, Bursts | Sweep | FastBursts) and frame.samples.shape[-2] == channels:
            return frame
    raise InputError(
        f"{name}: scattermap:frame at sample {mark.start} is damaged, or core:num_channels is wrong"
    )
