"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from scattermap.blocks.core.errors import InputError


def writable_folder(folder: Path) -> Path:
    """Make `folder` if need be, so that a bad destination is refused before the work starts."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise InputError(f"{folder}: is a file, not a folder") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot make the folder: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: the folder is not writable")
    return folder


def check_replaceable(path: Path) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path}: is {'a folder' if path.is_dir() else 'a pipe or device'}, not a file")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch name with the same suffix, which becomes `path` if the body succeeds."""
    check_replaceable(path)
    scratch = writable_folder(path.parent) / f".{path.stem}.{os.getpid()}{path.suffix}"
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror or error}") from None
    finally:
        scratch.unlink(missing_ok=True)
