"""Carries the user's files to a cluster's workers, which need not share a disk."""

import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Iterable
from importlib import invalidate_caches
from pathlib import Path
from typing import Any, NamedTuple, Self

from scattermap.blocks import InputError, RunError
from scattermap.flowgraphs import find_block
from scattermap.tools.experiments import sources
from scattermap.tools.experiments.cases import Case
from scattermap.tools.experiments.trial import Outcome, Trial, run_trial

MAX_BYTES = 2**30

# Trials share the process's imports and its BLAS settings, so a worker runs one at a time.
_turn = threading.Lock()
_unpacked: dict[str, tempfile.TemporaryDirectory[str]] = {}


class Parcel(NamedTuple):
    key: str
    own_digest: str
    contents: dict[str, bytes]
    """By full path on the sender's machine."""
    roots: list[str]
    """The folders that the blocks' modules are imported from."""

    @classmethod
    def of(cls, cases: Iterable[Case]) -> Self:
        files, roots = dict[Path, sources.Stamp](), set()
        for case in cases:
            files |= case.files
            own = (sources.block_file(find_block(spec.type)) for spec in case.graph.blocks.values())
            roots |= {str(sources.import_root(file)) for file in own if file}
        size = sum(size for size, _ in files.values())
        if size > MAX_BYTES:
            raise InputError(f"--scheduler: {size:,} bytes of files are past the limit of {MAX_BYTES:,}")
        key = hashlib.sha256(repr([(path, sources.digest(path, files[path])) for path in files]).encode())
        contents = {str(path): path.read_bytes() for path in files}
        return cls(key.hexdigest(), sources.own_digest(), contents, sorted(roots))


def run_with_parcel(parcel: Parcel, trials: list[Trial]) -> Outcome:
    """Runs on a worker."""
    if parcel.own_digest != sources.own_digest():
        raise RunError("a worker has another version of Scattermap, and could give other results")
    ((case, seed),) = trials
    with _turn:
        folder, graph = _unpack(parcel), case.graph.copy()

        def moved(value: Any) -> Any:
            if isinstance(value, list):
                return [moved(each) for each in value]
            return str(_within(folder, value)) if str(value) in parcel.contents else value

        graph.system = {key: moved(value) for key, value in graph.system.items()}
        for spec in graph.blocks.values():
            file, colon, name = str(spec.type).rpartition(":")
            spec.type = moved(file) + colon + name
            spec.params = {key: moved(value) for key, value in spec.params.items()}
        return run_trial(Trial(case._replace(graph=graph, files={}), seed))


def _within(folder: Path, path: str) -> Path:
    return folder / os.path.normpath(path).lstrip(os.sep)


def _unpack(parcel: Parcel) -> Path:
    if parcel.key not in _unpacked:
        while _unpacked:
            _discard(_unpacked.popitem()[1])
        made = _unpacked[parcel.key] = tempfile.TemporaryDirectory(prefix="scattermap-")
        folder = Path(made.name).resolve()
        for path, data in parcel.contents.items():
            _within(folder, path).parent.mkdir(parents=True, exist_ok=True)
            _within(folder, path).write_bytes(data)
        sys.path[:0] = [str(_within(folder, root)) for root in parcel.roots]
        invalidate_caches()
    return Path(_unpacked[parcel.key].name).resolve()


def _discard(made: tempfile.TemporaryDirectory[str]) -> None:
    """A worker outlives an experiment, and must not keep an older copy of the user's modules."""
    folder = str(Path(made.name).resolve())
    sys.path[:] = [each for each in sys.path if not each.startswith(folder)]
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(folder):
            del sys.modules[name]
    made.cleanup()
