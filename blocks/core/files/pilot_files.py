"""The users' pilots, from a file."""

from pathlib import Path

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.sample_types import check_peak, checked
from scattermap.blocks.core.files.tables import read_table


def read_pilots(path: Path) -> np.ndarray:
    """(users, chips) from .npy, .npz, .mat or CSV. Among several arrays, `pilots` is taken."""
    return checked_pilots(read_table(path, "pilots"), str(path))


def checked_pilots(chips: np.ndarray, name: str) -> np.ndarray:
    if chips.ndim != 2 or chips.dtype.kind not in "iufc" or not chips.size:
        raise InputError(f"{name}: pilots must be numbers of shape (users, chips), not {chips.shape}")
    checked(chips, name, "the pilot of user")
    check_peak(float(np.abs(chips).max()), name)
    return chips
