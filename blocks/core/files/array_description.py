"""What `system.array` holds: a short form, a table of positions, or a table of measured responses."""

import re
from contextlib import ExitStack
from functools import lru_cache
from math import prod
from pathlib import Path

import numpy as np

from scattermap.blocks.core.errors import InputError, suggest
from scattermap.blocks.core.files import response_tables
from scattermap.blocks.core.files.array_files import SUFFIXES, stored_arrays
from scattermap.blocks.core.files.tables import MAX_VALUES, name_and_unit, read_columns, read_named_columns
from scattermap.blocks.dsp.array.geometry import LIGHT_MPS, SAME_PLACE, Array, Element

MAX_ANTENNAS = 4096
SPACINGS = (0.02, 8.0)
"""Wavelengths between neighbours. Outside these, a unit or the carrier is wrong."""
USUAL_SPACINGS = (0.1, 2.0)
"""The same for a table that names no unit. Half a wavelength is under 0.1 in metres from 1.5 GHz up, and
over 2 in millimetres up to 75 GHz."""

POSITION_NAMES = ("positions_wavelengths", "positions_m")

_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "inch": 0.0254}
_COLUMNS = {axis: rf"(pos_?|position_?)?{axis}(_?pos|_position)?" for axis in "xyz"}
_COLUMNS["slant"] = r"(slant|pol|polari[sz]ation)(_angle)?"
_FORMS = {"line": ("spacing",), "panel": ("spacing", "slant"), "circle": ("spacing", "radius")}
_SHORT_FORM = re.compile(r"\s*(line|panel|circle)\s*[: ]\s*(\d+(?:\s*x\s*\d+)*)\s*(?:[, ](.*))?")
_EXAMPLES = "line:16, panel:8x8, panel:4x8x2,spacing=0.5x0.8 or circle:5,radius=0.4"


def is_short_form(described: str | np.ndarray) -> bool:
    return isinstance(described, str) and bool(_SHORT_FORM.fullmatch(described.lower().replace("×", "x")))


def read_array(
    described: str | np.ndarray,
    spacing: float = 0.5,
    element: Element = "isotropic",
    carrier_hz: float | None = None,
) -> Array:
    """`spacing` serves a short form that gives none, and `carrier_hz` turns lengths into wavelengths."""
    if isinstance(described, np.ndarray):
        return _from_columns("array", described, element, SPACINGS)
    if form := _SHORT_FORM.fullmatch(described.lower().replace("×", "x")):
        return _from_short_form(f"array '{described}'", form, spacing, element, carrier_hz)
    path = Path(described).expanduser()
    if not path.is_file():
        raise InputError(f"array: '{described}' is neither a file nor a short form, such as {_EXAMPLES}")
    status = path.stat()
    return _from_file(path, (path.resolve(), status.st_mtime_ns, status.st_size), element, carrier_hz)


def _from_short_form(
    where: str, form: re.Match[str], spacing: float, element: Element, carrier_hz: float | None
) -> Array:
    kind, sizes = form[1], [int(each[:9]) for each in form[2].split("x")]
    words = re.sub(r"\s*([=x])\s*", r"\1", form[3] or "").replace(",", " ").split()
    options = {name: value for name, _, value in (word.partition("=") for word in words)}
    for name in options.keys() - _FORMS[kind]:
        raise InputError(f"{where}: a {kind} has no option '{name}'; {suggest(name, _FORMS[kind])}")
    if len(sizes) not in ((2, 3) if kind == "panel" else (1,)) or sizes[2:] not in ([], [1], [2]):
        raise InputError(f"{where}: the size is not understood; write it as in {_EXAMPLES}")
    if not 1 + (kind == "circle") <= prod(sizes) <= MAX_ANTENNAS:
        raise InputError(
            f"{where}: has {prod(sizes):,} antennas; the limit is {MAX_ANTENNAS:,}, and a circle needs 2"
        )

    def numbers(name: str, default: list[float], counts: tuple[int, ...]) -> list[float]:
        if name not in options:
            return default
        found = re.fullmatch(r"((?:[-+]?(?:\d+\.?\d*|\.\d+)x?)+)(mm|cm|m|)", options[name])
        parts = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)", found[1]) if found else []
        if not found or len(parts) not in counts or (name != "slant" and min(map(float, parts)) <= 0):
            raise InputError(f"{where}: {name}={options[name]} is not understood; write it as in {_EXAMPLES}")
        return [float(each) * _in_wavelengths(where, found[2], carrier_hz) for each in parts]

    steps = numbers("spacing", [spacing], (1, 2) if kind == "panel" else (1,))
    if kind == "line":
        array = Array.line(sizes[0], steps[0], element)
    elif kind == "circle":
        if len(options) > 1:
            raise InputError(f"{where}: give the radius or the spacing, not both")
        radius = numbers("radius", [steps[0] / 2 / np.sin(np.pi / sizes[0])], (1,))[0]
        array = Array.circle(sizes[0], radius, element)
    else:
        usual = [-45.0, 45.0] if sizes[2:] == [2] else [0.0]
        slants = tuple(numbers("slant", usual, (len(usual),)))
        array = Array.panel(sizes[0], sizes[1], slants, (steps[0], steps[-1]), element)
    return _checked(where, array, SPACINGS) if options else array


def _in_wavelengths(where: str, unit: str, carrier_hz: float | None) -> float:
    if unit in ("", "wavelengths"):
        return 1.0
    if unit not in _METRES:
        raise InputError(f"{where}: positions are in wavelengths, m, cm or mm, not in {unit}")
    if carrier_hz is None:
        raise InputError(f"{where}: lengths in {unit} need the carrier frequency; set system.carrier_hz")
    return _METRES[unit] * carrier_hz / LIGHT_MPS


@lru_cache(maxsize=8)
def _from_file(path: Path, version: object, element: Element, carrier_hz: float | None) -> Array:
    where = str(path)
    if path.suffix.lower() in SUFFIXES:
        named = named_arrays(path, (*POSITION_NAMES, "slant_deg", "carrier_hz"))
        if named.keys() & POSITION_NAMES:
            return _from_named(where, named, element, carrier_hz)
        if named := named_arrays(path, ("responses", "azimuth_deg", "elevation_deg")):
            return response_tables.from_named(where, named)
    columns = read_columns(path, _is_known)
    if not any(column.heading for column in columns):
        table = np.column_stack([column.values for column in columns])
        if table.shape[1] == 4 and len(table) > 2 and np.all(np.diff(table[:, 0]) == 1):
            raise InputError(f"{where}: the first of four columns seems to count the rows; give headings")
        return _from_columns(where, table, element, USUAL_SPACINGS)
    if response_tables.has_angles(columns) and not any(column.name in tuple("xyz") for column in columns):
        return response_tables.from_table(where, columns)
    return _from_headed(path, element, carrier_hz)


def _is_known(heading: str) -> bool:
    name = name_and_unit(heading)[0]
    return any(re.fullmatch(each, name) for each in (*_COLUMNS.values(), *response_tables.ANGLES))


def named_arrays(path: Path, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Those of `names` that a .npz or .mat file holds."""
    with ExitStack() as files:
        found = {name: each for name, each in stored_arrays(path, files).items() if name in names}
        for name, each in found.items():
            if each.dtype.kind not in "iufc" or not 0 < prod(each.shape) <= MAX_VALUES:
                raise InputError(f"{path}: '{name}' holds {each}, not 1 to {MAX_VALUES:,} numbers")
        return {name: np.array(each.whole()) for name, each in found.items()}


def _from_named(
    where: str, named: dict[str, np.ndarray], element: Element, carrier_hz: float | None
) -> Array:
    key = "positions_wavelengths" if "positions_wavelengths" in named else "positions_m"
    places = np.atleast_2d(named[key])
    places = places.T if len(places) == 3 != places.shape[1] else places
    slants = named.get("slant_deg", np.zeros(1)).ravel()
    if places.shape[1:] != (3,) or len(slants) not in (1, len(places)):
        raise InputError(
            f"{where}: '{key}' must be (antennas, 3) and 'slant_deg' (antennas,), "
            f"not {places.shape} and {slants.shape}"
        )
    if key == "positions_m":
        own_hz = float(named["carrier_hz"].real.flat[0]) if "carrier_hz" in named else None
        places = places * _in_wavelengths(where, "m", carrier_hz or own_hz)
    return _from_columns(
        where, np.column_stack([places, np.broadcast_to(slants, len(places))]), element, SPACINGS
    )


def _from_headed(path: Path, element: Element, carrier_hz: float | None) -> Array:
    where, columns = str(path), read_named_columns(path, _COLUMNS)
    slant = columns.pop("slant", None)
    if not columns:
        raise InputError(f"{where}: has none of the columns x, y and z")
    units = {each.unit for each in columns.values() if each.values.any()}
    if "" in units and len(units) > 1:
        raise InputError(f"{where}: only some of x, y and z name their unit; name it for each")
    table = np.zeros((len(next(iter(columns.values())).values), 4))
    for name, column in columns.items():
        table[:, "xyz".index(name)] = column.values * _in_wavelengths(where, column.unit, carrier_hz)
    if slant is not None:
        if slant.unit not in ("", "deg", "rad"):
            raise InputError(f"{where}: a slant is in degrees or radians, not in {slant.unit}")
        table[:, 3] = np.rad2deg(slant.values) if slant.unit == "rad" else slant.values
    return _from_columns(where, table, element, USUAL_SPACINGS if "" in units else SPACINGS)


def _from_columns(where: str, table: np.ndarray, element: Element, spacings: tuple[float, float]) -> Array:
    if table.ndim == 2 and len(table) in (3, 4) and table.shape[1] > 4:
        table = table.T
    if table.ndim != 2 or table.shape[1] not in (3, 4) or table.dtype.kind not in "iuf" or not len(table):
        raise InputError(
            f"{where}: needs a row of real x, y, z and perhaps slant_deg for each antenna, or headings "
            f"that name its columns; it holds {table.dtype} of shape {table.shape}"
        )
    if len(table) > MAX_ANTENNAS:
        raise InputError(f"{where}: has {len(table):,} antennas, past the limit of {MAX_ANTENNAS:,}")
    if not np.isfinite(table).all():
        raise InputError(
            f"{where}: antenna {np.argwhere(~np.isfinite(table))[0, 0]} (from 0) has NaN or infinity"
        )
    slants = table[:, 3] if table.shape[1] == 4 else None
    return _checked(where, Array(table[:, :3], slants, element), spacings)


def _checked(where: str, array: Array, spacings: tuple[float, float]) -> Array:
    """Refuse the spacings that a wrong unit gives, and a port that is listed twice."""
    places, nearest = array.positions, []
    for port, place in enumerate(places):
        apart = np.linalg.norm(places - place, axis=1)
        together = apart < SAME_PLACE**2
        twins = np.flatnonzero(together & ((array.slant_deg - array.slant_deg[port]) % 180 == 0))
        if len(twins) > 1:
            raise InputError(
                f"{where}: antennas {twins[0]} and {twins[1]} (from 0) have the same place and polarisation; "
                "is a column of positions, or slant_deg, missing?"
            )
        if not together.all():
            nearest.append(apart[~together].min())
    usual = float(np.median(nearest)) if nearest else 0.5
    if spacings[0] <= usual <= spacings[1]:
        return array
    unit, name = ("mm", "millimetres") if usual > 1 else ("m", "metres")
    remedy = (
        f"For {name}, head the columns x_{unit}, y_{unit} and z_{unit}, and set system.carrier_hz. "
        "If they are wavelengths, head them x_wavelengths and so on"
        if spacings == USUAL_SPACINGS
        else "Check their unit, and that any system.carrier_hz is in Hz"
    )
    raise InputError(
        f"{where}: neighbouring antennas are {usual:.3g} wavelengths apart; "
        f"are the positions in {name}? {remedy}"
    )
