"""From whichever SigMF file is named to the recording of the whole array: pairs, collections and archives."""

import posixpath
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from scattermap.blocks.core.errors import InputError, suggest
from scattermap.blocks.core.files.regions import Region, tar_members, zip_members
from scattermap.blocks.io.recordings.alignment import aligned, side_by_side
from scattermap.blocks.io.recordings.sigmf_dataset import Dataset, read_json
from scattermap.blocks.io.recordings.sigmf_spatial import read_geometry
from scattermap.blocks.io.recordings.streams import Stream
from scattermap.blocks.io.sigmf_writer import DATA, META

COLLECTION = ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.bz2", ".sigmf.zip", ".tar", ".tar.gz", ".tgz")
SUFFIXES = (COLLECTION, META, DATA, *ARCHIVES)


class Folder(NamedTuple):
    """A folder on disk, or the inside of an archive."""

    names: list[str]
    open: Callable[[str], Region]


def open_sigmf(
    paths: list[Path], variable: str, by_time: bool, files: ExitStack, notes: list[str]
) -> tuple[Stream, Dataset]:
    """The samples of every channel, and the metadata of the recording that annotates them.

    `paths` is any one SigMF file, or the metadata files of several channels.
    """
    path = paths[0]
    if len(paths) > 1:
        folder = Folder([], lambda name: Region.of_file(Path(name), files))
        members = [(str(each), Dataset(folder.open(str(each)))) for each in paths]
    elif path.name.lower().endswith(ARCHIVES):
        folder = _archive(path, files, notes)
        members = _in_archive(path, folder, variable)
    else:
        nearby = sorted(each.name for each in path.parent.glob(f"*{COLLECTION}"))
        folder = Folder(nearby, lambda name: Region.of_file(path.parent / name, files))
        members = (
            _listed(folder, path.name) if path.suffix == COLLECTION else _with_siblings(path, folder, notes)
        )
    if all(dataset.header.channel_index is not None for _, dataset in members):
        members.sort(key=lambda member: member[1].header.channel_index or 0)
    datasets = [dataset for _, dataset in members]
    streams = [dataset.stream(folder.open(_data_name(name, dataset)), notes) for name, dataset in members]
    moved = aligned(str(path), streams, notes) if by_time else streams
    for dataset, before, after in zip(datasets, streams, moved, strict=True):
        dataset.shift = after.runs[0].first - before.runs[0].first if before.runs else 0
    stream = side_by_side(str(path), moved, notes)
    if stream.runs:
        stream = replace(stream, geometry=read_geometry(datasets, stream, notes))
    return stream, next((dataset for dataset in datasets if dataset.annotations), datasets[0])


def _data_name(meta_name: str, dataset: Dataset) -> str:
    if dataset.header.dataset:
        return _beside(meta_name, PurePosixPath(dataset.header.dataset).name)
    return meta_name.removesuffix(META) + DATA


def _beside(name: str, other: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(name), other))


def _stream_names(folder: Folder, collection: str) -> list[str]:
    file = folder.open(collection)
    try:
        streams = read_json(file)["collection"]["core:streams"]
        names = [each["name"] if isinstance(each, dict) else each[0] for each in streams]
        listed = [_beside(collection, name.removesuffix(META) + META) for name in names]
    except (KeyError, TypeError, IndexError, AttributeError):
        listed = []
    if not listed:
        raise InputError(f"{file.name}: lists no recordings under collection/core:streams")
    return listed


def _listed(folder: Folder, collection: str) -> list[tuple[str, Dataset]]:
    # An archive may keep each recording in a folder of its own.
    moved = {posixpath.basename(name): name for name in folder.names}
    names = [
        name if name in folder.names else moved.get(posixpath.basename(name), name)
        for name in _stream_names(folder, collection)
    ]
    members = [(name, Dataset(folder.open(name))) for name in names]
    geometry = read_json(folder.open(collection))["collection"].get("spatial:element_geometry")
    for _, dataset in members:
        dataset.geometry = dataset.geometry or geometry
    return members


def _with_siblings(path: Path, folder: Folder, notes: list[str]) -> list[tuple[str, Dataset]]:
    """The recording, or the collection of which it is a part."""
    name = path.with_suffix(META).name
    if not path.with_name(name).exists():
        raise InputError(f"{path}: {name} is missing, and with it the sample type and the channel count")
    dataset = Dataset(folder.open(name))
    declared = dataset.header.collection.removesuffix(COLLECTION) + COLLECTION
    if declared in folder.names:
        return _listed(folder, declared)
    for collection in folder.names if dataset.header.channels == 1 else ():
        try:
            is_member = name in _stream_names(folder, collection)
        except InputError as error:
            notes.append(str(error))
            continue
        if is_member:
            return _listed(folder, collection)
    return [(name, dataset)]


def _archive(path: Path, files: ExitStack, notes: list[str]) -> Folder:
    is_zip = path.suffix.lower() == ".zip" and zipfile.is_zipfile(path)
    found = zip_members(path, files) if is_zip else tar_members(path, files, notes)
    # macOS adds a ._NAME beside each file that it archives.
    members = {posixpath.normpath(name): each for name, each in found.items() if "/._" not in f"/{name}"}

    def open_member(name: str) -> Region:
        if name not in members:
            raise InputError(f"{path}: the archive lacks {name}")
        return members[name]

    return Folder(sorted(members), open_member)


def _in_archive(path: Path, folder: Folder, variable: str) -> list[tuple[str, Dataset]]:
    metas = {PurePosixPath(name).stem: name for name in folder.names if name.endswith(META)}
    collections = {PurePosixPath(name).stem: name for name in folder.names if name.endswith(COLLECTION)}
    if variable in collections or (not variable and len(collections) == 1):
        return _listed(folder, collections.get(variable) or next(iter(collections.values())))
    if variable and variable not in metas:
        raise InputError(f"{path}: has no recording '{variable}'; {suggest(variable, metas)}")
    if not metas:
        raise InputError(f"{path}: the archive holds no {META} file; is it cut short?")
    names = [metas[variable]] if variable else [name for name in folder.names if name.endswith(META)]
    members = [(name, Dataset(folder.open(name))) for name in names]
    indices = {dataset.header.channel_index for _, dataset in members} - {None}
    if 1 < len(members) != len(indices):
        raise InputError(
            f"{path}: holds {len(members)} recordings ({', '.join(list(metas)[:8])}), and no one collection "
            "that makes them an array; choose one with --set source.variable=NAME"
        )
    return members
