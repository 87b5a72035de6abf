"""Opens what `acquire` is given, and takes the system's sizes from it."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from os import PathLike, fspath
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from scattermap.blocks import Bursts, InputError, Samples, Settings, Sweep, System
from scattermap.blocks.core.array_settings import ArraySettings
from scattermap.blocks.core.errors import suggest
from scattermap.blocks.core.files.pilot_files import checked_pilots, read_pilots
from scattermap.blocks.core.setting_values import from_text, split_override
from scattermap.blocks.core.sounding_settings import MAX_CHIPS, OFDM_KEYS
from scattermap.blocks.dsp.array.geometry import Array
from scattermap.blocks.dsp.sounding.pilots import FAMILIES
from scattermap.blocks.io.recordings.frame_files import RecordedFrames
from scattermap.blocks.io.recordings.layout import BURST_AXES, Expected, parse_axes
from scattermap.blocks.io.recordings.opening import FileOptions, Recording, StoredBursts, open_recording
from scattermap.blocks.io.recordings.streams import Stream
from scattermap.flowgraphs.engine.graph.flowgraph import Flowgraph

Data: TypeAlias = str | PathLike[str] | np.ndarray

_Options = TypeVar("_Options", bound=Settings)


class Overrides:
    """Settings from a mapping, or from KEY=VALUE texts, to be applied as their tables come into being."""

    def __init__(self, settings: Mapping[str, Any] | Iterable[str] | None) -> None:
        self._are_texts = not isinstance(settings, Mapping)
        texts = [settings] if isinstance(settings, str) else settings or ()
        self._values = dict(settings) if isinstance(settings, Mapping) else dict(map(split_override, texts))

    def keys_of(self, table: str) -> list[str]:
        return [key.partition(".")[2] for key in self._values if key.startswith(f"{table}.")]

    def options(self, kind: type[_Options], table: str, defaults: Mapping[str, Any]) -> _Options:
        given = {key: self._values[f"{table}.{key}"] for key in self.keys_of(table)}
        if self._are_texts:
            given = {key: from_text(text, kind, key) for key, text in given.items()}
        return kind.parse({**defaults, **given}, table)

    def apply(self, graph: Flowgraph, to_system: bool) -> None:
        """Set the [system] keys, or else those of the blocks. A block's type is set before its settings."""
        for key in sorted(self._values, key=lambda key: not key.endswith(".type")):
            table, value = key.partition(".")[0], self._values[key]
            if table not in ("source", "fast") and (table == "system") == to_system:
                graph.set(key, graph.read_value(key, value) if self._are_texts else value)


class Inputs:
    """The recording and any fast bursts. The sizes that they imply are set in `graph.system`."""

    recording: Recording
    fast: StoredBursts | None = None
    port: str
    """The port by which the recording's frames leave."""

    def __init__(self, graph: Flowgraph, overrides: Overrides, fast: Data | None) -> None:
        self.notes: list[str] = []
        self._table, self._fixed = graph.system, set(overrides.keys_of("system"))
        overrides.apply(graph, to_system=True)
        if fast is None and overrides.keys_of("fast"):
            raise InputError(f"fast.{overrides.keys_of('fast')[0]}: there are no fast bursts; give --fast")

    def _checked_system(self) -> System:
        try:
            return System.parse(self._table, "system")
        except InputError as error:
            from_files = any(name in str(error) for name in ("antennas", "_length", "users"))
            raise InputError(f"{self.recording.name}: {error}" if from_files else str(error)) from None

    def as_stored(self, response: np.ndarray, first: int) -> np.ndarray:
        """The `response` of the fast bursts from `first` on, laid out as their file is."""
        return response

    def describe(self) -> str:
        return f"bursts of {self._size('burst_length')} samples"

    @property
    def recordings(self) -> list[Recording]:
        return [self.recording, self.fast] if self.fast else [self.recording]

    def _size(self, name: str) -> int:
        """A size of the system as it stands, which need not fit the others yet."""
        field = System.model_fields[name]
        value = self._table.get(name, field.default)
        if type(value) is not int or value < 0:
            System.parse({name: value}, "system")
        return int(value)

    def _require(self, name: str, value: int, where: str) -> None:
        if name in self._fixed and self._size(name) != value:
            raise InputError(f"{where}: needs system.{name} = {value}, but that is set to {self._size(name)}")
        self._table[name] = value

    def _prefer(self, name: str, value: Any) -> None:
        if name not in self._fixed:
            self._table[name] = value


class ChipInputs(Inputs):
    def __init__(
        self,
        graph: Flowgraph,
        overrides: Overrides,
        recording: Data | Sequence[str | PathLike[str]],
        pilots: Data,
        fast: Data | None,
        files: ExitStack,
    ) -> None:
        super().__init__(graph, overrides, fast)
        if key := next(iter(self._fixed & set(OFDM_KEYS)), None):
            raise InputError(f"system.{key}: is for OFDM; give --csi or --srs in place of --pilots")
        for key in OFDM_KEYS:
            self._table.pop(key, None)
        self._chips = self._use_pilots(pilots)
        self._array = self._described_array()
        source = graph.blocks.get("source")
        written = source.params if source and source.type == "recording" else {}
        options = overrides.options(FileOptions, "source", {k: v for k, v in written.items() if k != "path"})
        expected = self._expected()
        # Raw IQ has no channel count, so it takes the flowgraph's.
        if self._array:
            expected = expected._replace(usual_antennas=self._array.antennas)
        elif "antennas" in self._table:
            expected = expected._replace(usual_antennas=self._size("antennas"))
        self.recording = open_recording(files_or_array(recording), options, expected, files, self.notes)
        if geometry := getattr(self.recording, "geometry", None):
            self._table |= geometry.settings(self._table, self.recording.name, self.notes)
            self._array = self._described_array()
        self.port = self._use_sizes(self.recording)
        if fast is not None:
            self.fast = self._open_fast(fast, options, overrides, files)
        system = self._checked_system()
        if isinstance(self.recording, StoredBursts):
            self.recording = self.recording.without_dc(system)
        if self.fast:
            self.fast = self.fast.without_dc(system, fast=True)

    def _described_array(self) -> Array | None:
        if not len(self._table.get("array", "")):
            return None
        own = ArraySettings.model_fields.keys() - ({"antennas", "chains"} - self._fixed)
        return ArraySettings.parse(
            {key: self._table[key] for key in own & self._table.keys()}, "system"
        ).aperture

    def _use_pilots(self, pilots: Data) -> int | None:
        """Their length; None for a code family, which has any."""
        if "pilots" in self._fixed:
            raise InputError("system.pilots: the pilots are given by --pilots")
        named = path_or_array(pilots)
        self._table["pilots"] = named if isinstance(named, np.ndarray) else str(named)
        if isinstance(named, np.ndarray):
            chips = checked_pilots(named, "pilots")
        elif str(named) in FAMILIES:
            return None
        elif named.suffix or named.exists():
            chips = read_pilots(named)
        else:
            raise InputError(f"{named}: is neither a file nor a code family; {suggest(str(named), FAMILIES)}")
        self._require("users", len(chips), "pilots" if chips is named else str(named))
        return chips.shape[1]

    def _expected(self) -> Expected:
        antennas, length, taps = map(self._size, ("antennas", "burst_length", "taps"))
        return Expected(
            antennas if "antennas" in self._fixed else None,
            length if "burst_length" in self._fixed else None,
            taps,
            length,
            None if self._chips is None else max(self._chips - taps + 1, 2),
        )

    def _use_sizes(self, recording: Recording) -> str:
        """Returns the port by which the recording's frames leave."""
        if isinstance(recording, RecordedFrames):
            return self._use_recorded_system(recording)
        if isinstance(recording, StoredBursts):
            count, antennas, length = recording.shape
            self._require("burst_length", length, recording.name)
            self._table["search_bursts"] = min(self._size("search_bursts"), count)
        elif (antennas := recording.channels) == 1:
            raise InputError(
                f"{recording.name}: has one channel, but a map needs an array; "
                "is core:num_channels missing, or the collection that lists the other channels?"
            )
        elif longest := self._expected().longest:
            self._prefer("burst_length", min(longest, MAX_CHIPS))
        if self._array and self._array.antennas != antennas:
            raise InputError(
                f"{recording.name}: has {antennas} antennas, but the array has {self._array.antennas}; "
                "its table needs a row for each port, and so for each polarisation"
            )
        self._require("antennas", antennas, recording.name)
        self._prefer("chains", min(self._size("chains"), antennas))
        self._prefer("fast_length", self._size("burst_length"))
        self._prefer("payload", 0)
        return "samples" if isinstance(recording, Stream) else "bursts"

    def _use_recorded_system(self, recording: RecordedFrames) -> str:
        first = next(recording.frames(), None)
        if not isinstance(first, Bursts | Sweep | Samples):
            raise InputError(
                f"{recording.name}: holds {type(first).__name__ if first else 'no whole'} frames, "
                "not bursts or a stream; replay it in a flowgraph, with the recording source"
            )
        for name in recording.system.keys() & System.model_fields.keys() - {"pilots"}:
            if name != "users" or self._chips is None:
                self._prefer(name, recording.system[name])
        recording.check_system(System.parse(self._table, "system"), first)
        return "sweep" if isinstance(first, Sweep) else "bursts" if isinstance(first, Bursts) else "samples"

    def _open_fast(
        self, fast: Data, main: FileOptions, overrides: Overrides, files: ExitStack
    ) -> StoredBursts:
        axes = main.axes if len(parse_axes(main.axes)) == 3 else ",".join(BURST_AXES)
        inherited = main.model_dump(include={"datatype", "swap_iq", "channel_order", "remove_dc"})
        options = overrides.options(FileOptions, "fast", inherited | {"axes": axes})
        antennas, length = self._size("antennas"), self._size("fast_length")
        expected = self._expected()._replace(
            antennas=antennas,
            length=length if "fast_length" in self._fixed else None,
            usual_length=length,
            key="fast",
        )
        bursts = open_recording(path_or_array(fast), options, expected, files, self.notes)
        if not isinstance(bursts, StoredBursts):
            raise InputError(
                f"{bursts.name}: fast bursts must be an array of bursts, or SigMF that annotates them"
            )
        if bursts.shape[1] != antennas:
            raise InputError(
                f"{bursts.name}: has {bursts.shape[1]} antennas, but the recording has {antennas}"
            )
        self._prefer("payload", 0)
        payload = self._size("payload")
        self._require(
            "fast_length", bursts.shape[2] - (payload and self._size("taps") - 1 + payload), bursts.name
        )
        self._table["fast_bursts"] = max(min(self._size("fast_bursts"), bursts.shape[0]), 1)
        return bursts


def files_or_array(data: Data | Sequence[str | PathLike[str]]) -> Path | list[Path] | np.ndarray:
    if isinstance(data, list | tuple) and data and all(isinstance(each, str | PathLike) for each in data):
        paths = [Path(fspath(each)).expanduser() for each in data]
        return paths if len(paths) > 1 else paths[0]
    return path_or_array(data)  # type: ignore[arg-type]


def path_or_array(data: Data) -> Path | np.ndarray:
    if isinstance(data, str | PathLike):
        return Path(fspath(data)).expanduser()
    try:
        return np.asarray(data)
    except ValueError as error:
        raise InputError(f"neither a path nor an array: {error}") from None
