"""Where compiled kernels are cached, and whether a block's kernels are in that cache.

Importing numba only to learn that its cache is warm would cost every run a second. So each compiled block
leaves a note of the files that its kernels depend on, and is warm for as long as those are unchanged.
"""

import gc
import hashlib
import json
import os
import stat
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

NOTE_VERSION = 1


def temporary_folder() -> str:
    """The same in every terminal, if it can be. A read-only container can often write only /dev/shm."""
    return (
        next((each for each in ("/tmp", "/dev/shm") if os.access(each, os.W_OK)), "") or tempfile.gettempdir()
    )


def is_private(folder: Path) -> bool:
    """Makes `folder` if need be. True if it is this user's, and nobody else can write in it."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    found = folder.lstat()
    return stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022


def provide_cache() -> None:
    """For a user with no home to write in, point numba and Matplotlib to a temporary folder.

    numba refuses to import a cached kernel if it can write neither beside the source nor in the user's cache.
    """
    if _is_writable(_user_cache() / "numba"):
        return
    with suppress(OSError):
        folder = Path(temporary_folder(), f"scattermap-cache-{os.getuid()}")
        # numba runs what it finds in its cache, so a folder that someone else has made will not do.
        os.environ["XDG_CACHE_HOME"] = str(folder) if is_private(folder) else tempfile.mkdtemp()
        os.environ.setdefault("MPLCONFIGDIR", str(_user_cache() / "matplotlib"))


def is_warm(block: str) -> bool:
    try:
        note = json.loads(_note_path(block).read_text())
        unchanged = all(os.stat(source).st_mtime_ns == time for source, time in note["sources"].items())
        return unchanged and all(map(os.path.exists, note["indexes"]))
    except (OSError, ValueError, KeyError):
        return False


def note_warm(blocks: Iterable[str]) -> None:
    """Record that `blocks` need the kernels that this process has compiled or loaded."""
    sources, indexes = set[str](), set[str]()
    if numba := sys.modules.get("numba"):
        sources.add(str(numba.__file__))
        for kernel in gc.get_objects():
            is_kernel = issubclass(type(kernel), numba.core.dispatcher.Dispatcher)
            if is_kernel and kernel.signatures and kernel.stats.cache_path:
                source = Path(kernel.py_func.__code__.co_filename)
                sources.add(str(source))
                indexes.update(map(str, Path(kernel.stats.cache_path).glob(f"{source.stem}.*.nbi")))
    note = {"sources": {each: os.stat(each).st_mtime_ns for each in sources}, "indexes": sorted(indexes)}
    for path in map(_note_path, blocks):
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(note))


def _user_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))


def _is_writable(folder: Path) -> bool:
    if not folder.is_absolute():
        return False
    nearest = next(each for each in (folder, *folder.parents) if os.path.exists(each))
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def _note_path(block: str) -> Path:
    subject = repr([NOTE_VERSION, block, __file__, sys.executable, os.environ.get("NUMBA_CACHE_DIR")])
    return _user_cache() / "scattermap" / f"warm-{hashlib.sha256(subject.encode()).hexdigest()[:16]}.json"
