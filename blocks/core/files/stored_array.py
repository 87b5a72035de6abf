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

    def whole(self) -> np.ndarray:
        return self.slab(0, 0, self.shape[0] if self.shape else 1)

    def __str__(self) -> str:
        return f"{self.dtype.name} {self.shape}"


def along(axis: int, start: int, stop: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop))


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    values = real.astype(np.result_type(real, np.complex64))
    values.imag = imaginary
    return values
