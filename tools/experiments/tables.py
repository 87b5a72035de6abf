"""An experiment's results as CSV, and as text."""

import csv
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from scattermap.blocks.core.files.atomic import replacing
from scattermap.tools.experiments.statistics import Interval, Point

VERSION = 1
COLUMNS = (
    *("variant", "informed", "setting", "value", "metric", "trials", "mean", "ci_low", "ci_high"),
    *("difference", "difference_ci_low", "difference_ci_high"),
)


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*columns, "format_version"])
        writer.writerows([*map(_cell, row), VERSION] for row in rows)


def write_points(path: Path, setting: str, points: Iterable[Point]) -> None:
    def row(point: Point) -> list[Any]:
        case, difference = point.case, point.difference or (None, None, None)
        head = [case.variant, case.informed, setting, case.value, point.metric, point.trials]
        return [*head, *point.estimate, *difference]

    write_csv(path, COLUMNS, map(row, points))


def value_text(value: Any) -> str:
    """A value of the swept setting, as TOML writes it, but for text."""
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.8g}"
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # A spreadsheet would run it as a formula.
    return value_text(value)


def as_text(setting: str, points: Sequence[Point]) -> str:
    """A table for each metric. An arrow marks a clear difference from the first variant."""
    blocks = []
    for metric in dict.fromkeys(point.metric for point in points):
        own = [point for point in points if point.metric == metric]
        values = list(dict.fromkeys(value_text(point.case.value) for point in own))
        rows = {"": [f"{metric} by {setting}", *values] if setting else [metric, ""]}
        for point in own:
            row = rows.setdefault(point.case.variant, [label_of(point), *[""] * len(values)])
            row[1 + values.index(value_text(point.case.value))] = _entry(point)
        widths = [max(map(len, column)) for column in zip(*rows.values(), strict=True)]
        blocks.append("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows.values()))
    if any(_arrow(point.difference) for point in points):
        blocks.append(
            f"↑ ↓: above or below '{points[0].case.variant}' on the same channels, at 95% confidence"
        )
    return "\n\n".join(blocks)


def label_of(point: Point) -> str:
    name = point.case.variant
    return f"{name} (informed)" if point.case.informed and "informed" not in name.lower() else name


def _entry(point: Point) -> str:
    mean, low, high = point.estimate
    spread = "" if low is None or high is None else f" ±{max(high - mean, mean - low):.2g}"
    return f"{mean:.3g}{spread}{_arrow(point.difference)}"


def _arrow(difference: Interval | None) -> str:
    if difference is None or difference.low is None or difference.high is None:
        return ""
    return " ↑" if difference.low > 0 else " ↓" if difference.high < 0 else ""
