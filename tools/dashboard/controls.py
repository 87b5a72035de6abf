"""The settings that the page may change: numbers, switches and fixed choices, never text or a type."""

from collections.abc import Iterator
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypedDict, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from scattermap.blocks import InputError
from scattermap.blocks.core.setting_values import json_safe
from scattermap.flowgraphs import Chain, Change

_LEADING_WORDS = ("snr_db", "false_", "threshold", "pace")


class Control(TypedDict):
    name: str
    kind: str
    choices: list[Any]
    optional: bool
    leading: bool
    """Always in sight; the others are folded away."""
    unit: str
    description: str
    value: Any


def describe(chain: Chain) -> dict[str, list[Control]]:
    """The controls of each block, from its declared parameters, and the run's pace."""
    plan, values = chain.plan, chain.params()
    tables = {name: block.Params.model_fields for name, block in plan.blocks.items()}
    tables["run"] = {"pace": type(plan.run).model_fields["pace"]}
    return {owner: list(_controls(fields, values[owner])) for owner, fields in tables.items()}


def change(chain: Chain, key: str, value: Any) -> Change:
    """Set `key`, if it is one of the controls and `value` is of that control's kind."""
    owner, _, name = key.partition(".")
    control = next((each for each in describe(chain).get(owner, ()) if each["name"] == name), None)
    if control is None:
        raise InputError(f"{key:.80}: cannot be changed from the dashboard")
    if control["choices"] and value not in control["choices"]:
        raise InputError(f"{key}: should be one of {', '.join(map(str, control['choices']))}")
    if not control["choices"] and not isinstance(value, int | float | None):
        raise InputError(f"{key}: should be a number (got {value!r:.60})")
    return chain.set(key, value)


def _controls(fields: dict[str, FieldInfo], values: dict[str, Any]) -> Iterator[Control]:
    for name, field in fields.items():
        extra = field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}
        allowed = _alternatives(field.annotation)
        kind, choices = _kind([each for each in allowed if each is not NoneType])
        # "BLOCK.type" would swap the block. A value can be missing for a moment while `ctl` swaps it.
        if kind is None or extra.get("path") or name == "type" or name not in values:
            continue
        yield Control(
            name=name,
            kind=kind,
            choices=[*choices, None] if choices and NoneType in allowed else choices,
            optional=NoneType in allowed,
            leading=name == "method" or name.startswith(_LEADING_WORDS) or name.endswith("threshold"),
            unit=str(extra.get("unit", "")),
            description=field.description or "",
            value=json_safe(values[name]),
        )


def _alternatives(annotation: Any) -> list[Any]:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _alternatives(arguments[0])
    if origin in (Union, UnionType):
        return [each for argument in arguments for each in _alternatives(argument)]
    return [annotation]


def _kind(allowed: list[Any]) -> tuple[str | None, list[Any]]:
    if allowed and all(get_origin(each) is Literal for each in allowed):
        choices = [choice for each in allowed for choice in get_args(each)]
        return "choice" if all(type(each) in (str, int, float) for each in choices) else None, choices
    if allowed == [bool]:
        return "choice", [True, False]
    if allowed and all(each in (int, float) for each in allowed):
        return "number" if float in allowed else "integer", []
    return None, []
