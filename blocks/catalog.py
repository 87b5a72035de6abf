"""Finds blocks by name: shipped ones, those of other packages, and those in a module or a file."""

import importlib
import os
import pkgutil
import sys
import zlib
from functools import cache
from importlib.machinery import PathFinder
from inspect import isabstract
from pathlib import Path
from types import ModuleType
from typing import Any

from scattermap import blocks
from scattermap.blocks import Block, InputError
from scattermap.blocks.core.errors import explain, suggest

ENTRY_POINT_GROUP = "scattermap.blocks"
STAGES = ("sources", "frontend", "scanners", "detectors", "covariances", "beams", "estimators", "sinks")

_loaded_files: dict[Path, tuple[bytes, ModuleType]] = {}


def available_blocks() -> dict[str, type[Block]]:
    """The shipped blocks, and those that installed packages offer through entry points, by name."""
    found = {name: kind for name in _shipped_modules() if (kind := _shipped_block(name))}
    return found | {name: find_block(name) for name in _entry_points() if name not in found}


def find_block(reference: str | type[Block]) -> type[Block]:
    """The class that a shipped name, an entry point, `module:Class` or `file.py:Class` stands for."""
    found = _look_up(reference) if isinstance(reference, str) else reference
    if not (isinstance(found, type) and issubclass(found, Block)):
        raise InputError(f"{reference!r:.100} is not a subclass of Block")
    return found


def reference_to(kind: str | type[Block]) -> str:
    """A name by which another process finds the same class."""
    if isinstance(kind, str):
        return kind
    module = sys.modules.get(kind.__module__)
    file = getattr(module, "__file__", None)
    if not file or not os.path.isfile(file) or getattr(module, kind.__qualname__, None) is not kind:
        raise InputError(
            f"{kind.__name__} is not defined at the top of a file, so it can only run with in_process=True"
        )
    package = kind.__module__.partition(".")[0]
    if package == kind.__module__:
        importable = package != "__main__" and PathFinder.find_spec(package) is not None
    else:
        importable = package == "scattermap" or bool(getattr(sys.modules.get(package), "__file__", None))
    return f"{kind.__module__ if importable else os.path.abspath(file)}:{kind.__qualname__}"


def anchored(reference: str, folder: Path) -> str:
    """`file.py:Class` with the file's full path, if it is in `folder`."""
    file, _, name = reference.rpartition(":")
    path = folder / os.path.expanduser(file)
    return f"{path.absolute()}:{name}" if file.endswith(".py") and os.path.isfile(path) else reference


def _look_up(reference: str) -> Any:
    place, colon, name = reference.rpartition(":")
    if not colon:
        return _named_block(reference)
    try:
        module = _load_file(Path(place).expanduser()) if place.endswith(".py") else _import(place)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{place}: cannot be loaded: {explain(error)}") from error
    if not hasattr(module, name):
        raise InputError(f"{place} has no class '{name}'; {suggest(name, _blocks_in(module))}")
    return getattr(module, name)


def _named_block(name: str) -> Any:
    if name in _shipped_modules() and (kind := _shipped_block(name)):
        return kind
    if name.endswith(".py"):
        raise InputError(f"name the class too, as in {name}:MyBlock")
    offered = _entry_points()
    if name not in offered:
        names = [each for each in _shipped_modules() if _shipped_block(each)]
        raise InputError(f"unknown block '{name}'; {suggest(name, [*names, *offered])}")
    try:
        return offered[name].load()
    except Exception as error:
        raise InputError(f"the entry point '{name}' cannot be loaded: {explain(error)}") from error


@cache
def _shipped_modules() -> dict[str, str]:
    """The module of each name that may be a block, in the order of the chain."""
    return {
        module.name: f"{blocks.__name__}.{stage}.{module.name}"
        for stage in STAGES
        for module in pkgutil.iter_modules([os.path.join(blocks.__path__[0], stage)])
    }


def _shipped_block(name: str) -> type[Block] | None:
    defined = list(_blocks_in(importlib.import_module(_shipped_modules()[name])).values())
    return defined[0] if len(defined) == 1 and not isabstract(defined[0]) else None


def _blocks_in(module: ModuleType) -> dict[str, type[Block]]:
    return {
        name: value
        for name, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Block) and value.__module__ == module.__name__
    }


def _entry_points() -> dict[str, Any]:
    from importlib.metadata import entry_points

    return {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP)}


def _import(name: str) -> ModuleType:
    _search_last(Path.cwd())
    return importlib.import_module(name)


def _search_last(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _load_file(path: Path) -> ModuleType:
    """Runs the file again whenever it has changed, so that an edited block can be swapped in."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    path = path.resolve()
    if path in _loaded_files and _loaded_files[path][0] == source:
        return _loaded_files[path][1]
    # numba's cache finds a module by its name, so the name is the same in every process.
    module = ModuleType(f"scattermap_file_{zlib.crc32(bytes(path)):08x}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    _search_last(path.parent)
    exec(compile(source, path, "exec"), vars(module))
    _loaded_files[path] = source, module
    return module
