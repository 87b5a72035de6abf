"""Experiment files. docs/experiments.md gives the format."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from pydantic import model_validator

from scattermap.blocks import InputError, Settings, param
from scattermap.blocks.core.errors import suggest
from scattermap.blocks.core.files.text import read_toml

VERSION = 1
MAX_EXTENDS = 16
MAX_VARIANTS = 24
MAX_VALUES = 100
MAX_TRIALS = 100_000

PAPER_FOLDER = Path(__file__).parent / "paper"
SHIPPED_FOLDER = Path(__file__).parent / "shipped"


class Swept(Settings):
    key: str = param(..., "The setting that changes along the curve")
    values: list[Any] = param(..., "Its values", min_length=1, max_length=MAX_VALUES)
    label: str = param("", "The name of the axis; the key if unset")
    log: bool = param(False, "Draw the axis on a logarithmic scale")

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        if len({repr(value) for value in self.values}) < len(self.values):
            raise ValueError("values holds a value twice")
        if self.log and not all(is_number(value) and value > 0 for value in self.values):
            raise ValueError("log needs values that are positive numbers")
        return self


class Options(Settings):
    """The keys of a file, but for `extends`."""

    title: str = param("", "The plots' title")
    flowgraph: str = param("live", "The flowgraph that variants start from")
    trials: int = param(20, "Trials at each point, each with its own seed", ge=1, le=MAX_TRIALS)
    seed: int = param(0, "The first trial's seed", ge=0, lt=2**62)
    warmup: int = param(0, "Sweeps that a trial runs before it is scored", ge=0, le=100_000)
    sweeps: int = param(1, "Scored sweeps in a trial", ge=1, le=100_000)
    metrics: list[str] | None = param(None, "The scores to report; all if unset")
    plots: list[str] | None = param(None, "The metrics to plot; all that are reported if unset")
    limits: dict[str, tuple[float, float]] = param({}, "The range of the vertical axis, by metric")
    maps: list[Literal["profile", "sparsity", "users"]] = param([], "Pictures of the first trial")
    files: list[str] = param([], "Other files that the blocks read")
    set: dict[str, Any] = param({}, "Settings for every variant")
    swept: Swept | None = param(None, "The swept setting")
    variants: dict[str, dict[str, Any]] = param({}, "Each variant's settings", max_length=MAX_VARIANTS)


class Setting(NamedTuple):
    key: str
    value: Any
    folder: Path
    """Where a file that it names is looked for."""


class Variant(NamedTuple):
    name: str
    flowgraph: Setting
    remove: list[str]
    settings: list[Setting]


@dataclass(frozen=True)
class Experiment:
    path: Path
    options: Options
    common: list[Setting]
    variants: list[Variant]
    folders: dict[str, Path]
    """The folder of the file that gave each key."""

    @property
    def name(self) -> str:
        return self.path.stem

    @classmethod
    def load(cls, name: str | Path, trials: int | None = None) -> Self:
        """A shipped experiment by its name, or a file."""
        path = _find(name, Path())
        table: dict[str, Any] = {}
        folders: dict[str, Path] = {}
        common: dict[str, Setting] = {}
        for file, document in reversed(_lineage(path)):
            table |= document
            folders |= dict.fromkeys(document, file.parent)
            common |= {each.key: each for each in _flattened(document.get("set", {}), file.parent)}
        options = Options.parse(table | ({} if trials is None else {"trials": trials}))
        default = Setting("flowgraph", options.flowgraph, folders.get("flowgraph", Path()))
        written = options.variants or {Path(options.flowgraph).stem: {}}
        try:
            variants = [_variant(*each, default, folders.get("variants", Path())) for each in written.items()]
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return cls(path, options, list(common.values()), variants, folders)


def is_number(value: Any) -> bool:
    return type(value) in (int, float)


def shipped_experiments() -> dict[str, Path]:
    return {
        path.stem: path for folder in (SHIPPED_FOLDER, PAPER_FOLDER) for path in sorted(folder.glob("*.toml"))
    }


def _find(name: str | Path, beside: Path) -> Path:
    shipped = shipped_experiments()
    if isinstance(name, str) and name in shipped:
        return shipped[name]
    path = beside / os.path.expanduser(name)
    if not os.path.exists(path):
        raise InputError(
            f"{name}: neither a file nor a shipped experiment; {suggest(Path(name).stem, shipped)}"
        )
    return path


def _lineage(path: Path) -> list[tuple[Path, dict[str, Any]]]:
    """The file, then those that it extends, each checked by itself."""
    lineage = []
    while True:
        document = read_toml(path, VERSION)
        base = document.pop("extends", None)
        lineage.append((path, document))
        try:
            Options.parse(document)
            if base is None:
                return lineage
            if len(lineage) > MAX_EXTENDS:
                raise InputError(f"extends: goes in a circle, or more than {MAX_EXTENDS} deep")
            path = _find(str(base), path.parent)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def _variant(name: str, table: dict[str, Any], default: Setting, folder: Path) -> Variant:
    settings = dict(table)
    flowgraph, remove = settings.pop("flowgraph", None), settings.pop("remove", [])
    if not name.strip() or len(name) > 80:
        raise InputError(f"variants: a name has 1 to 80 characters (got {name!r:.90})")
    if not isinstance(flowgraph, str | None):
        raise InputError(f"variants.{name}.flowgraph: should be a file or a shipped name")
    if not isinstance(remove, list):
        raise InputError(f"variants.{name}.remove: should be a list of blocks")
    start = default if flowgraph is None else Setting("flowgraph", flowgraph, folder)
    return Variant(name, start, [str(each) for each in remove], list(_flattened(settings, folder)))


def _flattened(table: dict[str, Any], folder: Path, prefix: str = "") -> Iterator[Setting]:
    """TOML reads `source.snr_db = 10` as a table within a table."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, folder, f"{prefix}{key}.")
        else:
            yield Setting(prefix + key, value, folder)
