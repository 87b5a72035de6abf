"""Which axis of a stored array of channel estimates is which."""

import re
from math import prod

import numpy as np

from scattermap.blocks.core.errors import InputError, suggest
from scattermap.blocks.core.files.stored_array import StoredArray, joined

ESTIMATE_AXES = ("snapshots", "users", "antennas", "subcarriers")
GRID_AXES = ("slots", "antennas", "symbols", "subcarriers")
SIMULATORS = ("sionna", "deepmimo", "quadriga")
DUMPS = ("ocudu", "srsran")
_FIRST, _PARTS = "_", "parts"
_NAMES = (*ESTIMATE_AXES, "slots", "symbols", "time", _FIRST, _PARTS, *SIMULATORS, *DUMPS)
_SYNONYMS = {
    "channels": "antennas",
    "samples": "time",
    "t": "time",
    "bursts": "snapshots",
    "packets": "snapshots",
}
_SYNONYMS |= dict.fromkeys(("frequency", "frequencies", "tones", "carriers"), "subcarriers")
_SYNONYMS |= {name[:-1]: _SYNONYMS.get(name, name) for name in (*_NAMES, *_SYNONYMS) if name.endswith("s")}
# Arrays of more elements are rare, and bands of more subcarriers are common.
_MANY_ANTENNAS = 256


def parse_axes(text: str) -> tuple[str, ...]:
    words = re.sub(r"[][(),'\"]", " ", text.lower()).split()
    names = tuple(_SYNONYMS.get(word, word) for word in words)
    for name in names:
        if name not in _NAMES:
            raise ValueError(f"'{name}' is not an axis; {suggest(name, _NAMES)}")
        if name in (*SIMULATORS, *DUMPS) and len(names) > 1:
            raise ValueError(f"'{name}' stands for all the axes, so it must stand alone")
    return names


def ordered_estimates(
    array: StoredArray, axes: str, antennas: int | None, name: str, key: str, notes: list[str]
) -> StoredArray:
    """`array` as (snapshot, user, antenna, subcarrier). `antennas` is their number, if that is known."""
    shape = array.shape
    if 0 in shape:
        raise InputError(f"{name}: is empty: its shape is {shape}")
    names = tuple("snapshots" if each == "time" else each for each in parse_axes(axes))
    if array.dtype.kind != "c" and not (array.dtype.kind in "iuf" and {_PARTS, "sionna"} & set(names)):
        raise InputError(
            f"{name}: holds values of type {array.dtype.name}, but channel estimates are complex; if one "
            f"axis holds the real and the imaginary part, call it '{_PARTS}' in {key}.axes"
        )
    if names and names[0] in SIMULATORS:
        names = _simulator_axes(names[0], array, antennas, name)
    elif not names:
        names = _simulator_axes("sionna", array, antennas, name) if len(shape) > 5 else ()
        names = names or _plain_axes(shape, antennas, name, key, notes)
    if set(names) - {*ESTIMATE_AXES, _FIRST, _PARTS} or "antennas" not in names:
        raise InputError(
            f"{key}.axes: channel estimates have antennas, and may have snapshots, users and subcarriers; "
            f"not {', '.join(names)}"
        )
    names = _fitted(names, shape, name)
    if (left := prod(size for size, each in zip(shape, names, strict=False) if each == _FIRST)) > 1:
        notes.append(f"{name}: its shape {shape} holds {left} batch entries or arrays, and the first is read")
    ordered = _arranged(array, names, name)
    if antennas not in (None, ordered.shape[2]):
        raise InputError(
            f"{name}: as ({', '.join(names)}), its shape {shape} has {ordered.shape[2]} antennas, but the "
            f"system has {antennas}; check {key}.axes"
        )
    return ordered


def _fitted(names: tuple[str, ...], shape: tuple[int, ...], name: str) -> tuple[str, ...]:
    """A name for each axis. MATLAB drops axes of size 1 at the end, and adds one to a vector."""
    if len(names) < len(shape) and sum(size > 1 for size in shape) == len(names):
        given = iter(names)
        return tuple(next(given) if size > 1 else _FIRST for size in shape)
    if len(names) < len(shape) or (len(names) > len(shape) and not name.lower().endswith(".mat")):
        raise InputError(f"{name}: has shape {shape}, not ({', '.join(names)})")
    return names[: len(shape)]


def _plain_axes(
    shape: tuple[int, ...], antennas: int | None, name: str, key: str, notes: list[str]
) -> tuple[str, ...]:
    def option(names: tuple[str, ...]) -> str:
        return f"--set {key}.axes={','.join(names)}"

    if len(shape) == 4:
        if antennas in shape and antennas != shape[2]:
            others = iter(("snapshots", "users", "subcarriers"))
            likely = tuple("antennas" if n == shape.index(antennas) else next(others) for n in range(4))
            raise InputError(
                f"{name}: the order of the axes of shape {shape} is unclear: as ({', '.join(ESTIMATE_AXES)}) "
                f"it does not have {antennas} antennas. Settle it with {option(likely)}, or the true order"
            )
        if not antennas and shape[2] > max(shape[3], _MANY_ANTENNAS):
            raise InputError(
                f"{name}: the order of the axes of shape {shape} is unclear: it would have {shape[2]} "
                f"antennas and {shape[3]} subcarriers. Settle it with {option(ESTIMATE_AXES)}, or the true "
                "order"
            )
        return ESTIMATE_AXES
    longer = [size for size in shape if size > 1]
    if len(longer) == 1:
        return ("antennas",)
    if len(shape) == 3 and shape[0] == 1:
        return ESTIMATE_AXES[1:]
    choices = {
        2: f"{option(ESTIMATE_AXES[2:])} or {option(('snapshots', 'antennas'))}",
        3: f"{option(('snapshots', *ESTIMATE_AXES[2:]))} or {option(ESTIMATE_AXES[1:])}, or for "
        f"one subcarrier {option(ESTIMATE_AXES[:3])}",
    }.get(len(shape), f"--set {key}.axes=NAME,NAME,... or a simulator's name ({', '.join(SIMULATORS)})")
    raise InputError(
        f"{name}: has shape {shape}, not ({', '.join(ESTIMATE_AXES)}), so its axes are unclear; "
        f"name them, as in {choices}"
    )


def _simulator_axes(simulator: str, array: StoredArray, antennas: int | None, name: str) -> tuple[str, ...]:
    """The array is the end of the link with `antennas`, or else with more. The other end's are users."""
    parts = (_PARTS,) * (array.dtype.kind != "c")
    shape = array.shape[len(parts) :]

    def receives(rx: int, tx: int) -> bool:
        return rx == antennas if antennas in (rx, tx) else rx >= tx

    if simulator == "sionna" and len(shape) in (6, 7):
        station, users = (_FIRST, "antennas"), ("users", "users")
        ends = (*station, *users) if receives(shape[-5], shape[-3]) else (*users, *station)
        return (*parts, *(_FIRST,) * (len(shape) - 6), *ends, "snapshots", "subcarriers")
    if simulator == "deepmimo" and len(shape) in (3, 4, 5):
        names = ("users", "users", "antennas", "subcarriers", "snapshots")
        return names[1:4] if len(shape) == 3 else names[: len(shape)]
    if simulator == "quadriga" and len(shape) in (3, 4, 5):
        pair = ("antennas", "users") if receives(*shape[:2]) else ("users", "antennas")
        return (*pair, "subcarriers", "snapshots", "users")[: len(shape)]
    layout = {
        "sionna": "Sionna's [batch, rx, rx_ant, tx, tx_ant, time, frequency], with or without the batch",
        "deepmimo": "DeepMIMO's [user, ue_ant, bs_ant, subcarrier], with or without time at the end",
        "quadriga": "QuaDRiGa's [rx_ant, tx_ant, carrier, snapshot], with or without links at the end",
    }[simulator]
    raise InputError(f"{name}: has shape {array.shape}, not {layout}")


def _arranged(array: StoredArray, names: tuple[str, ...], name: str) -> StoredArray:
    """Axes of one name are merged, with the last running fastest. A missing axis has size 1."""
    places = {
        each: [n for n, its in enumerate(names) if its == each] for each in (_FIRST, _PARTS, *ESTIMATE_AXES)
    }
    sizes = {each: prod(array.shape[n] for n in its) for each, its in places.items()}
    if sizes[_PARTS] != (1 if array.dtype.kind == "c" else 2):
        raise InputError(f"{name}: '{_PARTS}' must be an axis of 2 real numbers, but it holds {array}")
    order = [n for its in places.values() for n in its]
    shape = tuple(sizes[each] for each in ESTIMATE_AXES)
    outer = next((n for n in places["snapshots"] if array.shape[n] > 1), None)
    inner = 1 if outer is None else shape[0] // array.shape[outer]

    def slab(axis: int, start: int, stop: int) -> np.ndarray:
        first = start // inner
        stored = array.whole() if outer is None else array.slab(outer, first, -(-stop // inner))
        values = stored.transpose(order)[(0,) * len(places[_FIRST])].reshape(sizes[_PARTS], -1, *shape[1:])
        values = values[:, start - first * inner : stop - first * inner]
        return joined(*values) if len(values) == 2 else values[0]

    return StoredArray(shape, np.dtype(np.complex64), slab)
