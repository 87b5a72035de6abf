"""Interleaved IQ sample types, by their SigMF names, and the check that samples are plausible."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from scattermap.blocks.core.errors import InputError

# The receiver squares samples in float32, and sums many of them.
LARGEST_SAMPLE = 1e12
SMALLEST_PEAK = 1e-15

ALIASES = {
    "complex64": "cf32",
    "complex128": "cf64",
    "cfile": "cf32",
    "fc32": "cf32",
    "fc64": "cf64",
    "sc16": "ci16",
    "cs16": "ci16",
    "sc8": "ci8",
    "cs8": "ci8",
}
_NAME = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_([lb]e))?")
_WRONG_TYPE = "the sample type or byte order is probably not the one declared"


@dataclass(frozen=True)
class SampleType:
    name: str
    part: np.dtype
    """The type of I and of Q."""

    @classmethod
    def parse(cls, name: str, where: str) -> Self:
        match = _NAME.fullmatch(ALIASES.get(name.lower(), name.lower()))
        if not match:
            raise InputError(
                f"{where}: unknown sample type {name!r:.40}; use cf32, cf64, ci8, ci16, ci32, cu8, cu16 "
                "or cu32, with _be for big-endian"
            )
        if match[1] == "r":
            raise InputError(f"{where}: holds real samples ({name}), but the receiver needs complex IQ")
        order = ">" if match[3] == "be" else "<"
        return cls(name, np.dtype(f"{order}{match[2][0]}{int(match[2][1:]) // 8}"))

    @staticmethod
    def is_name(name: str) -> bool:
        return name.lower() in ALIASES or bool(_NAME.fullmatch(name.lower()))

    @property
    def size(self) -> int:
        return 2 * self.part.itemsize

    def decode(self, data: np.ndarray | memoryview, channels: int) -> np.ndarray:
        """(time, channel) from bytes. Integers are scaled so that full scale is 1."""
        parts = np.frombuffer(data, self.part)
        if self.part.kind == "f":
            return parts.view(f"{self.part.byteorder}c{self.size}").reshape(-1, channels)
        half = 2.0 ** (8 * self.part.itemsize - 1)
        scaled: np.ndarray = parts.astype(np.float32 if self.part.itemsize < 4 else np.float64)
        if self.part.kind == "u":
            # An 8-bit converter idles between its two middle codes. In wider ones half a code is immaterial.
            scaled -= half - 0.5 * (self.part.itemsize == 1)
        scaled *= 1 / half
        return scaled.astype(np.float32, copy=False).view(np.complex64).reshape(-1, channels)


def checked(samples: np.ndarray, where: str, unit: str = "sample", first: int = 0) -> np.ndarray:
    """`samples` as contiguous complex64. The first axis counts `unit`s from `first`, for the message."""
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = np.require(samples, np.complex64, ["C", "A"])
        # One BLAS pass clears nearly every chunk: it is faster than looking for the peak.
        if np.vdot(narrow, narrow).real <= LARGEST_SAMPLE**2:
            return narrow
        sizes = np.abs(samples).reshape(len(samples), -1).max(axis=1)
    if (sizes <= LARGEST_SAMPLE).all():
        return narrow
    row = int(np.argmin(sizes <= LARGEST_SAMPLE))
    place = f"{where}: {unit} {first + row} (from 0)"
    if np.isfinite(sizes[row]):
        raise InputError(
            f"{place} holds an absurd value, {sizes[row]:.1e} (the limit is {LARGEST_SAMPLE:.0e}): "
            f"scale the samples down, or else {_WRONG_TYPE}"
        )
    garbled = (np.isfinite(samples) & (np.abs(samples.real) > LARGEST_SAMPLE)).any()
    raise InputError(f"{place} holds NaN or infinity" + (f"; {_WRONG_TYPE}" if garbled else ""))


def check_peak(peak: float, where: str) -> None:
    """Refuse a signal whose power float32 cannot hold. Exact silence is allowed."""
    if 0 < peak < SMALLEST_PEAK:
        raise InputError(
            f"{where}: the largest value is absurdly small, {peak:.1e} (the limit is {SMALLEST_PEAK:.0e}): "
            f"scale the samples up, or else {_WRONG_TYPE}"
        )
