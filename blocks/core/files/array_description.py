"""What `system.array` holds: a short form, a table of positions, or a table of measured responses."""

import re
from contextlib import ExitStack
from functools import lru_cache
from math import prod
from pathlib import Path

import numpy as np

from scattermap.blocks.core.errors import InputError, suggest
from scattermap.blocks.core.files.array_files import SUFFIXES, stored_arrays
from scattermap.blocks.core.files.tables import MAX_VALUES, read_headed_table
from scattermap.blocks.dsp.array.geometry import SAME_PLACE, Array, Element

LIGHT_MPS = 299_792_458.0
MAX_ANTENNAS = 4096
WIDEST_SPACING = 8.0
"""Wavelengths, as for `system.spacing`. A table that is sparser than this is in some other unit."""
CLOSEST_SPACING = 0.1
"""Wavelengths. Real elements do not fit closer, and half a wavelength above 1.5 GHz is less in metres."""

_METRES = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001}
_WAVELENGTHS = ("", "wavelengths", "wavelength", "wl", "lambda", "λ")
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
        return _from_columns("array", described, element)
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
    return _checked(where, array) if options else array


def _in_wavelengths(where: str, unit: str, carrier_hz: float | None) -> float:
    if unit in _WAVELENGTHS:
        return 1.0
    if carrier_hz is None:
        raise InputError(f"{where}: lengths in {unit} need the carrier frequency; set system.carrier_hz")
    return _METRES[unit] * carrier_hz / LIGHT_MPS


@lru_cache(maxsize=8)
def _from_file(path: Path, version: object, element: Element, carrier_hz: float | None) -> Array:
    from scattermap.blocks.core.files import response_tables

    where = str(path)
    if path.suffix.lower() in SUFFIXES:
        named = named_arrays(path, ("positions_wavelengths", "positions_m", "slant_deg", "carrier_hz"))
        if "positions_wavelengths" in named or "positions_m" in named:
            return _from_named(where, named, element, carrier_hz)
        if named := named_arrays(path, ("responses", "azimuth_deg", "elevation_deg")):
            return response_tables.from_named(where, named)
    headings, table = read_headed_table(path)
    if not headings:
        return _from_columns(where, table, element)
    names = [re.sub(r"[\W_]", "", each.casefold()) for each in headings]
    if response_tables.has_angles(names) and not any(map(_axis, names)):
        return response_tables.from_table(where, headings, table)
    return _from_headed(where, headings, names, table, element, carrier_hz)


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
    return _from_columns(where, np.column_stack([places, np.broadcast_to(slants, len(places))]), element)


def _axis(name: str) -> tuple[str, str] | None:
    """The axis and the unit that a heading names."""
    found = re.fullmatch(r"(?:pos|position)?([xyz])(?:pos|position)?(?:in(?=.))?(.*)", name)
    return (found[1], found[2]) if found and found[2] in (*_METRES, *_WAVELENGTHS) else None


def _from_headed(
    where: str,
    headings: list[str],
    names: list[str],
    table: np.ndarray,
    element: Element,
    carrier_hz: float | None,
) -> Array:
    columns: dict[str, np.ndarray] = {}
    for heading, name, values in zip(headings, names, table.T, strict=True):
        if axis := _axis(name):
            key, values = axis[0], values * _in_wavelengths(where, axis[1], carrier_hz)
        elif slant := re.fullmatch(r"(?:slant|pol|polari[sz]ation)(?:angle)?(deg|degrees|rad|)", name):
            key, values = "slant_deg", values * (180 / np.pi if slant[1] == "rad" else 1)
        elif re.fullmatch(
            r"|unnamed0|n|no|id|index|(ant|antenna|port|element|ch|channel)(id|no|index|number)?", name
        ):
            key = "antenna"
        else:
            raise InputError(
                f"{where}: the column {heading!r:.40} is unknown; an array has x, y and z (in wavelengths, "
                "or as x_m or x_mm), and perhaps slant_deg and antenna"
            )
        if key in columns and key != "antenna":
            raise InputError(f"{where}: two columns give {key}; keep one")
        columns[key] = values
    if not columns.keys() & set("xyz"):
        raise InputError(f"{where}: has none of the columns x, y and z")
    table = np.column_stack([columns.get(key, np.zeros(len(table))) for key in (*"xyz", "slant_deg")])
    if "antenna" in columns:
        numbers = columns["antenna"].real
        if not np.array_equal(np.sort(numbers), numbers.min() + np.arange(len(numbers))):
            raise InputError(f"{where}: the antennas' numbers repeat or skip; give one row for each antenna")
        table = table[np.argsort(numbers)]
    return _from_columns(where, table, element)


def _from_columns(where: str, table: np.ndarray, element: Element) -> Array:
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
    if table.shape[1] == 4 and len(table) > 2 and np.all(np.diff(table[:, 0]) == 1) and table[0, 0] in (0, 1):
        if np.ptp(table[:, 3]) < WIDEST_SPACING and table[:, 1:3].any():
            raise InputError(f"{where}: the first of four columns seems to count the rows; give headings")
    return _checked(where, Array(table[:, :3], table[:, 3] if table.shape[1] == 4 else None, element))


def _checked(where: str, array: Array) -> Array:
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
    # Half a wavelength at 28 GHz is 5.4 mm, which would pass for a sparse array.
    if usual > WIDEST_SPACING / 2 and not (array.is_line and "'" in where and usual <= WIDEST_SPACING):
        cause = "millimetres or centimetres? Head the columns x_mm, y_mm and z_mm"
    elif usual < CLOSEST_SPACING:
        cause = "metres? Head the columns x_m, y_m and z_m"
    else:
        return array
    raise InputError(
        f"{where}: neighbouring antennas are {usual:.3g} wavelengths apart. Are the positions in {cause}, "
        "and set or check system.carrier_hz"
    )
