"""Opening a recording in any format, as bursts, as a stream, or as the frames of a recorded edge."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path

import numpy as np
from pydantic import field_validator

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files import array_files
from scattermap.blocks.core.files.regions import Region
from scattermap.blocks.core.files.sample_types import SampleType
from scattermap.blocks.core.files.stored_array import StoredArray
from scattermap.blocks.core.frames import Bursts, Samples
from scattermap.blocks.core.frames.base import Frame
from scattermap.blocks.core.settings import param
from scattermap.blocks.io.channel_map import ChannelMap
from scattermap.blocks.io.recordings import frame_files, sigmf_files
from scattermap.blocks.io.recordings.alignment import aligned, side_by_side
from scattermap.blocks.io.recordings.bursts import StoredBursts
from scattermap.blocks.io.recordings.file_names import RAW_SUFFIXES, named_files, natural_order
from scattermap.blocks.io.recordings.frame_files import RecordedFrames
from scattermap.blocks.io.recordings.gnuradio_files import read_meta_file
from scattermap.blocks.io.recordings.layout import (
    BURST_AXES,
    STREAM_AXES,
    Expected,
    find_axes,
    marked_length,
    parse_axes,
)
from scattermap.blocks.io.recordings.recorded_system import Geometry
from scattermap.blocks.io.recordings.sigmf_dataset import MAX_CHANNELS, Dataset
from scattermap.blocks.io.recordings.sigmf_frames import recorded_frames
from scattermap.blocks.io.recordings.streams import Run, Stream

__all__ = ["RAW_SUFFIXES", "FileOptions", "Recording", "StoredBursts", "open_recording", "stored_geometry"]


class FileOptions(ChannelMap):
    variable: str = param("", "The array, or the recording in an archive, if several would fit")
    axes: str = param("", "The order of the axes, such as bursts,antennas,time or time,antennas")
    datatype: str = param(
        "", "The sample type of raw IQ, by its SigMF name; from the suffix, or cf32, if unset"
    )
    annotations: bool = param(True, "Take SigMF annotations that are all one burst long as the bursts")
    timestamps: bool = param(True, "Align the recordings of several channels by their start times")
    file_channels: int = param(1, "The channels in each of several raw files", ge=1, le=MAX_CHANNELS)
    remove_dc: bool = param(True, "Take each antenna's DC offset out of a recording of bursts")

    @field_validator("axes", mode="before")
    @classmethod
    def _check_axes(cls, axes: object) -> str:
        return ",".join(parse_axes(" ".join(map(str, axes)) if isinstance(axes, list | tuple) else str(axes)))


Recording = StoredBursts | Stream | RecordedFrames


def open_recording(
    source: Path | Sequence[Path] | np.ndarray,
    options: FileOptions,
    expected: Expected,
    files: ExitStack,
    notes: list[str],
) -> Recording:
    """The recording can be read until `files` is closed. Warnings are added to `notes`.

    Several paths, or one with wildcards, are the channels of one stream.
    """
    recording: Recording
    if isinstance(source, np.ndarray):
        name = f"the {expected.key} array"
        recording = _from_array(StoredArray.of(source), name, options, expected, True, notes)
    elif len(paths := named_files([source] if isinstance(source, Path) else source)) == 1:
        recording = _from_file(paths[0], options, expected, files, notes)
    else:
        recording = _from_files(natural_order(paths, notes), options, expected, files, notes)
    if isinstance(recording, Stream):
        recording = recording.without_fill()
        if not recording.length:
            raise InputError(f"{recording.name}: holds no samples")
    if isinstance(recording, StoredBursts):
        recording = replace(recording, remove_dc=options.remove_dc)
    return _remapped(recording, options) if options.remaps else recording


def stored_geometry(source: Path, options: FileOptions) -> Geometry | None:
    """Where the antennas were, if the recording is SigMF that says so."""
    paths = natural_order(named_files([source]), [])
    if not all(path.name.lower().endswith(sigmf_files.SUFFIXES) for path in paths):
        return None
    with ExitStack() as files:
        return sigmf_files.open_sigmf(paths, options.variable, options.timestamps, files, [])[0].geometry


def _from_file(
    path: Path, options: FileOptions, expected: Expected, files: ExitStack, notes: list[str]
) -> Recording:
    suffix = path.suffix.lower()
    if suffix == frame_files.SUFFIX:
        return frame_files.read_frames(Region.of_file(path, files), notes)
    if path.name.lower().endswith(sigmf_files.SUFFIXES):
        opened = sigmf_files.open_sigmf([path], options.variable, options.timestamps, files, notes)
        return _from_sigmf(*opened, options, expected, notes)
    if suffix not in array_files.SUFFIXES:
        file = Region.of_file(path, files)
        return read_meta_file(file, files, notes) or _from_raw(file, options, expected, notes)
    ranks = [len(parse_axes(options.axes))] if options.axes else [3, 2]
    array = array_files.choose(
        array_files.stored_arrays(path, files),
        [lambda name, _: _field(name) == expected.key == "fast", *(partial(_fits, rank) for rank in ranks)],
        str(path),
        "complex array of bursts or of a stream",
        options.variable,
        f"choose one with --set {expected.key}.variable=NAME",
    )
    return _from_array(array, str(path), options, expected, suffix == ".npy", notes)


def _from_files(
    paths: list[Path], options: FileOptions, expected: Expected, files: ExitStack, notes: list[str]
) -> Recording:
    if all(path.suffix == sigmf_files.META for path in paths):
        opened = sigmf_files.open_sigmf(paths, options.variable, options.timestamps, files, notes)
        return _from_sigmf(*opened, options, expected, notes)
    name = f"{paths[0]} ... {paths[-1].name}"
    streams = [_channel_file(path, options, expected, files, notes) for path in paths]
    stream = side_by_side(name, aligned(name, streams, notes) if options.timestamps else streams, notes)
    if expected.antennas not in (None, stream.channels):
        raise InputError(
            f"{name}: these {len(paths)} files hold {stream.channels} channels, but system.antennas is "
            f"{expected.antennas}; if each raw file holds several, --set {expected.key}.file_channels=N"
        )
    return stream


def _channel_file(
    path: Path, options: FileOptions, expected: Expected, files: ExitStack, notes: list[str]
) -> Stream:
    """One of several files. An array's longer axis is time."""
    recording: Recording
    if path.suffix.lower() in array_files.SUFFIXES:
        array = array_files.choose(
            array_files.stored_arrays(path, files),
            [lambda name, each: each.dtype.kind == "c" and prod(each.shape) > 1 and _field(name) != "pilots"],
            str(path),
            "complex array",
            options.variable,
            f"choose one with --set {expected.key}.variable=NAME",
        )
        array = array.as_column() if len(array.shape) == 1 else array
        axes = (
            BURST_AXES
            if len(array.shape) == 3
            else STREAM_AXES[:: 1 if array.shape > array.shape[::-1] else -1]
        )
        ordered = options.model_copy(update={"axes": options.axes or ",".join(axes)})
        recording = _from_array(array, str(path), ordered, expected, True, notes)
    else:
        recording = _from_file(path, options, expected._replace(antennas=options.file_channels), files, notes)
    if not isinstance(recording, Stream):
        raise InputError(
            f"{path}: holds bursts or frames, but several files must be the channels of a stream"
        )
    return recording


def _remapped(recording: Recording, wiring: ChannelMap) -> Recording:
    if isinstance(recording, RecordedFrames):

        def remapped(frame: Frame) -> Frame:
            if not isinstance(frame, Samples | Bursts):
                raise InputError(
                    f"{recording.name}: swap_iq and channel_order need the antennas' own samples, "
                    f"but it holds {type(frame).__name__} frames"
                )
            wiring.check_channels(frame.samples.shape[1], recording.name)
            return replace(frame, samples=wiring.remapped(frame.samples))

        return replace(recording, frames=lambda: map(remapped, recording.frames()))
    wiring.check_channels(
        recording.channels if isinstance(recording, Stream) else recording.shape[1], recording.name
    )
    if isinstance(recording, Stream):
        return replace(recording, runs=[run.mapped(wiring.remapped) for run in recording.runs])
    return recording.mapped(wiring.remapped)


def _fits(rank: int, name: str, array: StoredArray) -> bool:
    is_matrix = rank == 3 or min(array.shape, default=0) > 1
    return (
        array.dtype.kind == "c"
        and len(array.shape) == rank
        and is_matrix
        and _field(name) not in ("pilots", "fast")
    )


def _field(name: str) -> str:
    """A variable's name without the structs around it."""
    return name.rpartition(".")[2]


def _from_array(
    array: StoredArray, name: str, options: FileOptions, expected: Expected, is_npy: bool, notes: list[str]
) -> StoredBursts | Stream:
    if array.dtype.kind != "c":
        real = "real values" if array.dtype.kind in "iuf" else "values"
        raise InputError(
            f"{name}: holds {real} of type {array.dtype.name}, but the receiver needs complex IQ"
        )
    return _ordered(
        array, name, parse_axes(options.axes) or find_axes(array.shape, expected, name, is_npy, notes)
    )


def _ordered(array: StoredArray, name: str, axes: tuple[str, ...]) -> StoredBursts | Stream:
    if 0 in array.shape:
        raise InputError(f"{name}: is empty: its shape is {array.shape}")
    if len(axes) != len(array.shape):
        raise InputError(f"{name}: has shape {array.shape}, not ({', '.join(axes)})")
    ordered = array.transposed(tuple(map(axes.index, BURST_AXES if len(axes) == 3 else STREAM_AXES)))

    def read(start: int, stop: int) -> np.ndarray:
        return ordered.slab(0, start, stop)

    if len(axes) == 3:
        return StoredBursts(name, ordered.shape, read, lambda burst: burst * ordered.shape[2])
    return Stream(name, ordered.shape[1], [Run(0, ordered.shape[0], read)])


def _from_raw(
    file: Region, options: FileOptions, expected: Expected, notes: list[str]
) -> StoredBursts | Stream:
    # A channel's number may come last, as in rx.sc16.0.
    suffixes = [each for each in Path(file.name.lower()).suffixes if not each[1:].isdigit()]
    key, suffix = expected.key, suffixes[-1] if suffixes else ""
    datatype = options.datatype or ("cf32" if suffix in RAW_SUFFIXES else suffix[1:])
    if not options.datatype and not SampleType.is_name(datatype):
        raise InputError(
            f"{file.name}: unknown format; use .npy, .npz, .mat or SigMF, "
            f"or for raw IQ --set {key}.datatype=TYPE"
        )
    kind = SampleType.parse(datatype, f"{key}.datatype" if options.datatype else file.name)
    antennas = expected.antennas or expected.usual_antennas
    if not antennas:
        raise InputError(f"{file.name}: raw IQ does not say its channel count; give --set system.antennas=N")
    axes = parse_axes(options.axes) or STREAM_AXES
    sizes = {"antennas": antennas, "time": expected.length or expected.usual_length}
    free = "bursts" if len(axes) == 3 else "time"
    step = prod(size for axis, size in sizes.items() if axis != free) * kind.size
    sizes[free], spare = divmod(file.size, step)
    if spare:
        problem = (
            f"{file.name}: its size is no multiple of {step} bytes: it is cut short, or the channel count "
            f"({antennas}) or sample type ({kind.name}) is wrong"
        )
        if axes[0] != free:
            raise InputError(problem)
        notes.append(f"{problem}; it is read up to the cut")
    pairs = StoredArray.in_region(file, tuple(sizes[axis] for axis in axes), np.dtype(f"V{kind.size}"))

    def slab(axis: int, start: int, stop: int) -> np.ndarray:
        raw = pairs.slab(axis, start, stop)
        return kind.decode(raw, 1).reshape(raw.shape)

    return _ordered(StoredArray(pairs.shape, np.dtype(np.complex64), slab), file.name, axes)


def _from_sigmf(
    stream: Stream, dataset: Dataset, options: FileOptions, expected: Expected, notes: list[str]
) -> Recording:
    if not stream.length:
        raise InputError(f"{stream.name}: holds no samples")
    if any(each.frame for each in dataset.annotations):
        return recorded_frames(stream, dataset)
    starts = sorted({each.start for each in dataset.annotations})
    lengths = {each.length for each in dataset.annotations}
    marked = lengths.pop() if options.annotations and len(lengths) == 1 else None
    length = marked and marked_length(marked, len(starts), expected)
    if not marked or not length:
        return stream
    if dataset.has_ambiguous_annotations:
        raise InputError(
            f"{dataset.name}: its captures count from the start of the file, and it is ambiguous whether its "
            "annotations do so or count from core:offset; correct the metadata, or have the bursts looked "
            f"for with --set {expected.key}.annotations=false"
        )
    indices = [
        index + marked - length for index in map(dataset.stream_index, starts) if stream.holds(index, marked)
    ]
    if not indices:
        raise InputError(f"{stream.name}: holds none of its {len(starts)} annotated bursts whole")
    if len(indices) < len(starts):
        notes.append(
            f"{stream.name}: {len(starts) - len(indices)} of {len(starts)} annotated bursts are left out, "
            "being cut short by a gap or by the end"
        )
    return StoredBursts(
        stream.name,
        (len(indices), stream.channels, length),
        lambda start, stop: np.stack([stream.read(index, length).T for index in indices[start:stop]]),
        indices.__getitem__,
        stream.tuning,
        stream.geometry,
        stream.sample_rate,
    )
