"""A result's keys in a file: .npz, .mat, or .csv for the table of paths alone."""

import csv
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scattermap.blocks import InputError
from scattermap.blocks.core.files.atomic import replacing
from scattermap.flowgraphs.acquisition.palette import decibels

# Version 2 adds keys to version 1, and changes none.
FORMAT_VERSION = 2
TABLE_VERSION = 1
# MATLAB's limit for one variable of a version 5 file.
MAX_MAT_BYTES = 2**31 - 1

# MATLAB stores a vector as a matrix, so these are flattened again. Every key in _SCALARS is one number.
_VECTORS = ("angles_deg", "elevations_deg", "groups", "beam_group", "path_", "user_")
_SCALARS = ("format_version", "noise_power", "first_delay", "explained")


def write(path: Path, keys: Mapping[str, Any]) -> None:
    writer = {".mat": _write_mat, ".csv": _write_csv}.get(path.suffix.lower(), _write_npz)
    try:
        with replacing(path) as scratch:
            writer(scratch, keys)
    except _Unfit as cause:
        raise InputError(f"{path}: {cause}; write a .npz file") from None


def read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            is_mat = file.read(6) == b"MATLAB"
        keys = _read_mat(path) if is_mat else _read_npz(path)
        version = int(keys.pop("format_version"))
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        cause = "a .csv file holds the table of paths alone" if path.suffix.lower() == ".csv" else error
        raise InputError(f"{path}: not a readable result: {cause}") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: format version {version} is unknown; this release reads up to {FORMAT_VERSION}"
        )
    return keys


class _Unfit(Exception):
    """The result cannot be written in this format."""


def _write_npz(path: Path, keys: Mapping[str, Any]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, value in {"format_version": FORMAT_VERSION, **keys}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                if hasattr(value, "write_npy"):
                    value.write_npy(file)
                else:
                    np.lib.format.write_array(file, np.asarray(value), allow_pickle=False)


def _read_npz(path: Path) -> dict[str, Any]:
    with np.load(path) as file:
        return {name: file[name][()] for name in file}


def _write_mat(path: Path, keys: Mapping[str, Any]) -> None:
    from scipy.io import savemat

    for name, value in keys.items():
        if getattr(value, "nbytes", 0) > MAX_MAT_BYTES:
            raise _Unfit(f"'{name}' is past the 2 GiB that a MAT file holds")
    arrays = {name: np.asarray(value) for name, value in keys.items()}
    # A cell array keeps each text at its own length.
    arrays["warnings"] = arrays["warnings"].astype(object)
    with path.open("wb") as file:
        savemat(file, {"format_version": FORMAT_VERSION, **arrays}, oned_as="column")


def _read_mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        keys = {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
    except (MatReadError, NotImplementedError) as error:
        raise ValueError(error) from None
    for name, value in keys.items():
        if name in _SCALARS:
            keys[name] = value.item()
        elif name.startswith(_VECTORS):
            keys[name] = value.ravel()
    texts = [str(cell.item()) for cell in keys["warnings"].ravel()]
    return keys | {"mask": keys["mask"].astype(bool), "warnings": np.array(texts, str)}


def _write_csv(path: Path, keys: Mapping[str, Any]) -> None:
    if "path_user" not in keys:
        raise _Unfit("the result has no table of paths")
    table = {name.removeprefix("path_"): each for name, each in keys.items() if name.startswith("path_")}
    table["snr_db"] = decibels(table["power"] / (keys["noise_power"] or 1))
    # The doubts go with every row, so that no copy of a row loses them. No spreadsheet runs this text.
    doubts = " ".join(f"Warning: {text}" for text in keys["warnings"])
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*table, "warnings", "format_version"])
        writer.writerows([*row, doubts, TABLE_VERSION] for row in zip(*table.values(), strict=True))
