"""A flowgraph's own receiver, run over a recording of the whole array."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any, Self

import numpy as np

from scattermap.blocks import (
    Beams,
    Bursts,
    ChannelEstimates,
    Covariances,
    Frame,
    InputError,
    Paths,
    RunError,
    SparsityMap,
    Transmitters,
)
from scattermap.blocks.core.files.sample_types import check_peak
from scattermap.blocks.core.warning_log import WarningLog
from scattermap.blocks.dsp.array.ambiguity import first_twin
from scattermap.blocks.io.recordings.frame_files import RecordedFrames
from scattermap.blocks.io.recordings.opening import Recording
from scattermap.blocks.io.recordings.streams import Stream
from scattermap.flowgraphs.acquisition.inputs import ChipInputs, Data, Inputs, Overrides
from scattermap.flowgraphs.acquisition.ofdm_inputs import OfdmInputs, Srs
from scattermap.flowgraphs.acquisition.path_wiring import list_paths
from scattermap.flowgraphs.acquisition.result import Result
from scattermap.flowgraphs.acquisition.rewiring import RESULT_KINDS, rewire, use_newest_beams
from scattermap.flowgraphs.acquisition.spool import Spool
from scattermap.flowgraphs.engine.control.running import run
from scattermap.flowgraphs.engine.graph.flowgraph import Flowgraph

Progress = Callable[[float], None]


def acquire(
    recording: Data | Sequence[str | PathLike[str]],
    pilots: Data | None = None,
    *,
    csi: bool = False,
    srs: Srs | None = None,
    array: Data | None = None,
    fast: Data | None = None,
    flowgraph: Flowgraph | str | Path = "live",
    settings: Mapping[str, Any] | Iterable[str] | None = None,
    noise_power: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """The receiver's state after the last sweep of a recording. Bad input raises InputError.

    recording: complex (bursts, antennas, T), or a file of bursts or of a stream. Each J bursts are a sweep.
        A list of files has one for each channel.
    pilots: (users, at least taps - 1 + T), precursors first; or a file, or the name of a code family.
    csi: in place of pilots: the recording holds channel estimates (snapshots, users, antennas, subcarriers).
    srs: in place of pilots: a JSON file of 5G SRS resources, or its tables. The recording is a resource grid
        (slots, antennas, 14, subcarriers), or a stream (time, antennas).
    array: a table of positions (antennas, 3), a file, or a short form such as "circle:5". A line by default.
    fast: complex (bursts, antennas, T_fast), more OFDM, or a file. They go through the last sweep's beams.
    settings: {"system.taps": 16} or ["system.taps=16"], with the keys of `--set`.
    progress: called with the share of the work that is done, from 0 to 1.
    """
    with Acquisition(
        recording, pilots, fast, flowgraph, settings, noise_power, array=array, csi=csi, srs=srs
    ) as job:
        result = job.run(progress)
        read: dict[str, Any] = {name: np.asarray(each) for name, each in job.estimates.spools.items()}
        return replace(result, **read)


class Estimates:
    """The estimates of the newest sweep's fast bursts. There may be any number, so they wait on disk."""

    def __init__(self, files: ExitStack, inputs: Inputs) -> None:
        self.channel, self.response = Spool(files), Spool(files)
        self._inputs, self._sweep = inputs, -1

    def keep_only(self, sweep: int) -> None:
        if sweep != self._sweep:
            self.channel.clear()
            self.response.clear()
            self._sweep = sweep

    def add(self, frame: ChannelEstimates) -> None:
        self.keep_only(frame.sweep)
        self.channel.add(frame.channel)
        if frame.response is not None:
            self.response.add(self._inputs.as_stored(frame.response, len(self.response)))

    @property
    def spools(self) -> dict[str, Any]:
        """Those that hold anything, by their key in the result."""
        return {name: each for name in ("channel", "response") if len(each := getattr(self, name))}


class Acquisition:
    """`acquire` in steps: making one checks the input, `run` does the work, and `save` writes the file."""

    def __init__(
        self,
        recording: Data | Sequence[str | PathLike[str]],
        pilots: Data | None,
        fast: Data | None,
        flowgraph: Flowgraph | str | Path,
        settings: Mapping[str, Any] | Iterable[str] | None,
        noise_power: float | None,
        calibration: Path | None = None,
        array: Data | None = None,
        csi: bool = False,
        srs: Srs | None = None,
    ) -> None:
        if (pilots is not None) + csi + (srs is not None) != 1:
            raise InputError("say what the users send, with one of --pilots FILE, --csi and --srs FILE.json")
        self._graph = graph = (
            flowgraph.copy() if isinstance(flowgraph, Flowgraph) else Flowgraph.load(flowgraph)
        )
        overrides = Overrides(settings)
        graph.run.pop("pace", None)
        if array is not None:
            if "array" in overrides.keys_of("system"):
                raise InputError("system.array: the array is given by --array")
            graph.system["array"] = fspath(array) if isinstance(array, PathLike) else array
        self._warnings = WarningLog()
        with ExitStack() as files, self._warnings.gathering():
            self.inputs: Inputs = (
                OfdmInputs(graph, overrides, recording, srs, fast, files)
                if pilots is None
                else ChipInputs(graph, overrides, recording, pilots, fast, files)
            )
            calibrate = bool(calibration or overrides.keys_of("calibrator"))
            if self.inputs.port != "samples" and overrides.keys_of("framer"):
                raise InputError(
                    f"framer.{overrides.keys_of('framer')[0]}: {self.inputs.recording.name} already holds "
                    "bursts; to have SigMF annotations ignored, add --set source.annotations=false"
                )
            rewire(graph, self._frames, self.inputs.port, calibrate, fast is not None)
            list_paths(graph)
            overrides.apply(graph, to_system=False)
            if noise_power is not None:
                graph.set("system.noise_power", noise_power)
            if calibration:
                graph.set("calibrator.file", str(calibration))
            use_newest_beams(graph)
            self._check()
            self.estimates = Estimates(files, self.inputs)
            self._files = files.pop_all()
        self._latest: dict[type[Frame], Any] = {}
        self._progress: Progress | None = None
        self.sweeps = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def _check(self) -> None:
        plan = self._graph.check()
        self.system = plan.system
        framer = getattr(plan.blocks.get("framer"), "params", None)
        rate = getattr(self.inputs.recording, "sample_rate", None)
        self._chip_s = getattr(framer, "oversampling", 1) / rate if rate else None
        if self.inputs.fast and getattr(framer, "fast", False):
            raise InputError("framer.fast: fast bursts come from the stream or from --fast, not from both")
        sent = [kind for block in plan.blocks.values() for kind in block.outputs.values()]
        for needed in RESULT_KINDS if self.inputs.fast else RESULT_KINDS[:3]:
            if not any(issubclass(kind, needed) for kind in sent):
                raise InputError(
                    f"{self._graph.path or 'the flowgraph'}: no block makes {needed.__name__} "
                    "without the emulator's truth, which a recording does not have"
                )

    def run(self, progress: Progress | None = None) -> Result:
        self._progress = progress
        with self._warnings.gathering():
            self._survey()
        summary = run(self._graph, in_process=True, on_frame=self._see)
        if missing := [kind.__name__ for kind in RESULT_KINDS[:3] if kind not in self._latest]:
            raise InputError(
                f"{self.inputs.recording.name}: holds no whole sweep, so it gave no {missing[0]}"
            )
        beams = self._latest[Beams]
        self.estimates.keep_only(beams.sweep)
        if self.inputs.fast and (count := len(self.estimates.channel)) != self.inputs.fast.shape[0]:
            raise RunError(f"only {count} of {self.inputs.fast.shape[0]} fast bursts were estimated")
        paths = self._latest.get(Paths)
        with self._warnings.gathering():
            if paths is not None:
                self._warn_of_twins(paths)
            # An SRS that is too short to be tested as the file is opened shows only here that it is absent.
            if self.system.srs and (beams.groups < 0).all():
                logging.getLogger(__name__).warning(
                    "%s: no user's SRS was found: it is too weak, or the configuration is not the one that "
                    "was sent; check sequenceId, the comb, the symbol and the band",
                    self.inputs.recording.name,
                )
        return Result.of(
            self.system,
            self._latest[SparsityMap],
            self._latest[Covariances],
            beams,
            paths=paths,
            transmitters=self._latest.get(Transmitters),
            delay_unit_s=self._chip_s,
            warnings=[*self._warnings.texts, *summary.warnings],
        )

    def _warn_of_twins(self, paths: Paths) -> None:
        order = np.argsort(-paths.power)
        directions = np.column_stack([paths.azimuth_deg, paths.elevation_deg])[order]
        if alias := first_twin(self.system.aperture, self.system.look_grid, directions):
            logging.getLogger(__name__).warning(
                "the directions are ambiguous: to this array, %s, and a path is listed at the first. Search "
                "only where the users can be (system.first_angle_deg, sector_deg and elevation_deg)",
                alias,
            )

    def save(self, result: Result, path: Path) -> None:
        replace(result, **self.estimates.spools).save(path)

    def _survey(self) -> None:
        """Read everything once, which is quick, so that a bad value is refused before the work."""
        inputs, self._values = self.inputs, 0
        for recording in inputs.recordings:
            peak = 0.0
            for frame in self._play(recording):
                peak = max(peak, np.abs(frame.samples.view(np.float32)).max(initial=0))
                self._values += frame.samples.size
            check_peak(peak, recording.name)
        for note in inputs.notes:
            logging.getLogger(__name__).warning("%s", note)

    def _play(self, recording: Recording) -> Iterator[Any]:
        if isinstance(recording, Stream):
            return recording.chunks()
        if isinstance(recording, RecordedFrames):
            kinds = Bursts if self.inputs.port == "bursts" else Frame
            frames = (
                frame
                for frame in recording.frames()
                if isinstance(frame, kinds) and hasattr(frame, "samples")
            )
            return (frame for frame in frames if not self.inputs.fast or getattr(frame, "role", "") != "fast")
        if recording is self.inputs.fast:
            batches = recording.batches(self.system.fast_bursts)
            return (Bursts(sample_index=index, samples=bursts, role="fast") for index, bursts in batches)
        return recording.sweeps(self.system.search_bursts)

    def _frames(self) -> Iterator[Frame]:
        done = sweep = 0
        for recording in self.inputs.recordings:
            for frame in self._play(recording):
                sweep = sweep if recording is self.inputs.fast else frame.sweep
                yield replace(frame, sweep=sweep) if recording is self.inputs.fast else frame
                done += frame.samples.size
                if self._progress:
                    self._progress(done / self._values)

    def _see(self, block: str, frame: Frame) -> None:
        if isinstance(frame, ChannelEstimates):
            self.estimates.add(frame)
        for kind in (*RESULT_KINDS[:3], Paths, Transmitters):
            if isinstance(frame, kind):
                self.sweeps += kind is Beams and getattr(self._latest.get(kind), "sweep", -1) != frame.sweep
                self._latest[kind] = frame
