"""Values as people write them, read in the light of the setting that they are for, and as files hold them."""

import os
import tomllib
from math import isfinite
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.settings import Settings


def split_override(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"'{text}': a setting is written KEY=VALUE, as in source.snr_db=10")
    return key.strip(), value.strip()


def from_text(text: str, table: type[Settings], key: str) -> Any:
    """TOML if it parses, else text. Text stays text where the setting takes nothing else."""
    field = table.model_fields.get(key)
    kinds = _kinds(field.annotation) if field else {object}
    if text.lower() == "none" and NoneType in kinds and str not in kinds:
        return None
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text
    return text if kinds <= {str, Path, NoneType, np.ndarray} and not isinstance(value, str) else value


def beside(folder: Path, table: type[Settings], key: str, value: Any) -> Any:
    """`value`, made a full path if the setting is a path that belongs in `folder`."""
    field = table.model_fields.get(key)
    extra = field.json_schema_extra if field else None
    if not field or not isinstance(extra, dict) or not extra.get("path"):
        return value
    if isinstance(value, list):
        return [beside(folder, table, key, each) for each in value]
    if not isinstance(value, str) or not value:
        return value
    path = (folder / os.path.expanduser(value)).absolute()
    kinds = _kinds(field.annotation)
    return str(path) if os.path.isfile(path) or (Path in kinds and str not in kinds) else value


def inherited(params: dict[str, Any], old: type[Settings], new: type[Settings]) -> dict[str, Any]:
    """The settings that a block keeps when its type changes from one with `old` to one with `new`.

    A choice such as `method` says which job a block does. Where the new type has another default, the
    choice stays only if the user left the old default for something that both types offer.
    """

    def stays(key: str) -> bool:
        was, now = old.model_fields.get(key), new.model_fields[key]
        if was is None or get_origin(was.annotation) is not Literal or was.default == now.default:
            return True
        shared = [each for each in get_args(was.annotation) if each in get_args(now.annotation)]
        return params[key] != was.default and params[key] in shared and now.default in shared

    return {key: value for key, value in params.items() if key in new.model_fields and stays(key)}


def fields_of(table: Settings) -> dict[str, Any]:
    return {name: getattr(table, name) for name in type(table).model_fields}


def plain(value: Any, key: str) -> Any:
    """`value` in the types that TOML and JSON have. Unset entries of a table are left out."""
    if isinstance(value, Settings):
        value = fields_of(value)
    if isinstance(value, dict):
        pairs = ((str(name), each) for name, each in value.items() if each is not None)
        return {name: plain(each, f"{key}.{name}".lstrip(".")) for name, each in pairs}
    if isinstance(value, np.ndarray | np.generic) and np.isrealobj(value):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(each, key) for each in value]
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, str | int | float):
        return value
    raise InputError(f"{key}: a {type(value).__name__} cannot be written in a file")


def json_safe(value: Any) -> Any:
    """JSON has no NaN or infinity, and none of NumPy's types."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: json_safe(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(each) for each in value]
    return None if isinstance(value, float) and not isfinite(value) else value


def _kinds(annotation: Any) -> set[Any]:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        return {type(each) for each in arguments}
    if origin is Annotated:
        return _kinds(arguments[0])
    if origin in (Union, UnionType):
        return set().union(*map(_kinds, arguments))
    return {origin or annotation}
