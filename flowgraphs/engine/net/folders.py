"""Each run keeps its sockets in a folder of its own, which only its owner can enter."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from scattermap.blocks import InputError
from scattermap.blocks.dsp.kernel_cache import is_private, temporary_folder

# A socket's whole path is limited to about 100 bytes.
MAX_BASE_BYTES = 72


def base_folder() -> Path:
    """The same in every terminal of one user, so that `scattermap ctl` finds the runs."""
    given = os.environ.get("SCATTERMAP_RUNTIME_DIR")
    base = Path(given or f"{temporary_folder()}/scattermap-{os.getuid()}").absolute()
    try:
        if len(bytes(base)) > MAX_BASE_BYTES:
            cause: str | None = "too long a path for sockets"
        elif is_private(base):
            return base
        else:
            cause = "must be a folder that is yours and that only you can write"
    except OSError as error:
        cause = error.strerror
    raise InputError(f"{base}: {cause}; set SCATTERMAP_RUNTIME_DIR to another folder")


def run_folders() -> dict[Path, int]:
    """The folders of this user's running chains, with their supervisors' process ids."""
    owners = {folder: folder.name.split("-")[1] for folder in sorted(base_folder().glob("run-*-*"))}
    return {folder: int(pid) for folder, pid in owners.items() if pid.isdecimal()}


@contextmanager
def run_folder() -> Iterator[Path]:
    """Also clears away the folders of runs that were killed."""
    for stale, pid in run_folders().items():
        if not psutil.pid_exists(pid):
            shutil.rmtree(stale, ignore_errors=True)
    folder = Path(tempfile.mkdtemp(prefix=f"run-{os.getpid()}-", dir=base_folder()))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
