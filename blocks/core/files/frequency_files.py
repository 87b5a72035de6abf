"""The frequencies of channel estimates, from a file."""

from pathlib import Path

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.tables import read_table


def read_frequencies(path: Path) -> list[float]:
    """One row or column of a table. Among several arrays, `frequencies_hz` is taken."""
    table = read_table(path, "frequencies_hz")
    if min(table.shape) != 1 or np.iscomplex(table).any():
        raise InputError(
            f"{path}: should hold one row or column of frequencies, not a table of {table.shape}"
        )
    if not np.isfinite(table).all():
        raise InputError(f"{path}: holds NaN or infinity")
    return [float(each) for each in table.real.ravel()]
