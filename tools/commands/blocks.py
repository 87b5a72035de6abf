import inspect
import json
from collections.abc import Iterator
from textwrap import fill
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

from scattermap.blocks import Block, Settings, System
from scattermap.tools.options import AsJson

_LIMITS = {"ge": ">=", "gt": ">", "le": "<=", "lt": "<"}


def command(
    name: Annotated[str | None, typer.Argument(help="One block, or file.py:Class, or `system`.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the blocks with their ports and parameters."""
    from scattermap.flowgraphs import available_blocks, find_block

    entries = {}
    if name in (None, "system"):
        entries["system"] = {"description": "Sizes that all blocks share.", "parameters": _parameters(System)}
    if name != "system":
        kinds = {name: find_block(name)} if name else available_blocks()
        entries |= {each: _entry(kind) for each, kind in kinds.items()}
    if as_json:
        print(json.dumps(entries, default=str))
    else:
        print("\n\n".join("\n".join(_lines(each, entry, bool(name))) for each, entry in entries.items()))


def _entry(kind: type[Block]) -> dict[str, Any]:
    return {
        "description": inspect.cleandoc(kind.__doc__ or ""),
        "inputs": {port: frame.__name__ for port, frame in kind.inputs.items()},
        "outputs": {port: frame.__name__ for port, frame in kind.outputs.items()},
        "informed": kind.informed,
        "parameters": _parameters(kind.Params),
    }


def _parameters(table: type[Settings]) -> dict[str, dict[str, Any]]:
    return {
        name: {
            "default": None if field.is_required() else field.get_default(call_default_factory=True),
            "required": field.is_required(),
            "unit": field.json_schema_extra.get("unit", "")
            if isinstance(field.json_schema_extra, dict)
            else "",
            "range": _range(field),
            "description": field.description or "",
        }
        for name, field in table.model_fields.items()
    }


def _range(field: FieldInfo) -> str:
    for kind in (field.annotation, *get_args(field.annotation)):
        if get_origin(kind) is Literal:
            return " | ".join(map(str, get_args(kind)))
    limits = ((sign, getattr(each, key, None)) for key, sign in _LIMITS.items() for each in field.metadata)
    return ", ".join(f"{sign} {value:g}" for sign, value in limits if value is not None)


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
