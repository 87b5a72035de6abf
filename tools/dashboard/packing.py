"""Arrays as short text."""

from base64 import b64encode

import numpy as np


def packed(values: np.ndarray, dtype: str) -> str:
    """Base64 of `values` as `dtype`, in C order."""
    return b64encode(values.astype(dtype).tobytes()).decode()


def packed_levels(values: np.ndarray, low: float, high: float) -> str:
    """One byte for each value: 0 at `low`, below it or for NaN, and 255 at `high` or above."""
    scaled = (values - low) * (255 / (high - low)) + 0.5
    return packed(np.fmin(np.fmax(scaled, 0), 255), "u1")
