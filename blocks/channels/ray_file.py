"""Reads ray lists from CSV files, as spreadsheets and people save them."""

import csv
import io
import logging
import re
import unicodedata
from collections.abc import Iterator
from math import isfinite, pi
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.text import read_text

MAX_BYTES = 2**26
HEADER_LINES = 100
"""The header must be among this many first lines."""

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}
_DEGREES = {"deg": 1.0, "rad": 180 / pi}


def _angles(*names: str) -> dict[str, float]:
    return {f"{name}{unit}": factor for name in names for unit, factor in _DEGREES.items()}


# Each column's headings, in letters and digits only, with the factor that gives its own unit.
_HEADINGS = {
    "user": {"user": 1.0, "userid": 1.0, "ue": 1.0},
    "delay_s": {f"delay{unit}": factor for unit, factor in _SECONDS.items()},
    "aoa_deg": _angles("aoa", "angle"),
    "azimuth_deg": _angles("azimuth", "az", "aoaaz"),
    "elevation_deg": _angles("elevation", "el", "eoa", "aoael"),
    "zenith_deg": _angles("zenith", "zoa"),
    "slant_deg": _angles("slant", "polarization", "polarisation"),
    "power_db": {"powerdb": 1.0, "powerdbm": 1.0, "gaindb": 1.0},
    "phase_deg": _angles("phase"),
    "time_s": {f"time{unit}": factor for unit, factor in _SECONDS.items()},
}
_REQUIRED = ("user", "delay_s", "aoa_deg", "power_db")
_OPTIONAL_ANGLES = ("azimuth_deg", "elevation_deg", "zenith_deg", "slant_deg")
_DELIMITERS = ",;\t| "
# A spreadsheet's error, such as #N/A or #REF!, is no comment.
_COMMENT = re.compile(r"```|#(?!N/A$|[A-Z/0]+[!?]$|###+$)")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


class RayList(NamedTuple):
    """One value for each ray in each column."""

    user: list[str]
    delay_s: np.ndarray
    aoa_deg: np.ndarray
    power_db: np.ndarray
    phase_deg: np.ndarray
    time_s: np.ndarray
    elevation_deg: np.ndarray
    slant_deg: np.ndarray
    """NaN where the file gives no polarisation."""


def read_rays(path: Path) -> RayList:
    """Columns are found by their headings. Titles above the header, blank rows and # comments are skipped."""
    text = unicodedata.normalize("NFKC", read_text(path, MAX_BYTES)).replace("−", "-").rstrip("\x1a")
    lines = text.split("\n")
    header_line, delimiter = _find_header(path, lines)
    header = _cells(lines[header_line].lstrip("#% "), delimiter)
    columns = _columns(path, header)
    users: list[str] = []
    marks: set[str] = set()
    unclear = ""
    values: dict[str, list[float]] = {name: [] for name in columns if name != "user"}
    for line, row in _rows(path, lines, header_line, header, delimiter):
        # A power of -inf dB is a ray tracer's unused slot.
        if row[columns["power_db"][0]].lower() == "-inf":
            continue
        users.append(re.sub(r"^(\d+)([.,]0*)$", r"\1", row[columns["user"][0]].lstrip("'+")))
        if not users[-1] or users[-1].startswith("#") or users[-1].lower() in ("nan", "n/a"):
            raise InputError(f"{path}: line {line}: the user is missing")
        for name, numbers in values.items():
            position, factor = columns[name]
            numbers.append(factor * _number(row[position], f"{path}: line {line}: {name}"))
            marks.update(mark for mark in ".," if mark in row[position])
            if name in ("delay_s", "time_s") and _THOUSANDS.fullmatch(row[position]):
                unclear = f"line {line}: {name} is '{row[position]}'"
    if unclear and len(marks) > 1:
        raise InputError(f"{path}: {unclear}, and numbers hold both . and , so the decimal mark is unclear")
    if not users:
        raise InputError(f"{path}: holds no rays")
    table = {name: np.array(numbers) for name, numbers in values.items()}
    if "zenith_deg" in table:
        table.setdefault("elevation_deg", 90 - table["zenith_deg"])
    table.setdefault("slant_deg", np.full(len(users), np.nan))
    rays = RayList(users, *(table.get(name, np.zeros(len(users))) for name in RayList._fields[1:]))
    if np.abs(rays.elevation_deg).max() > 90:
        raise InputError(f"{path}: an elevation is past ±90°; head an angle from the zenith zenith_deg")
    return rays


def _letters(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return []


def _find_header(path: Path, lines: list[str]) -> tuple[int, str]:
    """The line and the delimiter that give the most known headings."""

    def known(choice: tuple[int, str]) -> int:
        cells = set(map(_letters, _cells(lines[choice[0]], choice[1])))
        return sum(not cells.isdisjoint(headings) for headings in _HEADINGS.values())

    best = max(((line, each) for line in range(len(lines[:HEADER_LINES])) for each in _DELIMITERS), key=known)
    if not known(best):
        raise InputError(f"{path}: no header line; a ray list has the columns {', '.join(_REQUIRED)}")
    return best


def _columns(path: Path, header: list[str]) -> dict[str, tuple[int, float]]:
    """Each column's position, and the factor to its unit."""
    columns, letters = {}, list(map(_letters, header))
    for name, headings in _HEADINGS.items():
        found = [(position, headings[each]) for position, each in enumerate(letters) if each in headings]
        stem = name.split("_")[0]
        if len(found) > 1:
            raise InputError(f"{path}: {len(found)} columns give {name}; keep one")
        if found:
            columns[name] = found[0]
        elif stem in letters and name in _OPTIONAL_ANGLES:
            logging.getLogger(__name__).warning(
                f"{path}: the column '{stem}' is left out; give it a unit, as in {name}"
            )
        elif stem in letters:
            raise InputError(f"{path}: the column '{stem}' needs a unit, as in {name}")
    if "azimuth_deg" in columns:
        columns.setdefault("aoa_deg", columns.pop("azimuth_deg"))
    for name in _REQUIRED:
        if name not in columns:
            raise InputError(f"{path}: no column {name}; the header has {header!r:.200}")
    return columns


def _rows(
    path: Path, lines: list[str], header_line: int, header: list[str], delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """The rows below the header, with their line numbers, each at least as long as the header."""
    body = io.StringIO("\n".join(lines[header_line + 1 :]))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            row, line = [cell.strip() for cell in cells], header_line + 1 + reader.line_num
            if not any(row) or _COMMENT.match(row[0]) or row == header:
                continue
            if not any(map(str.isdigit, "".join(row))):
                raise InputError(f"{path}: line {line} holds no numbers; units belong in the headings")
            if any(row[len(header) :]):
                raise InputError(
                    f"{path}: line {line}: {len(row)} cells under {len(header)} headings; "
                    "decimal commas need quotes, or ; between the cells"
                )
            yield line, row + [""] * (len(header) - len(row))
    except csv.Error as error:
        raise InputError(f"{path}: line {header_line + 1 + reader.line_num}: {error}") from None


def _number(cell: str, where: str) -> float:
    try:
        value = float(cell.lstrip("'").replace(",", "."))
    except ValueError:
        raise InputError(f"{where} is {f'{cell!r:.40}, not a number' if cell else 'missing'}") from None
    if not isfinite(value):
        raise InputError(f"{where} is {cell!r:.40}, not a finite number")
    return value
