"""The cells of a text table as people save it, and the numbers in them."""

import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.text import read_text

MAX_TEXT_BYTES = 2**25

# Each unit that a cell may carry, with its other spellings. Text is in NFKC form, where º has become o.
_SPELLINGS = {
    "deg": ("°", "o", "degs", "degree", "degrees"),
    "rad": ("rads", "radian", "radians"),
    "db": ("dbi", "dbr", "decibel", "decibels"),
    "wavelengths": ("λ", "lambda", "wl", "wavelength"),
    "m": ("metre", "metres", "meter", "meters"),
    "cm": ("centimetre", "centimetres", "centimeter", "centimeters"),
    "mm": ("millimetre", "millimetres", "millimeter", "millimeters"),
    "inch": ("inches",),
    "samples": ("sample",),
    **dict.fromkeys(("hz", "khz", "mhz", "ghz", "s", "ms", "ns", "dbm", "%"), ()),
    "us": ("μs",),
}
UNITS = {spelling: unit for unit, others in _SPELLINGS.items() for spelling in (unit, *others)}
_UNIT = "|".join(sorted(map(re.escape, UNITS), key=len, reverse=True))
_WITH_UNIT = re.compile(rf"(.*[\d.)])\s*({_UNIT})\.?", re.IGNORECASE)
# What a spreadsheet leaves in a cell that has no value, in any language: #DIV/0!, #N/A, #WERT!, #NAME?, ####.
_FAILED_CELL = re.compile(r"#[A-ZÀ-Ý¡¿][A-ZÀ-Ý/0_ ]*[!?]|#N/?[ADV]\b|#{3,}(?=\s*[,;\t]|$)|Err:\d+")
_MISSING = ("n/a", "na", "null", "none", "-", "?", "error")
# An empty row, Excel's note of the delimiter, and the rules and fences of Markdown.
_DECORATION = re.compile(r'[\s,;|"]*|\s*(sep=|```).*|(?=.*(--|==))[\s|:=+-]*')


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False


class Quantity(NamedTuple):
    value: complex
    unit: str
    """A key of the units above, or "" for a bare number."""


def quantity(cell: str) -> Quantity | None:
    if (value := _number(cell)) is not None:
        return Quantity(value, "")
    if (match := _WITH_UNIT.fullmatch(cell)) and (value := _number(match[1])) is not None:
        return Quantity(value, UNITS[match[2].lower()])
    return None


def _number(cell: str) -> complex | None:
    """Python's, MATLAB's and Excel's spellings: (1+2j), 1 + 2i, -i, 0,5, and (1) for -1."""
    if "_" in cell or re.search(r"\d\s+\d", cell):
        return None
    text = cell.lower().replace(" ", "").replace(",", ".").lstrip("'")
    text = re.sub(r"^\(([\d.]+)\)$", r"-\1", text)
    try:
        return complex(re.sub(r"\*?i(?=\)?$)", "j", text))
    except ValueError:
        return None


def is_value(cell: str) -> bool:
    """Whether a cell was meant as a number, be it readable or not."""
    has_failed = _FAILED_CELL.match(cell) or cell.lower() in _MISSING
    return bool(quantity(cell) or has_failed or re.match(r"[(=]?[+-]?\.?\d", cell))


def read_rows(path: Path) -> list[Row]:
    """The cells of each line that has any."""
    text = unicodedata.normalize("NFKC", read_text(path, MAX_TEXT_BYTES))
    text = re.sub("[\u200b\ufeff\x1a]", "", text).replace("\u2212", "-").replace("\u2013", "-")
    lines = [
        (number, line) for number, line in enumerate(text.split("\n"), 1) if not _DECORATION.fullmatch(line)
    ]
    delimiter = _delimiter([line for _, line in lines if not _is_comment(line)])
    try:
        rows = [
            Row(number, _split(line.lstrip("#% ") if comment else line, delimiter), comment)
            for number, line in lines
            for comment in [_is_comment(line)]
        ]
    except csv.Error as error:
        raise InputError(f"{path}: not a table of numbers: {error}") from None
    rows = [row for row in rows if any(row.cells)]
    table = [row for row in rows if not row.is_comment]
    while table and all(not row.cells[0] for row in table):
        for row in table:
            del row.cells[0]
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    return rows


def _is_comment(line: str) -> bool:
    line = line.strip()
    # A lone # is also the heading of a column of row numbers.
    is_cell = re.match(r"#[,;]\D", line) or (_FAILED_CELL.match(line) and line.strip("#"))
    return line.startswith(("#", "%")) and not is_cell


def _delimiter(lines: list[str]) -> str:
    """That of the last line that ends or begins with a number: titles and notes have their own commas."""
    numeric = (line for line in reversed(lines) if re.search(r"^\W*\d|\d\W*$|^[^ ]*[;\t|,]\W*\d", line))
    last = next(numeric, lines[-1] if lines else "").strip()
    return next((each for each in ";\t|," if each in last), " ")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter != " ":
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    line = re.sub(r"\s+([+-])\s+", r"\1", line)
    # A unit belongs to the number or the heading before it.
    line = re.sub(rf"(?<=\d)\s+(?=(?:{_UNIT})(?:\s|$))", "", line, flags=re.IGNORECASE)
    return re.sub(rf"(?<=\w)\s+(?=[(\[](?:{_UNIT})[)\]])", "", line, flags=re.IGNORECASE).split()
