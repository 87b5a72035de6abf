"""The numeric variables of a MATLAB file, with their axes in the order that MATLAB shows.

What structs and cells hold is named as in MATLAB: `capture.rx`, `runs(2).rx`, `rx{3}`. A cell array whose
elements all have one shape is also one array, under its own name, with the cells along its first axis.

scipy.io.loadmat reads a variable whole, so version 5 files are indexed here and read in slabs.
"""

import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.regions import CHUNK_BYTES, Region, reading
from scattermap.blocks.core.files.stored_array import StoredArray, along, joined, stacked

HDF5_MAGIC = b"\x89HDF"
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT = 1, 2
_MAX_DEPTH = 8
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}


def matlab_arrays(file: Region, files: ExitStack) -> dict[str, StoredArray]:
    if HDF5_MAGIC in (file.read(0, 4), file.read(512, 4)):
        return _version_73(Path(file.name), files)
    order = {b"IM": "<", b"MI": ">"}.get(bytes(file.read(_HEADER_BYTES - 2, 2)))
    if not order:
        raise InputError(f"{file.name}: not a MATLAB file of version 5 to 7.3; save it with -v7 or -v7.3")
    try:
        return dict(_version_5(file, order, files))
    except (struct.error, StopIteration, RuntimeError, KeyError, IndexError, zlib.error):
        raise InputError(f"{file.name}: the MATLAB file is damaged or cut short") from None


def _elements(region: Region, order: str, padding: int = 8) -> Iterator[tuple[int, Region]]:
    position = 0
    while position + 8 <= region.size:
        kind, size = struct.unpack(f"{order}II", region.read(position, 8))
        if kind >> 16:  # Up to four bytes of data share the tag.
            yield kind & 0xFFFF, region.part(position + 4, kind >> 16)
            position += 8
        else:
            yield kind, region.part(position + 8, size)
            position += 8 + size + -size % padding


def _version_5(file: Region, order: str, files: ExitStack) -> Iterator[tuple[str, StoredArray]]:
    for kind, body in _elements(file.part(_HEADER_BYTES), order, padding=1):
        if kind == _COMPRESSED:
            kind, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body.read(0, 4096), 8))
            body = Region.unpacked(file.name, 8 + size, partial(_inflate, body), files).part(8)
        if kind == _MATRIX and body.size:
            yield from _matrix(body, order)


def _inflate(region: Region) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for piece in region.pieces():
        yield inflater.decompress(piece, CHUNK_BYTES)
        while inflater.unconsumed_tail:
            yield inflater.decompress(inflater.unconsumed_tail, CHUNK_BYTES)
    yield inflater.flush()


def _matrix(body: Region, order: str, name: str = "", depth: int = 0) -> Iterator[tuple[str, StoredArray]]:
    if not body.size or depth > _MAX_DEPTH:
        return
    elements = _elements(body, order)
    (flags,) = struct.unpack(f"{order}I", next(elements)[1].read(0, 4))
    if flags & 0xFF not in (_CELL, _STRUCT, *_NUMERIC_CLASSES):
        return
    sizes = next(elements)[1].read(0, 128)
    shape = struct.unpack(f"{order}{len(sizes) // 4}I", sizes)
    name += bytes(next(elements)[1].read(0, 256)).decode("latin-1")
    if flags & 0xFF == _CELL:
        cells = [
            dict(_matrix(cell, order, f"{name}{{{number}}}", depth + 1))
            for number, (_, cell) in enumerate(elements, 1)
        ]
        yield from _of_cells(name, cells)
        return
    if flags & 0xFF == _STRUCT:
        (width,) = struct.unpack(f"{order}I", next(elements)[1].read(0, 4))
        text = bytes(next(elements)[1].read()).decode("latin-1")
        fields = [text[at : at + width].partition("\0")[0] for at in range(0, len(text), width or 1)]
        for number, (_, value) in enumerate(elements if fields else ()):
            which, field = divmod(number, len(fields))
            owner = f"{name}({which + 1})" if prod(shape) > 1 else name
            yield from _matrix(value, order, f"{owner}.{fields[field]}", depth + 1)
        return
    parts = [
        StoredArray.in_region(data, shape[::-1], np.dtype(order + _NUMBER_TYPES[kind])).transposed()
        for kind, data in elements
    ]
    if flags & _COMPLEX_FLAG:
        real, imaginary = parts[0].slab, parts[1].slab
        dtype = np.result_type(parts[0].dtype, np.complex64)
        yield name, StoredArray(shape, dtype, lambda *span: joined(real(*span), imaginary(*span)))
    elif name:
        yield name, parts[0]


def _of_cells(name: str, cells: list[dict[str, StoredArray]]) -> Iterator[tuple[str, StoredArray]]:
    for cell in cells:
        yield from cell.items()
    plain = [cell[key] for number, cell in enumerate(cells, 1) if (key := f"{name}{{{number}}}") in cell]
    if len(plain) == len(cells) > 1 and len({array.shape for array in plain}) == 1:
        yield name, stacked(plain)


def _version_73(path: Path, files: ExitStack) -> dict[str, StoredArray]:
    import h5py

    def walk(name: str, node: Any, depth: int) -> Iterator[tuple[str, StoredArray]]:
        if depth > _MAX_DEPTH:
            return
        if isinstance(node, h5py.Group):
            for key in node:
                # A link to another file is not followed.
                if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                    yield from walk(f"{name}.{key}".lstrip("."), node[key], depth + 1)
        elif not isinstance(node, h5py.Dataset) or not node.shape or "MATLAB_empty" in node.attrs:
            return
        elif h5py.check_ref_dtype(node.dtype):
            references = enumerate(node[()].flat, 1)
            cells = [dict(walk(f"{name}{{{at}}}", node.file[each], depth + 1)) for at, each in references]
            yield from _of_cells(name, cells)
        elif node.attrs.get("MATLAB_class") not in ("char", b"char"):
            paired = node.dtype.names == ("real", "imag")
            if paired or node.dtype.kind in "iufc":
                dtype = np.result_type(node.dtype[0], np.complex64) if paired else node.dtype
                yield name, StoredArray(node.shape, dtype, partial(slab, node)).transposed()

    def slab(node: Any, axis: int, start: int, stop: int) -> np.ndarray:
        with reading(path):
            values = node[along(axis, start, stop)]
        return joined(values["real"], values["imag"]) if values.dtype.names else values

    try:
        with reading(path):
            return dict(walk("", files.enter_context(h5py.File(path, "r")), 0))
    except InputError:
        raise
    except (RuntimeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the MATLAB file is damaged: {error}") from None
