"""The base of all frames: an immutable record of scalars, arrays with named axes, and other frames."""

from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, TypedDict, dataclass_transform

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.system import System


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
    milestone: ClassVar[int] = 0
    """Numbers a sweep's results in the order of the chain. A run counts sweeps where the highest is made."""

    sweep: int = 0
    """The sweep that the frame belongs to. Fast bursts carry the number of the sweep before them."""
    sample_index: int = 0
    """The position in the input stream of the first sample behind the frame."""

    def __post_init__(self) -> None:
        sizes = {"pair": 2}
        for name, spec in self.arrays.items():
            given = getattr(self, name)
            if given is None and spec.optional:
                continue
            value = np.asarray(given, spec.dtype, order="C")
            if not value.flags.aligned:
                value = value.copy()
            if value.ndim != len(spec.axes) or any(
                sizes.setdefault(axis, size) != size
                for axis, size in zip(spec.axes, value.shape, strict=True)
            ):
                wanted = ", ".join(f"{axis}={sizes[axis]}" if axis in sizes else axis for axis in spec.axes)
                raise InputError(f"{type(self).__name__}.{name} has shape {value.shape}, not ({wanted})")
            object.__setattr__(self, name, value)

    @property
    def stamp(self) -> Stamp:
        """The sweep and sample index, to pass on: `Profile(**frame.stamp, ...)`."""
        return {"sweep": self.sweep, "sample_index": self.sample_index}

    def check(self, system: System) -> None:
        """Raise InputError if an axis that the system sizes has another size."""
        for name, spec in self.arrays.items():
            value = getattr(self, name)
            for axis, size in zip(spec.axes, () if value is None else value.shape, strict=False):
                if axis in ("antenna", "user", "tap", "angle") and size != getattr(system, f"{axis}s"):
                    raise InputError(
                        f"{type(self).__name__}.{name} has {size} {axis}s, "
                        f"but system.{axis}s is {getattr(system, f'{axis}s')}"
                    )
        for value in vars(self).values():
            if isinstance(value, Frame):
                value.check(system)
