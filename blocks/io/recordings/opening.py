"""Opening a recording in any format, as bursts, as a stream, or as the frames of a recorded edge."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path

import numpy as np
from pydantic import field_validator

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files import array_files
from scattermap.blocks.core.files.regions import CHUNK_BYTES, Region
from scattermap.blocks.core.files.sample_types import SampleType, checked
from scattermap.blocks.core.files.stored_array import StoredArray
from scattermap.blocks.core.frames import Bursts
from scattermap.blocks.core.settings import Settings, param
from scattermap.blocks.io.recordings import frame_files, sigmf_files
from scattermap.blocks.io.recordings.frame_files import RecordedFrames
from scattermap.blocks.io.recordings.layout import (
    BURST_AXES,
    STREAM_AXES,
    Expected,
    find_axes,
    marked_length,
    parse_axes,
)
from scattermap.blocks.io.recordings.sigmf_dataset import Dataset
from scattermap.blocks.io.recordings.sigmf_frames import recorded_frames
from scattermap.blocks.io.recordings.streams import Run, Stream

RAW_SUFFIXES = (".iq", ".raw", ".bin", ".dat", ".data")


class FileOptions(Settings):
    variable: str = param("", "The array, or the recording in an archive, if several would fit")
    axes: str = param("", "The order of the axes, such as bursts,antennas,time or time,antennas")
    datatype: str = param(
        "", "The sample type of raw IQ, by its SigMF name; from the suffix, or cf32, if unset"
    )
    annotations: bool = param(True, "Take SigMF annotations that are all one burst long as the bursts")

    @field_validator("axes", mode="before")
    @classmethod
    def _check_axes(cls, axes: object) -> str:
        return ",".join(parse_axes(" ".join(map(str, axes)) if isinstance(axes, list | tuple) else str(axes)))


@dataclass(frozen=True)
class StoredBursts:
    name: str
    shape: tuple[int, ...]
    """(burst, antenna, time)."""
    read: Callable[[int, int], np.ndarray]
    sample_index: Callable[[int], int]

    def batches(self, size: int) -> Iterator[tuple[int, np.ndarray]]:
        """The sample index and the samples of each `size` bursts, and then of any that are left."""
        count = self.shape[0]
        step = size * max(CHUNK_BYTES // (8 * size * prod(self.shape[1:])), 1)
        for start in range(0, count, step):
            bursts = checked(self.read(start, min(start + step, count)), self.name, "burst", start)
            for first in range(0, len(bursts), size):
                yield self.sample_index(start + first), bursts[first : first + size]

    def sweeps(self, size: int, notes: list[str]) -> Iterator[Bursts]:
        """Each `size` bursts as a sweep. Fewer than that in all make one sweep."""
        size = min(size, self.shape[0])
        if spare := self.shape[0] % size:
            notes.append(
                f"{self.name}: the last {spare} of {self.shape[0]} bursts are left out: a sweep takes {size}"
            )
        return (
            Bursts(sweep=sweep, sample_index=index, samples=bursts)
            for sweep, (index, bursts) in enumerate(self.batches(size))
            if len(bursts) == size
        )


Recording = StoredBursts | Stream | RecordedFrames


def open_recording(
    source: Path | np.ndarray, options: FileOptions, expected: Expected, files: ExitStack, notes: list[str]
) -> Recording:
    """The recording can be read until `files` is closed. Warnings are added to `notes`."""
    if isinstance(source, np.ndarray):
        return _from_array(
            StoredArray.of(source), f"the {expected.key} array", options, expected, True, notes
        )
    path = _completed(source)
    suffix = path.suffix.lower()
    if suffix == frame_files.SUFFIX:
        return frame_files.read_frames(Region.of_file(path, files), notes)
    if path.name.lower().endswith(sigmf_files.SUFFIXES):
        return _from_sigmf(
            *sigmf_files.open_sigmf(path, options.variable, files, notes), options, expected, notes
        )
    if suffix not in array_files.SUFFIXES:
        return _from_raw(Region.of_file(path, files), options, expected, notes)
    ranks = [len(parse_axes(options.axes))] if options.axes else [3, 2]
    array = array_files.choose(
        array_files.stored_arrays(path, files),
        [lambda name, _: name == expected.key == "fast", *(partial(_fits, rank) for rank in ranks)],
        str(path),
        "complex array of bursts or of a stream",
        options.variable,
        f"choose one with --set {expected.key}.variable=NAME",
    )
    return _from_array(array, str(path), options, expected, suffix == ".npy", notes)


def _completed(path: Path) -> Path:
    """A SigMF recording may be named without its suffix, or by a dataset that has metadata beside it."""
    if path.is_file():
        meta = path.with_suffix(sigmf_files.META)
        return meta if path.suffix.lower() in RAW_SUFFIXES and meta.is_file() else path
    for suffix in (*sigmf_files.SUFFIXES[:4], frame_files.SUFFIX):
        if Path(f"{path}{suffix}").is_file():
            return Path(f"{path}{suffix}")
    raise InputError(f"{path}: {'is a folder, not a recording' if path.is_dir() else 'no such file'}")


def _fits(rank: int, name: str, array: StoredArray) -> bool:
    is_matrix = rank == 3 or min(array.shape, default=0) > 1
    return (
        array.dtype.kind == "c" and len(array.shape) == rank and is_matrix and name not in ("pilots", "fast")
    )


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
    key, suffix = expected.key, Path(file.name).suffix.lower()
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
    )
