"""An array in a file, of which one slab at a time is read."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.regions import Region


@dataclass(frozen=True)
class StoredArray:
    shape: tuple[int, ...]
    dtype: np.dtype
    slab: Callable[[int, int, int], np.ndarray]
    """slab(axis, start, stop) is that range of one axis, with all of the others."""

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        return cls(values.shape, values.dtype, lambda axis, *span: values[along(axis, *span)])

    @classmethod
    def in_region(cls, region: Region, shape: tuple[int, ...], dtype: np.dtype) -> Self:
        """An array whose last axis is the fastest."""
        if region.size < prod(shape) * dtype.itemsize:
            raise InputError(f"{region.name}: the file is cut short: it does not hold all of shape {shape}")

        def slab(axis: int, start: int, stop: int) -> np.ndarray:
            step = prod(shape[axis + 1 :]) * dtype.itemsize
            if not shape or stop - start == shape[axis]:
                return np.frombuffer(region.read(0, prod(shape) * dtype.itemsize), dtype).reshape(shape)
            rows = np.empty((prod(shape[:axis]), (stop - start) * step), np.uint8)
            for number, row in enumerate(rows):
                region.read_into((number * shape[axis] + start) * step, row)
            return rows.view(dtype).reshape(*shape[:axis], stop - start, *shape[axis + 1 :])

        return cls(shape, dtype, slab)

    def transposed(self, order: tuple[int, ...] | None = None) -> "StoredArray":
        if not self.shape:
            return self
        axes = order or tuple(reversed(range(len(self.shape))))
        return StoredArray(
            tuple(self.shape[axis] for axis in axes),
            self.dtype,
            lambda axis, start, stop: self.slab(axes[axis], start, stop).transpose(axes),
        )

    def as_column(self) -> "StoredArray":
        """A vector, with a second axis of length 1."""

        def slab(axis: int, start: int, stop: int) -> np.ndarray:
            return (self.whole() if axis else self.slab(0, start, stop))[:, None]

        return StoredArray((*self.shape, 1), self.dtype, slab)

    def whole(self) -> np.ndarray:
        return self.slab(0, 0, self.shape[0] if self.shape else 1)

    def __str__(self) -> str:
        return f"{self.dtype.name} {self.shape}"


def stacked(arrays: list[StoredArray]) -> StoredArray:
    """Arrays of one shape, along a new first axis. Row and column vectors lose their axis of length 1."""
    shape, dtype = arrays[0].shape, np.result_type(*{array.dtype for array in arrays})
    axes = [axis for axis, size in enumerate(shape) if size > 1 or len(shape) > 2]

    def slab(axis: int, start: int, stop: int) -> np.ndarray:
        parts = (
            [array.slab(axes[axis - 1], start, stop) for array in arrays]
            if axis
            else [array.whole() for array in arrays[start:stop]]
        )
        return np.stack([part.reshape([part.shape[each] for each in axes]) for part in parts], dtype=dtype)

    return StoredArray((len(arrays), *(shape[axis] for axis in axes)), dtype, slab)


def along(axis: int, start: int, stop: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop))


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    values = real.astype(np.result_type(real, np.complex64))
    values.imag = imaginary
    return values
