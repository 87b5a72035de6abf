"""Reads channels from NumPy's .npy and .npz files."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from scattermap.blocks.errors import InputError

MAX_BYTES = 2**30
_SIONNA = ("a", "tau", "bandwidth", "l_min", "l_max")


def read_channel_arrays(path: Path) -> dict[str, np.ndarray]:
    """Sionna's `a` and `tau` with their sampling, or else a tap tensor as `h`."""
    try:
        if _unpacked_size(path) > MAX_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_BYTES:,} bytes")
        # Mapping a .npy file checks its header against its size before anything is allocated.
        loaded = np.load(path, mmap_mode="r")
        if isinstance(loaded, np.ndarray):
            arrays = {"h": np.asarray(loaded)}
        else:
            with loaded:
                arrays = _pick(path, loaded)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path}: cut short, or not a NumPy file of numbers") from None
    for name, values in arrays.items():
        if (
            not isinstance(values, np.ndarray)
            or not np.issubdtype(values.dtype, np.number)
            or not values.size
        ):
            raise InputError(f"{path}: '{name}' holds no numbers")
    return arrays


def _unpacked_size(path: Path) -> int:
    if not zipfile.is_zipfile(path):
        return path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def _pick(path: Path, archive: np.lib.npyio.NpzFile) -> dict[str, np.ndarray]:
    if "a" in archive and "tau" in archive:
        return {name: archive[name] for name in _SIONNA if name in archive}
    fitting = ["h"] if "h" in archive else [name for name in archive if np.ndim(archive[name]) in (3, 4)]
    if len(fitting) != 1:
        raise InputError(
            f"{path}: holds {', '.join(archive) or 'nothing'}; a channel is Sionna's 'a' and 'tau', "
            "or one tensor 'h' of (blocks, users, taps, antennas)"
        )
    return {"h": archive[fitting[0]]}
