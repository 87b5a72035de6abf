"""From the names that a user gives to the files of a recording, in the order of its channels."""

import glob
import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.io.recordings import frame_files, sigmf_files
from scattermap.blocks.io.recordings.gnuradio_files import HEADER_SUFFIX

RAW_SUFFIXES = (".iq", ".raw", ".bin", ".dat", ".data")

_log = logging.getLogger(__name__)


def named_files(given: Sequence[Path]) -> list[Path]:
    """Each recording once: a wildcard also catches the metadata that lies beside its samples."""
    if twice := [path for number, path in enumerate(given) if path in given[:number]]:
        raise InputError(f"{twice[0]}: is named twice")
    matches = [[] if path.exists() else sorted(glob.glob(str(path))) for path in given]
    paths = [Path(each) for path, found in zip(given, matches, strict=True) for each in found or [str(path)]]
    if not paths:
        raise InputError("no recording is named")
    paths = [path.with_suffix("") if path.suffix == HEADER_SUFFIX else path for path in paths]
    paths = list(dict.fromkeys(map(_completed, paths)))
    collections = [path for path in paths if path.suffix == sigmf_files.COLLECTION]
    are_sigmf = all(path.name.endswith(sigmf_files.SUFFIXES[:3]) for path in paths)
    return collections if are_sigmf and len(collections) == 1 else paths


def _completed(path: Path) -> Path:
    """A SigMF recording may be named without its suffix, or by a dataset that has metadata beside it."""
    if path.is_file():
        meta = path.with_suffix(sigmf_files.META)
        return meta if path.suffix.lower() in (*RAW_SUFFIXES, sigmf_files.DATA) and meta.is_file() else path
    for suffix in (*sigmf_files.SUFFIXES[:4], frame_files.SUFFIX):
        if Path(f"{path}{suffix}").is_file():
            return Path(f"{path}{suffix}")
    raise InputError(f"{path}: {'is a folder, not a recording' if path.is_dir() else 'no such file'}")


def natural_order(paths: list[Path], notes: list[str]) -> list[Path]:
    """Names that differ only in their numbers go by those, so ch10 follows ch9. Others stay as given."""
    families: dict[str, list[tuple[list[int], Path]]] = {}
    for path in paths:
        numbers = [int(digits) for digits in re.findall(r"\d+", str(path))]
        families.setdefault(re.sub(r"\d+", "0", str(path)), []).append((numbers, path))
    for family in families.values():
        family.sort()
        varying = [
            column for column in zip(*(numbers for numbers, _ in family), strict=True) if len(set(column)) > 1
        ]
        # Serial numbers may be anything, but channel numbers that skip one mean a missing file.
        if len(varying) == 1 and max(varying[0]) <= 2 * len(family) and len(set(np.diff(varying[0]))) > 1:
            notes.append(f"{family[0][1]}: the files are numbered {list(varying[0])}; is a channel missing?")
    ordered = [path for family in families.values() for _, path in family]
    if paths not in (ordered, sorted(paths, key=str)):
        _log.info("the files are taken in the order of their numbers; channel_order gives any other")
    return ordered
