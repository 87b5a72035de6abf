"""A flowgraph's own receiver, run over a recording of the whole array."""

import logging
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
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
    RunError,
    SparsityMap,
)
from scattermap.blocks.core.files.atomic import replacing
from scattermap.blocks.core.files.sample_types import check_peak
from scattermap.blocks.io.recordings.frame_files import RecordedFrames
from scattermap.blocks.io.recordings.opening import Recording
from scattermap.blocks.io.recordings.streams import Stream
from scattermap.flowgraphs.acquisition.inputs import Data, Inputs, Overrides
from scattermap.flowgraphs.acquisition.result import Result
from scattermap.flowgraphs.acquisition.rewiring import RESULT_KINDS, rewire, use_newest_beams
from scattermap.flowgraphs.engine.control.running import run
from scattermap.flowgraphs.engine.graph.flowgraph import Flowgraph

Progress = Callable[[float], None]


def acquire(
    recording: Data,
    pilots: Data,
    *,
    fast: Data | None = None,
    flowgraph: Flowgraph | str | Path = "live",
    settings: Mapping[str, Any] | Iterable[str] | None = None,
    noise_power: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """The receiver's state after the last sweep of a recording. Bad input raises InputError.

    recording: complex (bursts, antennas, T), or a file of bursts or of a stream. Each J bursts are a sweep.
    pilots: (users, at least taps - 1 + T), precursors first; or a file, or the name of a code family.
    fast: complex (bursts, antennas, T_fast), or a file. They go through the last sweep's beams.
    settings: {"system.taps": 16} or ["system.taps=16"], with the keys of `--set`.
    progress: called with the share of the work that is done, from 0 to 1.
    """
    with Acquisition(recording, pilots, fast, flowgraph, settings, noise_power) as job:
        return replace(job.run(progress), channel=job.channel.read())


class Channel:
    """The estimates of the newest sweep's fast bursts. There may be any number, so they wait on disk."""

    def __init__(self, files: ExitStack) -> None:
        self._file = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self.shape: tuple[int, ...] = (0,)
        self._sweep = -1

    def keep_only(self, sweep: int) -> None:
        if sweep != self._sweep:
            self._file.seek(0)
            self._file.truncate()
            self.shape, self._sweep = (0,), sweep

    def add(self, frame: ChannelEstimates) -> None:
        self.keep_only(frame.sweep)
        self._file.write(frame.channel.astype("<c8", copy=False).data)
        self.shape = (self.shape[0] + len(frame.channel), *frame.channel.shape[1:])

    def read(self) -> np.ndarray | None:
        self._file.seek(0)
        return np.fromfile(self._file, "<c8").reshape(self.shape) if self.shape[0] else None

    def append_to(self, npz: Path) -> None:
        if self.shape[0]:
            self._file.seek(0)
            with (
                zipfile.ZipFile(npz, "a") as archive,
                archive.open("channel.npy", "w", force_zip64=True) as file,
            ):
                np.lib.format.write_array_header_1_0(
                    file, {"descr": "<c8", "fortran_order": False, "shape": self.shape}
                )
                shutil.copyfileobj(self._file, file)


class Acquisition:
    """`acquire` in steps: making one checks the input, `run` does the work, and `save` writes the file."""

    def __init__(
        self,
        recording: Data,
        pilots: Data,
        fast: Data | None,
        flowgraph: Flowgraph | str | Path,
        settings: Mapping[str, Any] | Iterable[str] | None,
        noise_power: float | None,
        calibration: Path | None = None,
    ) -> None:
        self._graph = graph = (
            flowgraph.copy() if isinstance(flowgraph, Flowgraph) else Flowgraph.load(flowgraph)
        )
        overrides = Overrides(settings)
        graph.run.pop("pace", None)
        with ExitStack() as files:
            self.inputs = Inputs(graph, overrides, recording, pilots, fast, files)
            calibrate = bool(calibration or overrides.keys_of("calibrator"))
            if self.inputs.port != "samples" and overrides.keys_of("framer"):
                raise InputError(
                    f"framer.{overrides.keys_of('framer')[0]}: {self.inputs.recording.name} already holds "
                    "bursts; to have SigMF annotations ignored, add --set source.annotations=false"
                )
            rewire(graph, self._frames, self.inputs.port, calibrate, fast is not None)
            overrides.apply(graph, to_system=False)
            if noise_power is not None:
                graph.set("system.noise_power", noise_power)
            if calibration:
                graph.set("calibrator.file", str(calibration))
            use_newest_beams(graph)
            self._check()
            self.channel = Channel(files)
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
        if self.inputs.fast and getattr(getattr(plan.blocks.get("framer"), "params", None), "fast", False):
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
        self._survey()
        run(self._graph, in_process=True, on_frame=self._see)
        if missing := [kind.__name__ for kind in RESULT_KINDS[:3] if kind not in self._latest]:
            raise InputError(
                f"{self.inputs.recording.name}: holds no whole sweep, so it gave no {missing[0]}"
            )
        beams = self._latest[Beams]
        self.channel.keep_only(beams.sweep)
        if self.inputs.fast and self.channel.shape[0] != self.inputs.fast.shape[0]:
            raise RunError(
                f"only {self.channel.shape[0]} of {self.inputs.fast.shape[0]} fast bursts were estimated"
            )
        return Result.of(self.system, self._latest[SparsityMap], self._latest[Covariances], beams)

    def save(self, result: Result, path: Path) -> None:
        with replacing(path) as scratch:
            result.save(scratch)
            self.channel.append_to(scratch)

    def _survey(self) -> None:
        """Read everything once, which is quick, so that a bad value is refused before the work."""
        inputs, self._values = self.inputs, 0
        for recording in inputs.recordings:
            peak = 0.0
            for frame in self._play(recording, inputs.notes):
                peak = max(peak, np.abs(frame.samples.view(np.float32)).max(initial=0))
                self._values += frame.samples.size
            check_peak(peak, recording.name)
        for note in inputs.notes:
            logging.getLogger(__name__).warning("%s", note)

    def _play(self, recording: Recording, notes: list[str]) -> Iterator[Any]:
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
        return recording.sweeps(self.system.search_bursts, notes)

    def _frames(self) -> Iterator[Frame]:
        done = sweep = 0
        for recording in self.inputs.recordings:
            for frame in self._play(recording, []):
                sweep = sweep if recording is self.inputs.fast else frame.sweep
                yield replace(frame, sweep=sweep) if recording is self.inputs.fast else frame
                done += frame.samples.size
                if self._progress:
                    self._progress(done / self._values)

    def _see(self, block: str, frame: Frame) -> None:
        if isinstance(frame, ChannelEstimates):
            self.channel.add(frame)
        for kind in RESULT_KINDS[:3]:
            if isinstance(frame, kind):
                self.sweeps += kind is Beams and getattr(self._latest.get(kind), "sweep", -1) != frame.sweep
                self._latest[kind] = frame
