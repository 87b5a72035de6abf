"""Tables of each antenna's gain, phase and delay."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from scattermap.blocks.core.errors import InputError, suggest
from scattermap.blocks.core.files.atomic import replacing
from scattermap.blocks.core.files.tables import Column, name_and_unit, read_columns, row_order

VERSION = 2
# Dividing out a wider range than this would only amplify a dead channel's noise.
_MOST_DB = 60
MAX_DELAY = 2**16
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}

# The first pattern that a heading matches, with its column's unit after it, gives its meaning.
_MEANINGS = {
    "delay_samples": r"delay|skew",
    "frequency_hz": r"freq|carrier",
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
_UNITS = {"phase_deg": {"deg"}, "phase_rad": {"rad"}, "gain_db": {"db", "dbm"}}
_UNITS |= {"delay_samples": {"samples"}, "frequency_hz": set(_HERTZ)}


@dataclass(frozen=True)
class Calibration:
    gains: np.ndarray
    """(antenna,) complex."""
    delays: np.ndarray
    """(antenna,) how late each channel is, in samples."""
    carrier_hz: float = 0.0
    """The tuning at which it holds; 0 if unknown."""
    is_measured: bool = False
    """A calibrator measured it, in one run of the radio."""


def read_calibration(path: Path, antennas: int, columns: str = "") -> Calibration:
    """`columns` names the columns, with commas, in place of the file's headings."""
    table = read_columns(path, _meaning)
    names = columns.split(",") if columns else []
    is_headed = any(each.heading for each in table)
    if is_headed and len(table) > 1 and table[0].counts_rows and len(table) - 1 in (len(names), antennas):
        table = table[1:] if names or len(table[0].values) != antennas else table
    if len(table[0].values) != antennas and len(table) == antennas and not _are_named(table):
        unit = table[0].unit
        table = [Column("", row, unit) for row in np.column_stack([each.values for each in table])]
    if len(table[0].values) != antennas:
        raise InputError(
            f"{path}: holds {len(table[0].values)} rows of gains, but system.antennas is {antennas}"
        )
    if not all(np.isfinite(each.values).all() for each in table):
        raise InputError(f"{path}: holds NaN or infinity")
    named = _named(path, table, names)
    version = named.pop("version", None)
    if version and not np.isin(version.values, range(1, VERSION + 1)).all():
        raise InputError(f"{path}: its format version is unknown; this release reads up to {VERSION}")
    order = row_order(path, named.pop("antenna")) if "antenna" in named else np.arange(antennas)
    delays = named.pop("delay_samples", Column("", np.zeros(antennas))).values.real[order]
    if np.abs(delays).max() > MAX_DELAY:
        raise InputError(f"{path}: a delay is past the limit of {MAX_DELAY:,} samples")
    carrier = named.pop("frequency_hz", Column("", np.zeros(1)))
    if np.ptp(carrier.values.real):
        raise InputError(f"{path}: holds several frequencies; keep the rows of the one in use")
    gains = _gains(path, {name: column.values for name, column in named.items()})[order]
    size = np.abs(gains)
    if not 0 < size.max() <= size.min() * 10 ** (_MOST_DB / 20):
        raise InputError(
            f"{path}: the gain of antenna {size.argmin()} (from 0) is zero, or {_MOST_DB} dB below another"
        )
    return Calibration(gains, delays, float(carrier.values[0].real * _HERTZ[carrier.unit]), bool(version))


def _meaning(heading: str, unit: str = "") -> str | None:
    text = f"{heading} {unit}".strip().lower()
    return next((each for each, pattern in _MEANINGS.items() if re.search(pattern, text)), None)


def _are_named(table: list[Column]) -> bool:
    """Whether the columns are quantities, and not one for each antenna."""
    return len({_meaning(each.heading) for each in table} - {None, "antenna"}) > 1


def _named(path: Path, table: list[Column], names: list[str]) -> dict[str, Column]:
    if len(table) == 1 and np.iscomplexobj(table[0].values):
        return {"gain": table[0]}
    if len(names) == len(table):
        table = [
            Column(name, each.values, each.unit or name_and_unit(name)[1])
            for name, each in zip(names, table, strict=True)
        ]
    elif names or not (any(each.heading for each in table) or any(each.unit for each in table)):
        raise InputError(
            f"{path}: cannot tell what its {len(table)} column(s) hold; add headings such as "
            'gain_db,phase_deg or real,imag, or set columns = "gain_db,phase_deg"'
        )
    named = {}
    for column in table:
        meaning = _meaning(column.heading, column.unit)
        if meaning is None:
            hint = suggest(column.heading.strip().lower(), _MEANINGS)
            raise InputError(f"{path}: the column {column.heading!r:.40} is unknown; {hint}")
        clashes = _meaning(column.heading) in _UNITS and _meaning(column.heading) != meaning
        if clashes or column.unit not in {"", *_UNITS.get(meaning, ())}:
            raise InputError(f"{path}: the column {column.heading!r:.40} cannot be in {column.unit}")
        if meaning in named:
            raise InputError(f"{path}: two columns hold {meaning}")
        named[meaning] = column
    return named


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


def write_calibration(path: Path, calibration: Calibration) -> None:
    rows = [
        f"{antenna},{20 * np.log10(abs(gain)):.5f},{np.angle(gain, deg=True):.4f},{VERSION},"
        f"{delay:.4f},{calibration.carrier_hz:.0f}\n"
        for antenna, (gain, delay) in enumerate(zip(calibration.gains, calibration.delays, strict=True))
    ]
    with replacing(path) as scratch:
        heading = "antenna,gain_db,phase_deg,version,delay_samples,frequency_hz\n"
        scratch.write_text(heading + "".join(rows), "utf-8")
