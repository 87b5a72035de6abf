"""Flowgraphs in TOML."""

from pathlib import Path
from typing import Any

from scattermap.blocks import Frame, InputError, System, catalog
from scattermap.blocks.core import setting_values
from scattermap.blocks.core.errors import suggest
from scattermap.blocks.core.files.text import read_toml
from scattermap.flowgraphs.engine.graph.catalog import find_flowgraph
from scattermap.flowgraphs.engine.graph.description import Description
from scattermap.flowgraphs.engine.graph.tables import Edge, RunSettings

VERSION = 1
MAX_EDGES = 1024
MAX_EXTENDS = 16

_KEYS: dict[str, type] = {"extends": str, "remove": list, "edges": list}
_KEYS |= dict.fromkeys(("system", "run", "blocks", "place", "hosts"), dict)
_WORDS: dict[type, str] = {str: "text", list: "a list", dict: "a table"}


def read_into(graph: Description, path: Path) -> None:
    """Apply the file to `graph`, after the files that it extends."""
    lineage: list[tuple[Path, dict[str, Any]]] = []
    while True:
        document = read_toml(path, VERSION)
        lineage.append((path, document))
        try:
            _check_keys(document)
            if "extends" not in document:
                break
            if len(lineage) > MAX_EXTENDS:
                raise InputError(f"extends: goes in a circle, or more than {MAX_EXTENDS} deep")
            path = find_flowgraph(document["extends"], path.parent)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    for path, document in reversed(lineage):
        try:
            _apply(graph, document, path.parent)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def to_toml(graph: Description) -> str:
    import tomli_w

    blocks = {
        name: {"type": catalog.reference_to(spec.type), **spec.params} for name, spec in graph.blocks.items()
    }
    document = {
        "version": VERSION,
        "edges": [edge.written() for edge in graph.edges],
        "system": graph.system,
        "run": graph.run,
        "blocks": blocks,
        "place": graph.place,
        "hosts": graph.hosts,
    }
    return tomli_w.dumps(setting_values.plain({key: each for key, each in document.items() if each}, ""))


def _check_keys(document: dict[str, Any]) -> None:
    for key, value in document.items():
        if key not in _KEYS:
            is_block = isinstance(value, dict) and "type" in value
            hint = f"did you mean [blocks.{key}]?" if is_block else suggest(key, _KEYS)
            raise InputError(f"{key}: unknown key; {hint}")
        if not isinstance(value, _KEYS[key]):
            raise InputError(f"{key}: should be {_WORDS[_KEYS[key]]}")
    for section in ("blocks", "place"):
        for name, table in document.get(section, {}).items():
            if not isinstance(table, dict):
                raise InputError(f"{section}.{name}: should be a table")
    if len(document.get("edges", ())) > MAX_EDGES:
        raise InputError(f"edges: a flowgraph is limited to {MAX_EDGES}")


def _apply(graph: Description, document: dict[str, Any], folder: Path) -> None:
    for item in map(str, document.get("remove", ())):
        if "->" in item:
            edge = Edge.parse(item)
            graph.disconnect(edge.start, edge.end)
        else:
            graph.remove(item)
    for section, declared in (("system", System), ("run", RunSettings)):
        for key, value in document.get(section, {}).items():
            getattr(graph, section)[key] = setting_values.beside(folder, declared, key, value)
    for name, table in document.get("blocks", {}).items():
        _apply_block(graph, name, dict(table), folder)
    for name, table in document.get("place", {}).items():
        for key, value in table.items():
            graph.set(f"place.{name}.{key}", value)
    graph.hosts |= document.get("hosts", {})
    _add_edges(graph, [Edge.parse(written) for written in document.get("edges", ())])


def _apply_block(graph: Description, name: str, table: dict[str, Any], folder: Path) -> None:
    kind = table.pop("type", None)
    if kind is None and name not in graph.blocks:
        hint = f", or an inherited name; {suggest(name, graph.blocks)}" if graph.blocks else ""
        raise InputError(f"blocks.{name}: needs a type{hint}")
    if kind is not None:
        kind = catalog.anchored(str(kind), folder)
        if name in graph.blocks:
            graph.set(f"{name}.type", kind)
        else:
            graph.add(name, kind)
    spec = graph.blocks[name]
    declared = catalog.find_block(spec.type).Params
    spec.params |= {key: setting_values.beside(folder, declared, key, value) for key, value in table.items()}


def _add_edges(graph: Description, edges: list[Edge]) -> None:
    """A new edge displaces the inherited one into the same input, unless that input takes any number."""
    taken = {edge.end for edge in edges if not _takes_anything(graph, edge)}
    kept = [edge for edge in graph.edges if edge.end not in taken and edge not in edges]
    graph.edges = kept + list(dict.fromkeys(edges))


def _takes_anything(graph: Description, edge: Edge) -> bool:
    spec = graph.blocks.get(edge.target)
    return spec is not None and catalog.find_block(spec.type).inputs.get(edge.input) is Frame
