"""A flowgraph as written: blocks, their settings and the edges between them, and the ways to edit those."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from scattermap.blocks import Block, InputError, Settings, System, catalog
from scattermap.blocks.core import setting_values
from scattermap.blocks.core.errors import suggest
from scattermap.flowgraphs.engine.graph.tables import BlockSpec, Edge, Placement, RunSettings

_TABLES: dict[str, type[Settings]] = {
    "system": System,
    "run": RunSettings,
    "place": Placement,
    "hosts": Settings,
}
_NAME = re.compile(r"[^\W\d][\w-]{0,63}")
MAX_BLOCKS = 256


class Description:
    def __init__(self) -> None:
        self.system: dict[str, Any] = {}
        self.run: dict[str, Any] = {}
        self.blocks: dict[str, BlockSpec] = {}
        self.edges: list[Edge] = []
        self.place: dict[str, dict[str, Any]] = {}
        self.hosts: dict[str, str] = {}
        self.path: Path | None = None

    @property
    def modules(self) -> set[str]:
        """Those that define the blocks."""
        return {catalog.find_block(spec.type).__module__ for spec in self.blocks.values()}

    def copy(self) -> Self:
        other = type(self)()
        other.system, other.run, other.hosts = dict(self.system), dict(self.run), dict(self.hosts)
        other.blocks = {name: BlockSpec(spec.type, dict(spec.params)) for name, spec in self.blocks.items()}
        other.place = {name: dict(table) for name, table in self.place.items()}
        other.edges, other.path = list(self.edges), self.path
        return other

    def add(self, name: str, kind: str | type[Block], /, **params: Any) -> None:
        """Add a block. One of the same name is replaced, and the new one takes over its edges."""
        if not _NAME.fullmatch(name) or name in _TABLES:
            raise InputError(
                f"{name!r:.80} cannot name a block: use letters, digits, _ and -, and none of "
                f"{', '.join(_TABLES)}"
            )
        if name not in self.blocks and len(self.blocks) >= MAX_BLOCKS:
            raise InputError(f"{name}: a flowgraph is limited to {MAX_BLOCKS} blocks")
        if isinstance(kind, str):
            kind = catalog.anchored(kind, Path())
        try:
            catalog.find_block(kind)
        except InputError as error:
            raise InputError(f"{name}.type: {error}") from None
        if name in self.blocks:
            self.edges = [
                replace(edge, loose=True) if name in (edge.source, edge.target) else edge
                for edge in self.edges
            ]
        self.blocks[name] = BlockSpec(kind, params)

    def remove(self, name: str) -> None:
        """Remove a block with its edges."""
        self._spec(name, name)
        del self.blocks[name]
        self.place.pop(name, None)
        self.edges = [edge for edge in self.edges if name not in (edge.source, edge.target)]

    def connect(self, start: str, end: str, **queue: Any) -> None:
        """Wire "block.port" to "block.port". `queue` takes `overflow`, `frames` and `megabytes`."""
        edge = Edge.between(start, end, **queue)
        self.edges = [*(each for each in self.edges if each != edge), edge]

    def disconnect(self, start: str, end: str) -> None:
        edge = Edge.between(start, end)
        if edge not in self.edges:
            raise InputError(f"there is no edge '{edge}'; {suggest(str(edge), map(str, self.edges))}")
        self.edges.remove(edge)

    def set(self, key: str, value: Any) -> None:
        """Set "system.KEY", "run.KEY", "BLOCK.KEY", "BLOCK.type", "place.BLOCK.KEY" or "hosts.NAME"."""
        owner, _, rest = key.partition(".")
        if rest == "type" and owner not in _TABLES:
            self._swap(owner, value)
            return
        table, _, (*parents, last) = self._locate(key)
        for parent in parents:
            inner = table.get(parent)
            table[parent] = dict(inner) if isinstance(inner, dict) else {}
            table = table[parent]
        table[last] = value

    def override(self, settings: Iterable[str] | None) -> None:
        """Apply KEY=VALUE texts. Types change first, so that their order does not matter."""
        pairs = [setting_values.split_override(text) for text in settings or ()]
        for key, text in sorted(pairs, key=lambda pair: not pair[0].endswith(".type")):
            self.set(key, self.read_value(key, text))

    def read_value(self, key: str, text: str) -> Any:
        """The value that `text` stands for as the setting `key`."""
        if key.partition(".")[2] == "type":
            return text.strip("\"'")
        _, declared, path = self._locate(key)
        return setting_values.from_text(text, declared, ".".join(path))

    def value_beside(self, folder: Path, key: str, value: Any) -> Any:
        """`value` for the setting `key`, as a file in `folder` means it: a file name becomes a full path."""
        if key.partition(".")[2] == "type":
            return catalog.anchored(str(value), folder)
        _, declared, path = self._locate(key)
        return setting_values.beside(folder, declared, ".".join(path), value)

    def _swap(self, name: str, kind: str | type[Block]) -> None:
        before = self._spec(name, f"{name}.type")
        if kind != before.type:
            self.add(name, kind)
            old, new = (catalog.find_block(spec.type).Params for spec in (before, self.blocks[name]))
            self.blocks[name].params = setting_values.inherited(before.params, old, new)

    def _spec(self, name: str, key: str, others: Iterable[str] = ()) -> BlockSpec:
        if name not in self.blocks:
            raise InputError(f"{key}: there is no block '{name}'; {suggest(name, [*self.blocks, *others])}")
        return self.blocks[name]

    def _locate(self, key: str) -> tuple[dict[str, Any], type[Settings], list[str]]:
        """The table that holds `key`, the settings that it declares, and the key within it."""
        owner, *path = key.split(".")
        if len(path) < (2 if owner == "place" else 1) or not all(path):
            raise InputError(f"{key}: a key is written like system.users or source.snr_db")
        if owner == "place":
            self._spec(path[0], key)
            return self.place.setdefault(path[0], {}), Placement, path[1:]
        if owner in _TABLES:
            return getattr(self, owner), _TABLES[owner], path
        spec = self._spec(owner, key, _TABLES)
        return spec.params, catalog.find_block(spec.type).Params, path
