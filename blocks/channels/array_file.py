"""Reads channels from .npy, .npz and .mat files."""

from contextlib import ExitStack
from math import prod
from pathlib import Path

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.array_files import choose, stored_arrays
from scattermap.blocks.core.files.stored_array import StoredArray

MAX_VALUES = 2**27
_SIONNA = ("a", "tau", "bandwidth", "l_min", "l_max")


def read_channel_arrays(path: Path) -> dict[str, np.ndarray]:
    """Sionna's `a` and `tau` with their sampling, or else a tap tensor as `h`."""
    with ExitStack() as files:
        arrays = stored_arrays(path, files)
        if "a" in arrays and "tau" in arrays:
            return {name: _whole(path, arrays[name]) for name in _SIONNA if name in arrays}
        tensor = choose(
            arrays,
            [lambda name, each: name == "h", lambda name, each: len(each.shape) in (3, 4)],
            str(path),
            "tap tensor, nor Sionna's 'a' and 'tau'",
            remedy="name the right one 'h'",
        )
        return {"h": _whole(path, tensor)}


def _whole(path: Path, array: StoredArray) -> np.ndarray:
    if array.dtype.kind not in "iufc" or 0 in array.shape:
        raise InputError(f"{path}: holds {array} in place of numbers")
    if prod(array.shape) > MAX_VALUES:
        raise InputError(f"{path}: holds {array}, past the limit of {MAX_VALUES:,} values")
    return np.asarray(array.whole())
