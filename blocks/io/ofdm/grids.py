"""Opens a recording of a 5G uplink: as resource grids, or else as a stream."""

import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files import array_files
from scattermap.blocks.core.files.regions import Region
from scattermap.blocks.core.files.sample_types import SampleType
from scattermap.blocks.core.files.stored_array import StoredArray
from scattermap.blocks.dsp.sounding.srs import PRB, SYMBOLS, Carrier
from scattermap.blocks.io.ofdm.axes import DUMPS, GRID_AXES, parse_axes
from scattermap.blocks.io.ofdm.options import OfdmFileOptions
from scattermap.blocks.io.recordings.layout import STREAM_AXES, Expected
from scattermap.blocks.io.recordings.opening import RAW_SUFFIXES, FileOptions, open_recording
from scattermap.blocks.io.recordings.streams import Stream

_LOG_LINE = re.compile(
    rb"\[\s*(\d{1,4})\.(\d{1,3})\]\s*RX_SYMBOL: sector=(\d+) offset=(\d{1,18}) size=(\d{1,18})"
)
_FRAMES = 1024
# A measured rate differs by the clock's error, and the next size of FFT by 128 / 32768 or more.
_RATE_WITHIN = 1e-3


@dataclass(frozen=True)
class StoredGrids:
    name: str
    antennas: int
    indices: np.ndarray
    """(grid,) the slots since the first, as far as the file says."""
    read: Callable[[int], np.ndarray]
    """read(n) is (antenna, symbol, subcarrier)."""
    first_slot: int | None = None


def open_uplink(
    source: Path | list[Path] | np.ndarray,
    options: OfdmFileOptions,
    carrier: Carrier,
    antennas: int | None,
    files: ExitStack,
    notes: list[str],
    key: str,
) -> StoredGrids | Stream:
    """`antennas` is their number, if that is known. Raw files need it."""
    axes = tuple("slots" if each == "snapshots" else each for each in parse_axes(options.axes))
    if isinstance(source, Path) and _is_dump(source, options, carrier, antennas):
        return _dump(Region.of_file(source, files), options, carrier, antennas, notes, key)
    is_stream = sorted(axes) == sorted(STREAM_AXES)
    if axes and not is_stream and sorted(axes) not in (sorted(GRID_AXES), sorted(GRID_AXES[1:])):
        raise InputError(
            f"{key}.axes: an uplink is a grid ({', '.join(GRID_AXES)}), a stream (time, antennas), or the "
            f"symbol dump of {' or '.join(DUMPS)}; not {', '.join(axes)}"
        )
    name, array = f"the {key} array", StoredArray.of(source) if isinstance(source, np.ndarray) else None
    if isinstance(source, Path) and source.suffix.lower() in array_files.SUFFIXES:
        name, array = str(source), _chosen(source, options, files, key)
    if array and (len(array.shape) != 2 or (axes and not is_stream)):
        return _grids(array, name, axes, carrier, antennas, key)
    if array and not axes:
        axes = STREAM_AXES if array.shape[0] >= array.shape[1] else STREAM_AXES[::-1]
    given = options.model_dump(include={"variable", "datatype", "swap_iq", "channel_order"})
    given |= {"axes": axes, "annotations": False}
    expected = Expected(antennas, None, 1, carrier.fft_size, key=key)
    stream = open_recording(source, FileOptions.parse(given, key), expected, files, notes)
    if not isinstance(stream, Stream):
        raise InputError(f"{stream.name}: holds bursts or frames, not a resource grid or a stream")
    if stream.sample_rate and abs(stream.sample_rate / carrier.sample_rate_hz - 1) > _RATE_WITHIN:
        raise InputError(
            f"{stream.name}: has {stream.sample_rate / 1e6:g} million samples a second, but the carrier has "
            f"{carrier.sample_rate_hz / 1e6:g}; set its fft_size and sample_rate_hz to the recording's"
        )
    return stream


def _chosen(path: Path, options: OfdmFileOptions, files: ExitStack, key: str) -> StoredArray:
    return array_files.choose(
        array_files.stored_arrays(path, files),
        [
            lambda name, _: name == key == "fast",
            lambda name, each: each.dtype.kind == "c" and SYMBOLS in each.shape and name != "fast",
            lambda name, each: each.dtype.kind == "c" and name != "fast",
        ],
        str(path),
        "complex array of a resource grid or of a stream",
        options.variable,
        f"choose one with --set {key}.variable=NAME",
    )


def _grids(
    array: StoredArray, name: str, axes: tuple[str, ...], carrier: Carrier, antennas: int | None, key: str
) -> StoredGrids:
    shape = array.shape
    if array.dtype.kind != "c" or 0 in shape:
        raise InputError(f"{name}: holds {array}, but a resource grid is complex and not empty")
    if len(shape) not in (3, 4) or len(axes) not in (0, len(shape)):
        raise InputError(
            f"{name}: has shape {shape}, not a grid ({', '.join(axes or GRID_AXES)}) or a stream (time, "
            "antennas)"
        )
    usual, wanted = GRID_AXES[-len(shape) :], {"symbols": SYMBOLS, "subcarriers": carrier.subcarriers}

    def fits(order: tuple[str, ...]) -> bool:
        sizes = wanted | ({"antennas": antennas} if antennas else {})
        return all(shape[order.index(axis)] == size for axis, size in sizes.items())

    if not fits(order := axes or usual):
        sizes = dict(zip(order, shape, strict=True))
        if other := next(filter(fits, permutations(usual)), None):
            cause = (
                f"the order of its axes is unclear; settle it with --set {key}.axes={','.join(other)}, or "
                "the true order"
            )
        elif sizes["symbols"] != SYMBOLS:
            cause = f"a slot has {SYMBOLS} symbols; for channel estimates, use --csi"
        elif sizes["subcarriers"] != carrier.subcarriers:
            cause = (
                f"it has {sizes['subcarriers'] / PRB:g} resource blocks, but carrierBandwidth is "
                f"{carrier.prbs}"
            )
        else:
            cause = f"it has {sizes['antennas']} antennas, but the system has {antennas}"
        raise InputError(f"{name}: its shape {shape} does not fit ({', '.join(order)}): {cause}")
    ordered = array.transposed(tuple(map(order.index, usual)))
    if len(shape) == 3:
        return StoredGrids(name, ordered.shape[0], np.arange(1), lambda _: ordered.whole())
    return StoredGrids(
        name, ordered.shape[1], np.arange(ordered.shape[0]), lambda n: ordered.slab(0, n, n + 1)[0]
    )


def _is_dump(path: Path, options: OfdmFileOptions, carrier: Carrier, antennas: int | None) -> bool:
    """Unasked, a raw file is a dump if it is a whole number of grids, which a stream is only by chance."""
    if options.axes or options.log:
        return options.axes in ("", *DUMPS)
    is_raw = path.suffix.lower() in ("", ".cf32", ".fc32", ".cfile", *RAW_SUFFIXES) and not options.datatype
    if not (is_raw and path.is_file()) or path.with_suffix(".sigmf-meta").exists():
        return False
    return path.stat().st_size % (8 * SYMBOLS * carrier.subcarriers * (antennas or 1)) == 0


def _dump(
    file: Region, options: OfdmFileOptions, carrier: Carrier, antennas: int | None, notes: list[str], key: str
) -> StoredGrids:
    kind = SampleType.parse(options.datatype or "cf32", f"{key}.datatype")
    port, first = SYMBOLS * carrier.subcarriers, None
    if options.log:
        slots, offsets, size = _read_log(Path(options.log).expanduser(), carrier, notes)
        if size % port or antennas not in (None, size // port):
            raise InputError(
                f"{options.log}: its grids have {size} samples, which is not {antennas or 'a number of'} "
                f"ports of {SYMBOLS} x {carrier.subcarriers}; check carrierBandwidth, and that "
                "log.phy_rx_symbols_port was 'all'"
            )
        whole = (offsets + size) * kind.size <= file.size
        if not whole.all():
            notes.append(
                f"{file.name}: ends before {np.sum(~whole)} of the {len(whole)} grids in {options.log}"
            )
        antennas, first, indices, offsets = (
            size // port,
            int(slots[0]),
            (slots - slots[0])[whole],
            offsets[whole],
        )
    elif not antennas:
        raise InputError(
            f"{file.name}: a symbol dump does not say its ports; give --array, --set system.antennas=N, or "
            f"the base station's log as --set {key}.log=FILE"
        )
    else:
        count, spare = divmod(file.size, antennas * port * kind.size)
        if spare:
            raise InputError(
                f"{file.name}: its size is no whole number of grids of {antennas} x {SYMBOLS} x "
                f"{carrier.subcarriers}: it also holds PRACH or is cut short (give the log, as --set "
                f"{key}.log=FILE), or the antennas or carrierBandwidth are wrong"
            )
        indices = np.arange(count)
        offsets = indices * antennas * port
    if not len(indices):
        raise InputError(f"{file.name}: holds no whole grid")
    shape = antennas, SYMBOLS, carrier.subcarriers

    def read(n: int) -> np.ndarray:
        return kind.decode(file.read(int(offsets[n]) * kind.size, shape[0] * port * kind.size), 1).reshape(
            shape
        )

    return StoredGrids(file.name, antennas, indices, read, first)


def _read_log(path: Path, carrier: Carrier, notes: list[str]) -> tuple[np.ndarray, np.ndarray, int]:
    """The slot and the offset of each grid of the first sector, and a grid's size in samples."""
    try:
        with path.open("rb") as file:
            lines = iter(lambda: file.readline(2**16), b"")
            rows = np.array(
                [list(map(int, match.groups())) for line in lines if (match := _LOG_LINE.search(line))]
            )
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if not len(rows):
        raise InputError(
            f"{path}: has no RX_SYMBOL lines; the base station writes them with log.phy_level at info"
        )
    if len(set(rows[:, 2])) > 1:
        notes.append(f"{path}: lists several sectors, and only sector {rows[0, 2]} is read")
    frame, slot, _, offsets, sizes = rows[rows[:, 2] == rows[0, 2]].T
    if slot.max() >= carrier.slots_in_frame:
        raise InputError(
            f"{path}: has slot {slot.max()}, which is too high for the configured subcarrierSpacing"
        )
    slots = np.unwrap(frame * carrier.slots_in_frame + slot, period=_FRAMES * carrier.slots_in_frame)
    return slots.astype(int), offsets, int(sizes[0])
