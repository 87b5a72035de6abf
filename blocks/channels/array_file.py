"""Reads channels from .npy, .npz and .mat files."""

from contextlib import ExitStack
from math import prod
from pathlib import Path

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.array_description import POSITION_NAMES, named_arrays, read_array
from scattermap.blocks.core.files.array_files import SUFFIXES, choose, stored_arrays
from scattermap.blocks.core.files.stored_array import StoredArray
from scattermap.blocks.dsp.array.geometry import Array, Element

MAX_VALUES = 2**27
_SIONNA = ("a", "a_real", "a_imag", "tau", "bandwidth", "bandwidth_hz", "l_min", "l_max")


def read_channel_arrays(path: Path) -> dict[str, np.ndarray]:
    """Sionna's `a` and `tau` with their sampling, or else a tap tensor as `h`."""
    with ExitStack() as files:
        arrays = stored_arrays(path, files)
        if "tau" in arrays and ("a" in arrays or arrays.keys() >= {"a_real", "a_imag"}):
            return {name: _whole(path, arrays[name]) for name in _SIONNA if name in arrays}
        tensor = choose(
            arrays,
            [lambda name, each: name == "h", lambda name, each: len(each.shape) in (3, 4)],
            str(path),
            "tap tensor, nor Sionna's 'a' and 'tau'",
            remedy="name the right one 'h'",
        )
        return {"h": _whole(path, tensor)}


def array_of(path: Path, element: Element = "isotropic") -> Array | None:
    """The array that a channel file was made for, if it says."""
    if path.suffix.lower() not in SUFFIXES or not named_arrays(path, POSITION_NAMES):
        return None
    return read_array(str(path), element=element)


def _whole(path: Path, array: StoredArray) -> np.ndarray:
    if array.dtype.kind not in "iufc" or 0 in array.shape:
        raise InputError(f"{path}: holds {array} in place of numbers")
    if prod(array.shape) > MAX_VALUES:
        raise InputError(f"{path}: holds {array}, past the limit of {MAX_VALUES:,} values")
    return np.asarray(array.whole())
