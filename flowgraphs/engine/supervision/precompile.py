"""Fills numba's cache once before the workers start, in a process of its own.

Importing numba only to learn that its cache is warm would cost every run a second. So each warmed block
leaves a note of the files that its kernels depend on, and is warm for as long as those are unchanged.
"""

import gc
import hashlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from scattermap.blocks import Block, InputError, System
from scattermap.blocks.core.files.atomic import replacing
from scattermap.flowgraphs.engine.runtime.job import Role
from scattermap.flowgraphs.engine.supervision.spawning import settle_in, spawn

VERSION = 1
_POLL_S = 0.05


def has_kernels(block: Block) -> bool:
    return type(block).warm_up is not Block.warm_up


def warm_cache(system: object, roles: Iterable[Role], folder: Path, give_up: Callable[[], bool]) -> None:
    """Returns when the cache is filled, or once `give_up()`. Errors are left for the workers to find."""
    cold = [role for role in roles if not _is_warm(role.type)]
    if not cold:
        return
    with spawn(
        "scattermap.flowgraphs.engine.supervision.precompile", folder / "warm", [system, cold], "warm-up"
    ) as child:
        try:
            while child.poll() is None and not give_up():
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_POLL_S)
        finally:
            child.kill()


def _note_path(reference: str) -> Path:
    subject = repr([VERSION, reference, __file__, sys.executable, os.environ.get("NUMBA_CACHE_DIR")])
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return cache / "scattermap" / f"warm-{hashlib.sha256(subject.encode()).hexdigest()[:16]}.json"


def _is_warm(reference: str) -> bool:
    try:
        note = json.loads(_note_path(reference).read_text())
        unchanged = all(os.stat(source).st_mtime_ns == time for source, time in note["sources"].items())
        return unchanged and all(map(os.path.exists, note["indexes"]))
    except (OSError, ValueError, KeyError):
        return False


def _kernel_files() -> dict[str, object]:
    """The sources and cache indexes of every kernel that this process has compiled or loaded."""
    sources, indexes = set(), set[str]()
    if numba := sys.modules.get("numba"):
        sources.add(numba.__file__)
        for kernel in gc.get_objects():
            is_kernel = issubclass(type(kernel), numba.core.dispatcher.Dispatcher)
            if is_kernel and kernel.signatures and kernel.stats.cache_path:
                source = Path(kernel.py_func.__code__.co_filename)
                sources.add(str(source))
                indexes.update(map(str, Path(kernel.stats.cache_path).glob(f"{source.stem}.*.nbi")))
    return {"sources": {each: os.stat(str(each)).st_mtime_ns for each in sources}, "indexes": sorted(indexes)}


def _main() -> None:
    system, roles = settle_in()
    warmed = []
    for role in map(Role._make, roles):
        with suppress(Exception):
            role.build(System.parse(system)).warm_up()
            warmed.append(role.type)
    note = json.dumps(_kernel_files())
    for reference in warmed:
        with suppress(InputError), replacing(_note_path(reference)) as scratch:
            scratch.write_text(note)


if __name__ == "__main__":
    _main()
