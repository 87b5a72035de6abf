"""Small tables of real or complex numbers, from array files or from CSV as people save it.

Only names, notes and titles are passed over. A row or a column that holds a number, or whose heading the
caller knows, is read or refused.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from itertools import zip_longest
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scattermap.blocks.core.errors import InputError, suggest
from scattermap.blocks.core.files.array_files import SUFFIXES, choose, stored_arrays
from scattermap.blocks.core.files.cells import UNITS, Row, is_value, quantity, read_rows
from scattermap.blocks.core.files.stored_array import StoredArray

MAX_VALUES = 2**23

_COUNTER = re.compile(r"|#|n|no|nr|id|idx|index|user|ue|ant|antenna|elem|element|port|ch|chan|channel|rx")
_NOTES = re.compile(r"(.*_)?(note|comment|remark|name|label|description|serial|date|time)s?(_.*)?")


class Column(NamedTuple):
    heading: str
    """As it was written; "" if there is none."""
    values: np.ndarray
    unit: str = ""
    """That of the cells, or else of the heading: deg, rad, db, wavelengths, m, cm, mm, hz, ... or ""."""

    @property
    def name(self) -> str:
        """The heading in lower case and without its unit: `Slant (°)` and `slant_deg` are both `slant`."""
        return name_and_unit(self.heading)[0]

    @property
    def counts_rows(self) -> bool:
        """Whether it only numbers the rows in order, from 0 or 1."""
        counts = (np.arange(len(self.values)) + first for first in (0, 1))
        return _is_counter(self.name) and any(np.array_equal(self.values, each) for each in counts)


def name_and_unit(heading: str) -> tuple[str, str]:
    words = re.findall(r"[^\W_]+|[°%#]", heading.lower())
    if len(words) < 2 or words[-1] not in UNITS:
        return "_".join(words), ""
    return "_".join(words[:-1]).removesuffix("_in"), UNITS[words[-1]]


def read_table(path: Path, variable: str = "") -> np.ndarray:
    """(row, column) bare floats or complex numbers, without a first column whose heading says that it numbers
    the rows.

    A vector is one row. Among several arrays in a file, the one called `variable` is taken, or else the
    only matrix.
    """
    if path.suffix.lower() in SUFFIXES:
        return _read_array(path, variable)
    columns = _read_text(path, lambda _: False, units=False)
    if len(columns) < 2 or not any(column.heading for column in columns) or not _is_counter(columns[0].name):
        return np.column_stack([column.values for column in columns])
    order = np.argsort(columns[0].values.real)
    is_numbering = columns[0]._replace(values=columns[0].values[order]).counts_rows
    return np.column_stack([column.values for column in columns[1:]])[order if is_numbering else slice(None)]


def read_columns(path: Path, is_known: Callable[[str], object], variable: str = "") -> list[Column]:
    """Every column that holds numbers or whose heading `is_known`, in the file's order."""
    if path.suffix.lower() in SUFFIXES:
        return [Column("", values) for values in _read_array(path, variable).T]
    return _read_text(path, is_known, units=True)


def read_named_columns(path: Path, names: Mapping[str, str], variable: str = "") -> dict[str, Column]:
    """The real, finite columns that a file has of `names`, which maps each to a pattern for `Column.name`.

    Columns without headings take the names in order. A column that numbers the rows puts them in its order.
    Any other column of numbers is refused.
    """

    def meaning(heading: str) -> str | None:
        name = name_and_unit(heading)[0]
        return next((each for each, pattern in names.items() if re.fullmatch(pattern, name)), None)

    columns = read_columns(path, meaning, variable)
    if not any(column.heading for column in columns):
        if len(columns) > len(names):
            raise InputError(f"{path}: has {len(columns)} columns; add the headings {','.join(names)}")
        named = dict(zip(names, columns, strict=False))
    else:
        named, order = {}, np.arange(len(columns[0].values))
        for column in columns:
            name = meaning(column.heading)
            if name in named:
                raise InputError(f"{path}: two columns hold {name}")
            if name:
                named[name] = column
            elif _is_counter(column.name):
                order = row_order(path, column)
            elif not _NOTES.fullmatch(column.name):
                raise InputError(
                    f"{path}: the column {column.heading!r:.40} is unknown; {suggest(column.name, names)}"
                )
        named = {name: column._replace(values=column.values[order]) for name, column in named.items()}
    for name, column in named.items():
        if np.iscomplexobj(column.values) or not np.isfinite(column.values).all():
            raise InputError(f"{path}: the column {name} holds a complex number, NaN or infinity")
    return named


def row_order(path: Path, numbers: Column) -> np.ndarray:
    """The rows in the order that a column of antenna numbers gives."""
    order = np.argsort(numbers.values.real)
    if not any(np.array_equal(numbers.values[order], np.arange(len(order)) + first) for first in (0, 1)):
        raise InputError(f"{path}: the antenna column must number each antenna once, from 0 or from 1")
    return order


def _is_counter(name: str) -> bool:
    return all(_COUNTER.fullmatch(word) or word == "number" for word in name.split("_"))


def _read_array(path: Path, variable: str) -> np.ndarray:
    with ExitStack() as files:
        array = choose(
            stored_arrays(path, files),
            [
                lambda name, each: name.rpartition(".")[2] == variable,
                lambda name, each: _is_table(each) and len(each.shape) == 2 and min(each.shape) > 1,
                lambda name, each: _is_table(each) and prod(each.shape) > 1,
            ],
            str(path),
            "table of numbers",
            remedy=f"name the right one '{variable}'" if variable else "save the right one alone",
        )
        if not _is_table(array):
            raise InputError(f"{path}: holds {array}, not a table of numbers with two axes")
        if prod(array.shape) > MAX_VALUES:
            raise InputError(f"{path}: holds {array}, past the limit of {MAX_VALUES:,} values")
        return np.atleast_2d(array.whole()).astype(complex if array.dtype.kind == "c" else float, order="C")


def _is_table(array: StoredArray) -> bool:
    return array.dtype.kind in "iufc" and len(array.shape) in (1, 2) and 0 not in array.shape


def _read_text(path: Path, is_known: Callable[[str], object], units: bool) -> list[Column]:
    heading, rows = _heading_and_rows(path, read_rows(path), is_known)
    widest = max(len(row.cells) for row in rows)
    width = max(len(rows[0].cells), len(heading) if widest <= len(heading) else 0)
    if len(heading) == width - 1 and not is_value(rows[0].cells[0]):
        heading = ["", *heading]  # R leaves the names of the rows without a heading.
    elif heading and len(heading) != width and any(map(is_known, heading)):
        raise InputError(
            f"{path}: line {rows[0].line} has {width} values, but there are {len(heading)} headings"
        )
    heading = heading if len(heading) == width else []
    kept = [at for at in range(width) if not _is_label(at, heading, rows, is_known)]
    for line, cells, _ in rows:
        if not max(kept, default=width) < len(cells) <= width:
            raise InputError(
                f"{path}: line {line} has {len(cells)} values, but the table has {width} columns"
            )
    return [_column(path, at, heading[at] if heading else "", rows, units) for at in kept]


def _heading_and_rows(
    path: Path, lines: list[Row], is_known: Callable[[str], object]
) -> tuple[list[str], list[Row]]:
    rows = [row for row in lines if not row.is_comment]
    usual = int(np.median([len(row.cells) for row in rows])) if rows else 0
    first = next((at for at, row in enumerate(rows) if _is_data(row.cells, usual)), None)
    if first is None:
        raise InputError(f"{path}: holds no rows of numbers")
    above = [row for row in lines if row.line < rows[first].line]
    rows = rows[first:]
    top = rows[0].cells
    # Where the columns have names, 0,1,2,3 is a row like any other.
    is_named = any(is_known(cell) for row in above for cell in row.cells)
    if len(rows) > 1 and len(top) > 3 and _counts(top[not top[0] :]) and not is_named:
        return top, rows[1:]
    # NumPy's savetxt writes the headings as a comment.
    fitting = [
        row
        for row in above
        if not row.is_comment
        or (
            len(row.cells) == len(top)
            and (any(map(is_known, row.cells)) or _is_counter(row.cells[0].lower()))
        )
    ]
    if len(fitting) < 2:
        return fitting[0].cells if fitting else [], rows
    names, below = fitting[-2].cells, fitting[-1].cells
    if all(not cell or cell.strip("()[]").lower() in UNITS for cell in below):
        return [f"{name} {unit}".strip() for name, unit in zip_longest(names, below, fillvalue="")], rows
    # A row of text under the headings is a row that went wrong.
    if (
        len(names) == len(top) > 1
        and all(map(is_known, names))
        and not any(map(is_known, filter(None, below)))
    ):
        return names, [fitting[-1], *rows]
    return below, rows


def _is_data(cells: list[str], usual_width: int) -> bool:
    """Whether a row is one of the table's, and no title or heading. Bad cells must not hide it."""
    # A lone i or j in a heading names a column.
    numbers = [
        quantity(cell) is not None and (len(cells) > 5 or cell.lower() not in ("i", "j")) for cell in cells
    ]
    if len(cells) == usual_width:
        return any(numbers) or all(map(is_value, cells[len(cells) > 1 :]))
    # A title such as "Pilots 2024" or "Date;2024" is shorter than the rows.
    return numbers[0] or 2 * sum(numbers) > len(cells)


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..., as in the headings that pandas writes."""
    return any(cells == [str(first + at) for at in range(len(cells))] for first in (0, 1))


def _is_label(column: int, heading: list[str], rows: list[Row], is_known: Callable[[str], object]) -> bool:
    """Whether a column holds only names or notes."""
    cells = [row.cells[column] for row in rows if column < len(row.cells)]
    if not heading:
        return not column and any(cells) and not any(map(is_value, cells))
    name = name_and_unit(heading[column])[0]
    if _NOTES.fullmatch(name) and not all(map(quantity, cells or [""])):
        return True
    if _is_counter(name):
        return not any(map(quantity, cells))
    # One of a series of columns, such as c7 among the chips, is meant to hold a number.
    in_series = column and name[-1].isdigit()
    return not (is_known(heading[column]) or in_series or any(map(is_value, cells)))


def _column(path: Path, at: int, heading: str, rows: list[Row], units: bool) -> Column:
    values, unit = [], name_and_unit(heading)[1]
    for line, cells, _ in rows:
        found = quantity(cells[at])
        place = f"{path}: line {line}, column {at + 1}: {cells[at]!r:.40}"
        if found is None or (found.unit and not units):
            raise InputError(f"{place} is not a number")
        if found.unit and unit not in ("", found.unit):
            raise InputError(f"{place} is in {found.unit}, but its column is in {unit}")
        unit = found.unit or unit
        values.append(found.value)
    numbers = np.array(values)
    return Column(heading, numbers if numbers.imag.any() else numbers.real, unit)
