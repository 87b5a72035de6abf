"""An array that grows on disk."""

import shutil
import tempfile
from contextlib import ExitStack
from typing import IO

import numpy as np


class Spool:
    """Complex64 rows, of which there may be any number. NumPy reads it as an array."""

    def __init__(self, files: ExitStack) -> None:
        self._file = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self.shape: tuple[int, ...] = (0,)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        self._file.seek(0)
        return np.fromfile(self._file, "<c8").reshape(self.shape)

    @property
    def nbytes(self) -> int:
        return 8 * int(np.prod(self.shape))

    def clear(self) -> None:
        self._file.seek(0)
        self._file.truncate()
        self.shape = (0,)

    def add(self, rows: np.ndarray) -> None:
        self._file.write(rows.astype("<c8", copy=False).data)
        self.shape = (len(self) + len(rows), *rows.shape[1:])

    def write_npy(self, file: IO[bytes]) -> None:
        header = {"descr": "<c8", "fortran_order": False, "shape": self.shape}
        np.lib.format.write_array_header_1_0(file, header)
        self._file.seek(0)
        shutil.copyfileobj(self._file, file)
