import json
from collections.abc import Iterator
from textwrap import fill
from typing import Annotated, Any

import typer

from scattermap.blocks import System
from scattermap.tools import declarations, reference
from scattermap.tools.options import AsJson


def command(
    name: Annotated[str | None, typer.Argument(help="One block, or file.py:Class, or `system`.")] = None,
    as_json: AsJson = False,
    markdown: Annotated[bool, typer.Option("--markdown", help="Print the manual's reference page.")] = False,
) -> None:
    """List the blocks with their ports and parameters."""
    from scattermap.flowgraphs import available_blocks, find_block

    if markdown:
        print(reference.page(), end="")
        return
    entries = {}
    if name in (None, "system"):
        entries["system"] = {
            "description": "Sizes that all blocks share.",
            "parameters": declarations.of_settings(System),
        }
    if name != "system":
        kinds = {name: find_block(name)} if name else available_blocks()
        entries |= {each: declarations.of_block(kind) for each, kind in kinds.items()}
    if as_json:
        print(json.dumps(entries, default=str))
    else:
        print("\n\n".join("\n".join(_lines(each, entry, bool(name))) for each, entry in entries.items()))


def _lines(name: str, entry: dict[str, Any], in_full: bool) -> Iterator[str]:
    summary, _, details = entry["description"].partition("\n\n")
    yield f"{name}{' (informed)' if entry.get('informed') else ''}: {summary}"
    if in_full and details:
        yield f"\n{details}\n"
    for side in ("inputs", "outputs"):
        if entry.get(side):
            yield f"  {side}: " + ", ".join(f"{port} ({frame})" for port, frame in entry[side].items())
    for key, each in entry["parameters"].items():
        value = "(unset)" if each["default"] is None else f"= {json.dumps(each['default'], default=str)}"
        setting = f"{key} {'(required)' if each['required'] else value} {each['unit']}".rstrip()
        text = each["description"] + (f" [{each['range']}]" if each["range"] else "")
        yield (
            fill(text or " ", 110, initial_indent=f"    {setting:33} ", subsequent_indent=" " * 38)
            or f"    {setting}"
        )
