"""The manual's reference page, made from the declarations."""

import inspect
import json
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

from scattermap import blocks
from scattermap.tools import declarations

_HEAD = """\
# Reference

Every setting, block and frame, as its code declares it. `scattermap blocks NAME` prints one block's entry.
This page is generated, with `scattermap blocks --markdown > docs/reference.md`.
"""


def page() -> str:
    return "\n".join(_lines())


def _lines() -> Iterator[str]:
    from scattermap.flowgraphs import available_blocks

    yield _HEAD
    yield "## System\n"
    yield "The sizes that all blocks share. Set them in `[system]`, or as `--set system.KEY=VALUE`.\n"
    yield from _settings(declarations.of_settings(blocks.System))
    homes = {name: (kind, kind.__module__.split(".")) for name, kind in available_blocks().items()}
    shipped = [(home[2], name, kind) for name, (kind, home) in homes.items() if home[0] == "scattermap"]
    for stage, members in groupby(shipped, key=lambda each: each[0]):
        yield f"## {stage.capitalize()}\n"
        for _, name, kind in members:
            entry = declarations.of_block(kind)
            yield f"### {name}\n\n{entry['description']}\n"
            for side in ("inputs", "outputs"):
                ports = ", ".join(f"`{port}` ({frame})" for port, frame in entry[side].items())
                yield f"- {side.capitalize()}: {ports or 'none'}"
            yield "- It is informed: it may read the emulator's truth.\n" if entry["informed"] else ""
            yield from _settings(entry["parameters"])
    yield "## Frames\n\nEvery frame also has `sweep` and `sample_index`, which together are its `stamp`.\n"
    for name in blocks.__all__:
        kind = getattr(blocks, name)
        if isinstance(kind, type) and issubclass(kind, blocks.Frame) and kind is not blocks.Frame:
            yield f"### {name} frame\n\n{inspect.getdoc(kind)}\n"
            rows = declarations.of_frame(kind).items()
            cells = [(f"`{field}`", f"`{form}`", text) for field, (form, text) in rows]
            yield from _table(("field", "type", "meaning"), cells)


def _settings(settings: dict[str, dict[str, Any]]) -> Iterator[str]:
    def default(each: dict[str, Any]) -> str:
        if each["required"] or each["default"] is None:
            return "required" if each["required"] else "unset"
        return f"`{json.dumps(each['default'], default=str)}`"

    rows = [
        (f"`{name}`", default(each), each["unit"], each["range"], each["description"])
        for name, each in settings.items()
    ]
    if rows:
        yield from _table(("setting", "default", "unit", "range", "meaning"), rows)


def _table(headings: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> Iterator[str]:
    for row in (headings, ("---",) * len(headings), *rows):
        yield "| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |"
    yield ""
