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

_OWN = (Path(blocks.__file__).parent, Path(__file__).parent / "angles")
_INSTALLED = (*_OWN, *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")))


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
    paths = sorted(
        path for folder in _OWN for suffix in ("py", "toml") for path in folder.rglob(f"*.{suffix}")
    )
    return hashlib.sha256(b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in paths)).hexdigest()


def files_of(plan: Plan) -> list[Path]:
    """The files of the user's blocks, the modules that they import, and the files in settings."""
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
    return None if path is None or _is_installed(path) else path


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
    # The folders that a block's imports may come from. Any of them may hold folders without __init__.py.
    folders = dict.fromkeys([root, file.parent, Path.cwd(), *(Path(each).absolute() for each in sys.path)])
    places = [each for each in folders if not _is_installed(each)]
    candidates = [
        folder / "__init__.py" for folder in file.parents if folder.is_relative_to(root) and folder != root
    ]
    for level, name in _imported(file):
        parts = name.split(".")
        if level:
            candidates += _module_files(file.parents[min(level, len(file.parents)) - 1], parts)
        elif parts[0] != "scattermap" and parts[0] not in sys.stdlib_module_names:
            candidates += (path for folder in places for path in _module_files(folder, parts))
            # Such as one from a folder that the block put on the path for a moment.
            if loaded := getattr(sys.modules.get(name), "__file__", None):
                candidates.append(Path(loaded).absolute())
    for path in candidates:
        if path.suffix == ".py" and os.path.isfile(path) and not _is_installed(path):
            _gather(path, root, found)


def _module_files(folder: Path, parts: list[str]) -> Iterator[Path]:
    """What importing a dotted name from `folder` could run. A package counts whole."""
    for part in parts:
        yield folder / f"{part}.py"
        folder = folder / part
        if os.path.isfile(folder / "__init__.py"):
            yield from sorted(folder.rglob("*.py"))
            return


def _imported(file: Path) -> list[tuple[int, str]]:
    """The level and the dotted name of each import, also within functions or by `import_module`."""
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
    except (SyntaxError, ValueError, OSError):
        return []
    names: set[tuple[int, str]] = set()
    for node in nodes:
        match node:
            case ast.Import():
                names |= {(0, alias.name) for alias in node.names}
            case ast.ImportFrom(module=module, level=level):
                # What is imported from a module may be a module itself.
                names |= {(level, f"{module}.{each.name}" if module else each.name) for each in node.names}
                names |= {(level, module)} if module else set()
            case ast.Call(args=[ast.Constant(value=str(name)), *_]) if ast.unparse(node.func).endswith(
                ("import_module", "__import__")
            ):
                names.add((0, name.lstrip(".")))
    return sorted(names)


def _is_installed(path: Path) -> bool:
    """An environment may reach other folders of packages than its own."""
    return any(map(path.is_relative_to, _INSTALLED)) or bool(
        {"site-packages", "dist-packages"} & {*path.parts}
    )
