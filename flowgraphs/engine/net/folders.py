"""Each run keeps its sockets in a folder of its own, which only its owner can enter."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from scattermap.blocks import InputError

# A socket's whole path is limited to about 100 bytes.
MAX_BASE_BYTES = 72


def base_folder() -> Path:
    """The same in every terminal of one user, so that `scattermap ctl` finds the runs."""
    temporary = "/tmp" if os.access("/tmp", os.W_OK) else tempfile.gettempdir()
    base = Path(
        os.environ.get("SCATTERMAP_RUNTIME_DIR") or f"{temporary}/scattermap-{os.getuid()}"
    ).absolute()
    advice = "set SCATTERMAP_RUNTIME_DIR to another folder"
    if len(bytes(base)) > MAX_BASE_BYTES:
        raise InputError(f"{base}: too long a path for sockets; {advice}")
    try:
        base.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = base.lstat()
    except OSError as error:
        raise InputError(f"{base}: {error.strerror}; {advice}") from None
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o022:
        raise InputError(f"{base}: must be a folder that is yours and that only you can write; {advice}")
    return base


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
