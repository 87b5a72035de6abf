"""The files that a trial's result depends on."""

import ast
import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import TypeAlias

from scattermap import blocks
from scattermap.blocks import InputError, Settings
from scattermap.flowgraphs.engine.graph.plan import Plan

Stamp: TypeAlias = tuple[int, int]
"""A file's size and time of change."""

_OWN = Path(blocks.__file__).parent
_INSTALLED = (_OWN, *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")))


def stamps(paths: Iterable[Path]) -> dict[Path, Stamp]:
    try:
        return {path: (status.st_size, status.st_mtime_ns) for path in paths for status in [path.stat()]}
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None


@cache
def digest(path: Path, stamp: Stamp) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


@cache
def own_digest() -> str:
    """Changes with any shipped block or scenario."""
    paths = sorted(path for suffix in ("py", "toml") for path in _OWN.rglob(f"*.{suffix}"))
    return hashlib.sha256(b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in paths)).hexdigest()


def files_of(plan: Plan) -> list[Path]:
    """The files of the user's blocks, the modules beside them that they import, and the files in settings."""
    found = dict.fromkeys(_named_files(plan.system))
    for block in plan.blocks.values():
        found |= dict.fromkeys(_named_files(block.params))
        if file := block_file(type(block)):
            _gather(file, import_root(file), found)
    return list(found)


def block_file(kind: type) -> Path | None:
    """None for a block that is shipped or installed."""
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    path = Path(file).absolute() if file else None
    return None if path is None or any(map(path.is_relative_to, _INSTALLED)) else path


def import_root(file: Path) -> Path:
    """The folder from which the file's module, or its outermost package, is imported."""
    return next((folder for folder in file.parents if not (folder / "__init__.py").exists()), file.parent)


def _named_files(settings: Settings) -> Iterator[Path]:
    for name, field in type(settings).model_fields.items():
        if isinstance(field.json_schema_extra, dict) and field.json_schema_extra.get("path"):
            value = getattr(settings, name)
            for each in value if isinstance(value, list) else [value]:
                if isinstance(each, str | Path) and os.path.isfile(each):
                    yield Path(each).absolute()


def _gather(file: Path, root: Path, found: dict[Path, None]) -> None:
    if file in found:
        return
    found[file] = None
    names = _imported(file) | ({file.relative_to(root).parts[0]} if file.parent != root else set())
    for folder in {root, file.parent}:
        for name in sorted(names):
            is_package = (folder / name / "__init__.py").is_file()
            for path in sorted((folder / name).rglob("*.py")) if is_package else [folder / f"{name}.py"]:
                if path.is_file():
                    _gather(path, root, found)


def _imported(file: Path) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
    except (SyntaxError, ValueError, OSError):
        return set()
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    return {name.partition(".")[0] for name in names}
