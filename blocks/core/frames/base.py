"""The base of all frames: an immutable record of scalars, arrays with named axes, and other frames."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, TypedDict, dataclass_transform

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.system import System

_SYSTEM_AXES = tuple((axis, f"{axis}s") for axis in ("antenna", "user", "tap", "angle"))


class ArraySpec(NamedTuple):
    dtype: np.dtype
    axes: tuple[str, ...]
    optional: bool


class Stamp(TypedDict):
    sweep: int
    sample_index: int


def array(dtype: str, *axes: str, default: Any = MISSING) -> Any:
    """Declare an array field. With `default=None` it may be left out."""
    return field(default=default, metadata={"array": ArraySpec(np.dtype(dtype), axes, default is None)})


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False, field_specifiers=(array,))
class _Record:
    arrays: ClassVar[dict[str, ArraySpec]]

    def __init_subclass__(cls) -> None:
        record: Any = dataclass(frozen=True, kw_only=True, eq=False)(cls)
        cls.arrays = {
            each.name: each.metadata["array"] for each in fields(record) if "array" in each.metadata
        }


class Frame(_Record):
    """A subclass declares fields as a dataclass does. Arrays are made aligned, contiguous and typed."""

    is_truth: ClassVar[bool] = False
    always_read: ClassVar[bool] = False
    """The run itself wants the last such frame, so an output of this type counts as connected."""
    milestone: ClassVar[int] = 0
    """Numbers a sweep's results in the order of the chain. A run counts sweeps where the highest is made."""

    sweep: int = 0
    """The sweep that the frame belongs to. Fast bursts carry the number of the sweep before them."""
    sample_index: int = 0
    """The position in the input stream of the first sample behind the frame."""

    def __post_init__(self) -> None:
        values = vars(self)
        for name, spec in self.arrays.items():
            value = values[name]
            is_ready = type(value) is np.ndarray and value.dtype == spec.dtype and value.flags.carray
            if not is_ready and (value is not None or not spec.optional):
                values[name] = _converted(value, spec.dtype, f"{type(self).__name__}.{name}")
        axis_sizes(self)

    @property
    def stamp(self) -> Stamp:
        """The sweep and sample index, to pass on: `Profile(**frame.stamp, ...)`."""
        return {"sweep": self.sweep, "sample_index": self.sample_index}

    def check(self, system: System) -> None:
        """Raise InputError if the frame does not fit the system. A subclass may add rules of its own.

        The engine calls this on each frame that a block returns, so it has to be quick.
        """
        sizes = axis_sizes(self)
        for axis, setting in _SYSTEM_AXES:
            if axis in sizes and sizes[axis] != getattr(system, setting):
                raise InputError(
                    f"{field_with(self, axis)} has {sizes[axis]} {setting}, "
                    f"but system.{setting} is {getattr(system, setting)}"
                )
        for value in vars(self).values():
            if isinstance(value, Frame):
                value.check(system)


def axis_sizes(frame: Frame) -> Mapping[str, int]:
    """The size of each axis of the frame's own arrays. Raises InputError if two arrays disagree."""
    kind: type = type(frame)
    values = vars(frame)
    return _axis_sizes(kind, *[None if values[name] is None else values[name].shape for name in frame.arrays])


def field_with(frame: Frame, axis: str) -> str:
    """The first array that has `axis`, as in "Profile.power"."""
    name = next(name for name, spec in frame.arrays.items() if axis in spec.axes)
    return f"{type(frame).__name__}.{name}"


@lru_cache(maxsize=1024)
def _axis_sizes(kind: Any, *shapes: tuple[int, ...] | None) -> Mapping[str, int]:
    sizes = {"pair": 2}
    for (name, spec), shape in zip(kind.arrays.items(), shapes, strict=True):
        if shape is not None and (
            len(shape) != len(spec.axes)
            or any(sizes.setdefault(axis, size) != size for axis, size in zip(spec.axes, shape, strict=True))
        ):
            wanted = ", ".join(f"{axis}={sizes[axis]}" if axis in sizes else axis for axis in spec.axes)
            raise InputError(f"{kind.__name__}.{name} has shape {shape}, not ({wanted})")
    return sizes


def _converted(given: Any, dtype: np.dtype, name: str) -> np.ndarray:
    """Refuses the two conversions that NumPy would make by discarding what the values mean."""
    value = np.asarray(given)
    if value.dtype.kind == "c" and dtype.kind != "c":
        # Rounding leaves a power such as w^H R w an imaginary part near 1e-7 of it, in single precision.
        if np.abs(value.imag).max(initial=0) > 1e-3 * np.abs(value.real).max(initial=0):
            raise InputError(f"{name} must be real, but it is complex")
        value = value.real
    if value.dtype.kind == "f" and dtype.kind == "b" and not np.isin(value, (0, 1)).all():
        raise InputError(f"{name} must be true or false, but it holds other numbers")
    value = np.asarray(value, dtype, order="C")
    return value if value.flags.aligned else value.copy()
