"""What the blocks, their settings and the frames declare about themselves."""

import ast
import inspect
from dataclasses import fields
from itertools import pairwise
from textwrap import dedent
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from scattermap.blocks import Block, Frame, Settings

_LIMITS = {"ge": ">=", "gt": ">", "le": "<=", "lt": "<"}


def of_block(kind: type[Block]) -> dict[str, Any]:
    return {
        "description": inspect.cleandoc(kind.__doc__ or ""),
        "inputs": {port: frame.__name__ for port, frame in kind.inputs.items()},
        "outputs": {port: frame.__name__ for port, frame in kind.outputs.items()},
        "informed": kind.informed,
        "parameters": of_settings(kind.Params),
    }


def of_settings(table: type[Settings]) -> dict[str, dict[str, Any]]:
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


def of_frame(kind: type[Frame]) -> dict[str, tuple[str, str]]:
    """Each field's type and description, but for the stamp that all frames have."""
    written: dict[str, tuple[str, str]] = {}
    for base in reversed([each for each in kind.__mro__ if issubclass(each, Frame)]):
        (definition,) = ast.parse(dedent(inspect.getsource(base))).body
        assert isinstance(definition, ast.ClassDef)
        for line, after in pairwise([*definition.body, None]):
            if isinstance(line, ast.AnnAssign):
                is_text = isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant)
                text = ast.literal_eval(after.value) if isinstance(after, ast.Expr) and is_text else ""
                written[ast.unparse(line.target)] = ast.unparse(line.annotation), " ".join(text.split())
    for name, spec in kind.arrays.items():
        shape = f"{spec.dtype} ({', '.join(spec.axes)})" + " | None" * spec.optional
        written[name] = shape, written[name][1]
    return {each.name: written[each.name] for each in fields(kind) if each.name not in Frame().stamp}
