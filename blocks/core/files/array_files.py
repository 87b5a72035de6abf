"""The arrays in .npy, .npz and .mat files."""

import io
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from tokenize import TokenError

from numpy.lib import format as npy

from scattermap.blocks.core.errors import InputError, suggest
from scattermap.blocks.core.files.matlab import matlab_arrays
from scattermap.blocks.core.files.regions import Region, zip_members
from scattermap.blocks.core.files.stored_array import StoredArray

SUFFIXES = (".npy", ".npz", ".mat")
_MAX_NPY_HEADER = 2**14


def stored_arrays(path: Path, files: ExitStack) -> dict[str, StoredArray]:
    """Each array by its name. The one array of a .npy file is named ""."""
    file = Region.of_file(path, files)
    if not file.size:
        raise InputError(f"{path}: the file is empty")
    if path.suffix.lower() == ".mat":
        return matlab_arrays(file, files)
    if file.read(0, 2) != b"PK":
        return {"": _npy(file)}
    members = zip_members(path, files)
    return {name.removesuffix(".npy"): _npy(members[name]) for name in members if name.endswith(".npy")}


def _npy(file: Region) -> StoredArray:
    head = io.BytesIO(file.read(0, _MAX_NPY_HEADER))
    try:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
        )
        shape, fortran, dtype = read_header(head)
    except (ValueError, TokenError, SyntaxError, TypeError):
        raise InputError(f"{file.name}: not a NumPy file, or its header is damaged") from None
    if min(shape, default=0) < 0:
        raise InputError(f"{file.name}: its header is damaged: the shape is {shape}")
    if dtype.hasobject:
        # These are pickles, which are never loaded. No caller finds their type fitting.
        return StoredArray(shape, dtype, NotImplemented)
    array = StoredArray.in_region(file.part(head.tell()), shape[::-1] if fortran else shape, dtype)
    return array.transposed() if fortran else array


def choose(
    arrays: dict[str, StoredArray],
    tests: list[Callable[[str, StoredArray], bool]],
    where: str,
    wanted: str,
    variable: str = "",
    remedy: str = "",
) -> StoredArray:
    """The array named `variable`, or the only one, or the one that passes the first test that any pass.

    A variable goes before what lies in a struct or cell. `wanted` describes a fitting array, and `remedy`
    says how to choose among several.
    """
    if variable:
        if variable not in arrays:
            raise InputError(
                f"{where}: has no variable '{variable}'; {suggest(variable, filter(None, arrays))}"
            )
        return arrays[variable]
    if len(arrays) == 1:
        return next(iter(arrays.values()))
    for test in tests:
        fitting = {name: array for name, array in arrays.items() if test(name, array)}
        outermost = min(map(_depth, fitting), default=0)
        fitting = {name: array for name, array in fitting.items() if _depth(name) == outermost}
        if len(fitting) > 1:
            raise InputError(f"{where}: several arrays fit: {_listed(fitting)}; {remedy}")
        if fitting:
            return next(iter(fitting.values()))
    raise InputError(f"{where}: holds no {wanted}; it has {_listed(arrays) or 'no numeric arrays'}")


def _depth(name: str) -> int:
    """How deep a variable lies in MATLAB's structs and cells."""
    return name.count(".") + name.count("{")


def _listed(arrays: dict[str, StoredArray]) -> str:
    return ", ".join(f"{name!r} ({array})" for name, array in list(arrays.items())[:8])
