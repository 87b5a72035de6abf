"""Tables of each antenna's gain and phase."""

import re
from pathlib import Path

import numpy as np

from scattermap.blocks.core.errors import InputError, suggest
from scattermap.blocks.core.files.atomic import replacing
from scattermap.blocks.core.files.tables import read_headed_table

VERSION = 1
_MOST_DB = 60

# The first pattern that a heading matches gives its meaning.
_MEANINGS = {
    "phase_deg": r"deg|°",
    "phase_rad": r"rad",
    "gain_db": r"db",
    "phase": r"phase|angle",
    "real": r"real|^re$|^i$",
    "imag": r"imag|^im$|^q$",
    "gain": r"gain|amp|mag|complex",
    "antenna": r"^$|ant|elem|chan|^ch$|index|^n$",
    "version": r"^version$",
}


def read_gains(path: Path, antennas: int, columns: str = "") -> np.ndarray:
    """(antenna,) complex gains. `columns` names the columns, with commas, in place of the file's headings."""
    headings, table = read_headed_table(path)
    if columns:
        headings = columns.split(",")
    if len(table) != antennas and table.shape[1] == antennas:
        headings, table = headings if columns else [], table.T
    if len(table) != antennas:
        raise InputError(f"{path}: holds {len(table)} rows of gains, but system.antennas is {antennas}")
    if not np.isfinite(table).all():
        raise InputError(f"{path}: holds NaN or infinity")
    named = _named(path, headings, table)
    if np.any(named.pop("version", VERSION) != VERSION):
        raise InputError(f"{path}: its format version is unknown; this release reads {VERSION}")
    order = _order(path, named.pop("antenna", np.arange(antennas)).real)
    gains = _gains(path, named)[order]
    size = np.abs(gains)
    if not 0 < size.max() <= size.min() * 10 ** (_MOST_DB / 20):
        raise InputError(
            f"{path}: the gain of antenna {size.argmin()} (from 0) is zero, or {_MOST_DB} dB below another"
        )
    return gains


def _named(path: Path, headings: list[str], table: np.ndarray) -> dict[str, np.ndarray]:
    if table.shape[1] == 1 and np.iscomplexobj(table):
        return {"gain": table[:, 0]}
    if len(headings) != table.shape[1]:
        raise InputError(
            f"{path}: cannot tell what its {table.shape[1]} column(s) hold; add headings such as "
            'gain_db,phase_deg or real,imag, or set columns = "gain_db,phase_deg"'
        )
    named = {}
    for heading, column in zip(headings, table.T, strict=True):
        name = heading.strip().lower()
        meaning = next((each for each, pattern in _MEANINGS.items() if re.search(pattern, name)), None)
        if meaning is None:
            raise InputError(f"{path}: the column {heading!r:.40} is unknown; {suggest(name, _MEANINGS)}")
        if meaning in named:
            raise InputError(f"{path}: two columns hold {meaning}")
        named[meaning] = column
    return named


def _order(path: Path, numbers: np.ndarray) -> np.ndarray:
    order = np.argsort(numbers)
    if not any(np.array_equal(numbers[order], np.arange(len(numbers)) + first) for first in (0, 1)):
        raise InputError(f"{path}: the antenna column must number each antenna once, from 0 or from 1")
    return order


def _gains(path: Path, named: dict[str, np.ndarray]) -> np.ndarray:
    if "phase" in named:
        raise InputError(f"{path}: the phase column has no unit; call it phase_deg or phase_rad")
    if named.keys() == {"real", "imag"}:
        return named["real"] + 1j * named["imag"]
    sizes, phases = named.keys() & {"gain", "gain_db"}, named.keys() & {"phase_deg", "phase_rad"}
    if not named or len(sizes) > 1 or len(phases) > 1 or named.keys() != sizes | phases:
        raise InputError(
            f"{path}: needs the columns real and imag, or gain or gain_db with phase_deg or phase_rad; "
            f"it has {', '.join(named) or 'none of them'}"
        )
    if phases and np.any(np.real(named.get("gain", 1)) < 0):
        raise InputError(f"{path}: a gain is negative; if they are decibels, call the column gain_db")
    size = named.get("gain", 1) * 10 ** (np.clip(np.real(named.get("gain_db", 0)), -300, 300) / 20)
    return size * np.exp(1j * (named.get("phase_rad", 0) + named.get("phase_deg", 0) * np.pi / 180))


def write_gains(path: Path, gains: np.ndarray) -> None:
    rows = [
        f"{antenna},{20 * np.log10(abs(gain)):.5f},{np.angle(gain, deg=True):.4f},{VERSION}\n"
        for antenna, gain in enumerate(gains)
    ]
    with replacing(path) as scratch:
        scratch.write_text("antenna,gain_db,phase_deg,version\n" + "".join(rows), "utf-8")
