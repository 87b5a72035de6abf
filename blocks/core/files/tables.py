"""Small tables of real or complex numbers, from array files or from CSV as people save it."""

import csv
import re
import unicodedata
from contextlib import ExitStack
from itertools import dropwhile
from math import prod
from pathlib import Path

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.array_files import SUFFIXES, choose, stored_arrays
from scattermap.blocks.core.files.stored_array import StoredArray
from scattermap.blocks.core.files.text import read_text

MAX_VALUES = 2**23
MAX_TEXT_BYTES = 2**25

_Row = tuple[int, list[str]]


def read_table(path: Path, variable: str = "") -> np.ndarray:
    """(row, column) floats or complex numbers. A vector is one row.

    Among several arrays in a file, the one called `variable` is taken, or else the only matrix.
    """
    return read_headed_table(path, variable)[1]


def read_headed_table(path: Path, variable: str = "") -> tuple[list[str], np.ndarray]:
    """The columns' headings, if the file has any, and the table."""
    return ([], _read_array(path, variable)) if path.suffix.lower() in SUFFIXES else _read_csv(path)


def _read_array(path: Path, variable: str) -> np.ndarray:
    with ExitStack() as files:
        array = choose(
            stored_arrays(path, files),
            [
                lambda name, each: name == variable,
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


def _read_csv(path: Path) -> tuple[list[str], np.ndarray]:
    rows = _rows(path)
    first = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError(f"{path}: holds no rows of numbers")
    heading, rows = rows[first - 1][1] if first else [], rows[first:]
    if len(rows) > 1 and _counts(rows[0][1][not rows[0][1][0] :]) and len(rows[0][1]) > 3:
        heading, rows = rows[0][1], rows[1:]
    width = max(len(rows[0][1]), len(heading) if _has_notes(heading, rows) else 0)
    heading = heading if len(heading) == width else []
    columns = [at for at in range(width) if not _is_label(at, heading, rows)]
    table = np.array([_numbers(path, row, columns, width) for row in rows])
    return [heading[at] for at in columns if heading], table if table.imag.any() else table.real


def _has_notes(heading: list[str], rows: list[_Row]) -> bool:
    """Whether the rows differ only by a last column of text, which some leave empty."""
    return max(len(cells) for _, cells in rows) == len(heading) and _is_label(len(heading) - 1, heading, rows)


def _is_label(column: int, heading: list[str], rows: list[_Row]) -> bool:
    """Whether a column holds names or notes, or only counts the rows."""
    cells = [cells[column] for _, cells in rows if column < len(cells)]
    if not column and heading and heading[0].lower() in ("", "user", "antenna", "index") and _counts(cells):
        return True
    return bool(heading or not column) and any(cells) and all(_number(cell) is None for cell in cells)


def _rows(path: Path) -> list[_Row]:
    """The cells of each line that has any, with the line's number."""
    text = unicodedata.normalize("NFKC", read_text(path, MAX_TEXT_BYTES))
    text = re.sub("[\u200b\ufeff\x1a]", "", text).replace("\u2212", "-").replace("\u2013", "-")
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not line.lstrip().startswith(("#", "%", "sep=", "```"))
    ]
    last = lines[-1][1].strip() if lines else ""
    delimiter = next((each for each in ";\t|," if each in last), " ")
    if delimiter == " ":
        rows = [(number, re.sub(r"\s+([+-])\s+", r"\1", line).split()) for number, line in lines]
        # A title such as "Pilots 2024" would otherwise pass for a labelled row.
        return list(
            dropwhile(lambda row: len(row[1]) != len(rows[-1][1]) and _number(row[1][0]) is None, rows)
        )
    try:
        rows = [
            (
                number,
                [
                    cell.strip()
                    for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                ],
            )
            for number, line in lines
        ]
    except csv.Error as error:
        raise InputError(f"{path}: not a table of numbers: {error}") from None
    while all(not cells[0] for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    for _, cells in rows:
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
    return rows


def _number(cell: str) -> complex | None:
    """Python's, MATLAB's and Excel's spellings: (1+2j), 1 + 2i, -i, 0,5, and (1) for -1."""
    text = cell.lower().replace(" ", "").replace(",", ".").lstrip("'")
    text = re.sub(r"^\(([\d.]+)\)$", r"-\1", text)
    try:
        return complex(re.sub(r"\*?i(?=\)?$)", "j", text))
    except ValueError:
        return None


def _is_data(cells: list[str]) -> bool:
    """Whether a row is numbers, after any label. One bad cell must not make it pass for a heading."""
    # A lone i or j in a heading names a column.
    numbers = [
        _number(cell) is not None and (len(cells) > 3 or cell.lower() not in ("i", "j")) for cell in cells
    ]
    return numbers[0] or 2 * sum(numbers) >= len(cells)


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..., as in the headings that pandas writes."""
    return any(cells == [str(first + at) for at in range(len(cells))] for first in (0, 1))


def _numbers(path: Path, row: _Row, columns: list[int], width: int) -> list[complex]:
    line, cells = row
    if not max(columns, default=width) < len(cells) <= width:
        raise InputError(f"{path}: line {line} has {len(cells)} values, but the first row has {width}")
    values = []
    for column in columns:
        if (value := _number(cells[column])) is None:
            raise InputError(
                f"{path}: line {line}, column {column + 1}: {cells[column]!r:.40} is not a number"
            )
        values.append(value)
    return values
