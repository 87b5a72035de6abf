"""Tables of an array's measured responses against angle."""

import re

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.tables import Column
from scattermap.blocks.dsp.array.measured import MeasuredArray

FEWEST_AZIMUTHS = 4
"""What a cubic needs."""
LEAST_LIKENESS = 0.6
"""A line's responses half a beamwidth apart correlate by 2 / pi, and a spline cannot bridge more."""

ANGLES = ("azimuth|az|angle|aoa", "elevation|el")
_PARTS = {"re": "re", "real": "re", "i": "re", "im": "im", "imag": "im", "q": "im"}
_PARTS |= {"db": "db", "mag": "size", "magnitude": "size", "amplitude": "size", "abs": "size"}
_PARTS |= {"phase": "deg", "deg": "deg", "rad": "rad"}


def has_angles(columns: list[Column]) -> bool:
    return any(re.fullmatch(ANGLES[0], column.name) for column in columns)


def from_table(where: str, columns: list[Column]) -> MeasuredArray:
    """A row for each direction. Each antenna has one complex column, or two real ones."""
    angles = np.zeros((2, len(columns[0].values)))
    parts: dict[str, list[Column]] = {}
    for column in columns:
        axes = [axis for axis, pattern in enumerate(ANGLES) if re.fullmatch(pattern, column.name)]
        if axes:
            angles[axes[0]] = column.values.real * (180 / np.pi if column.unit == "rad" else 1)
        elif not column.counts_rows:
            # The last word decides, so that the unit does in gain_0_db and phase_0_rad.
            words = [*re.findall(r"[^\W\d_]+", column.name), column.unit]
            kind = next((_PARTS[word] for word in reversed(words) if word in _PARTS), "complex")
            parts.setdefault(kind, []).append(column)
    return _on_grid(where, angles[0], angles[1], _joined(where, parts))


def _by_antenna(where: str, columns: list[Column]) -> np.ndarray:
    """(direction, antenna) in the order of the numbers in the headings, if they have any."""
    numbers = [[int(each[:9]) for each in re.findall(r"\d+", column.heading)] for column in columns]
    if any(numbers) and (not all(numbers) or len(set(map(tuple, numbers))) < len(numbers)):
        raise InputError(f"{where}: every column but the angles must name its own antenna by a number")
    return np.column_stack(
        [columns[at].values for at in sorted(range(len(columns)), key=numbers.__getitem__)]
    )


def _joined(where: str, columns: dict[str, list[Column]]) -> np.ndarray:
    parts = {kind: _by_antenna(where, each) for kind, each in columns.items()}
    if len({each.shape for each in parts.values()}) == 1:
        if parts.keys() == {"complex"} and parts["complex"].imag.any():
            return parts["complex"]
        if parts.keys() == {"re", "im"}:
            return parts["re"] + 1j * parts["im"]
        phases, sizes = parts.keys() & {"deg", "rad"}, parts.keys() & {"db", "size"}
        if len(phases) == 1 and len(sizes) == len(parts) - 1 <= 1:
            phase = parts["rad"] if "rad" in parts else np.deg2rad(parts["deg"].real)
            size = 10 ** (parts["db"] / 20) if "db" in parts else parts.get("size", 1)
            return size * np.exp(1j * phase)
    raise InputError(
        f"{where}: beside azimuth_deg and any elevation_deg, each antenna needs one column of complex "
        "numbers, or two such as re_0 and im_0, or gain_0_db and phase_0_deg"
    )


def from_named(where: str, named: dict[str, np.ndarray]) -> MeasuredArray:
    """`responses` is (direction, antenna) with an angle for each row, or (azimuth, elevation, antenna)."""
    if not named.keys() >= {"responses", "azimuth_deg"}:
        raise InputError(f"{where}: needs 'positions_wavelengths', or 'responses' and 'azimuth_deg'")
    responses, azimuths = named["responses"], named["azimuth_deg"].real.ravel().astype(float)
    elevations = named.get("elevation_deg", np.zeros(1)).real.ravel().astype(float)
    if responses.ndim == 3 and responses.shape[:2] == (len(azimuths), len(elevations)):
        azimuths, elevations = (each.ravel() for each in np.meshgrid(azimuths, elevations, indexing="ij"))
        responses = responses.reshape(len(azimuths), -1)
    if responses.ndim == 2 and len(responses) != len(azimuths):
        responses = responses.T
    if responses.ndim != 2 or len(responses) != len(azimuths) or len(elevations) not in (1, len(azimuths)):
        raise InputError(
            f"{where}: 'responses' is {named['responses'].shape}, which does not fit {len(azimuths)} "
            f"azimuths and {len(elevations)} elevations; it is (azimuths, antennas), or "
            "(azimuths, elevations, antennas)"
        )
    return _on_grid(where, azimuths, np.broadcast_to(elevations, len(azimuths)), responses)


def _on_grid(where: str, azimuth: np.ndarray, elevation: np.ndarray, responses: np.ndarray) -> MeasuredArray:
    if not all(np.isfinite(each).all() for each in (azimuth, elevation, responses)):
        raise InputError(f"{where}: holds NaN or infinity")
    if not responses.any(axis=1).all():
        raise InputError(
            f"{where}: the response at {azimuth[responses.any(axis=1).argmin()]:g}° is all zeros"
        )
    if np.abs(elevation).max() > 90:
        raise InputError(
            f"{where}: elevations lie within ±90° of the horizon; is this the angle from zenith?"
        )
    if len(np.unique(np.column_stack([azimuth, elevation]), axis=0)) < len(azimuth):
        raise InputError(f"{where}: a direction is listed twice; is the column elevation_deg missing?")
    azimuths, column = np.unique(_unbroken(azimuth).round(6), return_inverse=True)
    elevations, row = np.unique(elevation.round(6), return_inverse=True)
    if len(azimuths) < FEWEST_AZIMUTHS or len(set(zip(column, row, strict=True))) < len(azimuths) * len(
        elevations
    ):
        raise InputError(f"{where}: needs the same {FEWEST_AZIMUTHS} or more azimuths at every elevation")
    table = np.zeros((len(azimuths), len(elevations), responses.shape[1]), complex)
    table[column, row] = responses
    array = MeasuredArray(azimuths, elevations, table)
    for axis, name in enumerate(("azimuths", "elevations")[: 1 + array.has_height]):
        if (likeness := float(np.quantile(array.likeness(axis), 0.25))) < LEAST_LIKENESS:
            raise InputError(
                f"{where}: the responses at adjacent {name} correlate by only {likeness:.2f}, so nothing "
                "can be said between them; measure at least twice in each beamwidth"
            )
    return array


def _unbroken(azimuth: np.ndarray) -> np.ndarray:
    """The azimuths as one run that starts after the widest gap, so that 350, 0, 10 becomes -10, 0, 10."""
    around = np.unique((azimuth + 180) % 360 - 180)
    gaps = np.diff(around, prepend=around[-1] - 360)
    start = around[gaps.argmax()] if gaps.max() > gaps[0] + 1e-6 else around[0]
    return start + (azimuth - start + 1e-7) % 360 - 1e-7
