"""Settings that are declared once: default, unit, range and description."""

from collections.abc import Mapping
from typing import Any, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator

from scattermap.blocks.core.errors import InputError, suggest


def param(default: Any, description: str, *, unit: str = "", path: bool = False, **limits: Any) -> Any:
    """Declare a setting. A `default` of `...` makes it required.

    `limits` are pydantic's (`ge`, `gt`, `le`, `lt`, ...). With `path`, a relative file name in a
    flowgraph file is looked for beside that file.
    """
    return Field(default, description=description, json_schema_extra={"unit": unit, "path": path}, **limits)


class Settings(BaseModel):
    """An immutable table of settings that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True, defer_build=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_truth_value_as_number(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and info.field_name:
            annotation = cls.model_fields[info.field_name].annotation
            kinds = {annotation, *get_args(annotation)}
            if kinds & {int, float} and bool not in kinds:
                raise ValueError("should be a number")
        return value

    @classmethod
    def parse(cls, values: Mapping[str, Any], where: str = "") -> Self:
        """Validate `values`, or raise an InputError that names the key as `where.key`."""
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            # A misspelt key also shows as a missing one; the misspelling is the cause.
            problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
            raise InputError(_describe(cls, problem, where)) from None


def _describe(table: type[BaseModel], problem: Mapping[str, Any], where: str) -> str:
    key, known = where, table
    for part in problem["loc"]:
        if isinstance(part, int):
            key += f"[{part}]"
        elif part in known.model_fields:
            key += f".{part}"
            known = _table_within(known.model_fields[part].annotation) or known
        elif problem["type"] == "extra_forbidden" and part == problem["loc"][-1]:
            return f"{key}.{part}: unknown key; {suggest(part, known.model_fields)}".lstrip(".")
    key = key.lstrip(".")
    if problem["type"] == "missing":
        return f"{key}: a value is required"
    cause = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if problem["loc"] and not isinstance(problem["input"], Mapping):
        cause += f" (got {problem['input']!r:.60})"
    return f"{key}: {cause}" if key else cause


def _table_within(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_within, get_args(annotation))), None)
