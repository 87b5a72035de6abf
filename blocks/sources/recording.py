import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from itertools import dropwhile, groupby
from pathlib import Path
from typing import Any

from scattermap.blocks import (
    Beams,
    Bursts,
    ChannelEstimates,
    Covariances,
    FastBursts,
    Frame,
    InputError,
    Outputs,
    Profile,
    Samples,
    Source,
    SparsityMap,
    Statistics,
    Sweep,
    Truth,
    param,
)
from scattermap.blocks.io.recordings.frame_files import RecordedFrames
from scattermap.blocks.io.recordings.layout import Expected
from scattermap.blocks.io.recordings.opening import FileOptions, StoredBursts, open_recording, stored_geometry
from scattermap.blocks.io.recordings.streams import Stream

_HINTS = {"samples": ": use the flowgraph stream-recording", "bursts": ": use the flowgraph recording"}


class Recording(Source):
    """Plays a file: .npy, .npz, .mat, SigMF, raw IQ, or what a recorder wrote.

    Bursts of the whole array leave by `bursts`, J to a sweep, and an unbroken stream by `samples`.
    Recorded frames leave as they were, by the port of their type, or by `frames` if there is none.
    """

    outputs = {
        "bursts": Bursts,
        "samples": Samples,
        "sweep": Sweep,
        "fast": FastBursts,
        "profile": Profile,
        "map": SparsityMap,
        "covariances": Covariances,
        "beams": Beams,
        "estimates": ChannelEstimates,
        "truth": Truth,
        "statistics": Statistics,
    }

    class Params(FileOptions):
        path: str = param(
            ..., "The recording; a wildcard names a file for each channel", path=True, min_length=1
        )

    params: Params

    _files: ExitStack | None = None

    @classmethod
    def implied_system(cls, params: Params, system: Mapping[str, Any]) -> dict[str, Any]:
        """The array of a SigMF recording that gives its geometry."""
        geometry, notes = stored_geometry(Path(params.path), params), list[str]()
        implied = geometry.settings(system, params.path, notes) if geometry else {}
        for note in notes:
            logging.getLogger(__name__).warning("%s", note)
        return implied

    def check(self) -> None:
        with ExitStack() as files:
            first = next(self._frames(files, []), None)
        if first is None:
            raise InputError(f"{self.params.path}: holds no whole frame")
        if not isinstance(first, tuple(Recording.outputs.values())):
            vars(self)["outputs"] = {**Recording.outputs, "frames": type(first)}
            self.connected = set(self.outputs)
        self._is_stream = isinstance(first, Samples)

    def start(self) -> None:
        self._files, notes = ExitStack(), list[str]()
        frames = self._frames(self._files, notes)
        self._batches: Iterator[list[Frame]] = (
            ([frame] for frame in frames)
            if self._is_stream
            else (list(sweep) for _, sweep in groupby(frames, lambda frame: frame.sweep))
        )
        self._next = next(self._batches, None)
        ports = [
            port
            for frame in self._next or ()
            for port, kind in self.outputs.items()
            if isinstance(frame, kind)
        ]
        if not set(ports) & set(self.connected):
            raise InputError(
                f"{self.params.path}: its frames leave by the port '{ports[0]}', which is not wired"
                + _HINTS.get(ports[0], "")
            )
        self._opened_with = self.params
        for note in notes:
            logging.getLogger(__name__).warning("%s", note)

    def _frames(self, files: ExitStack, notes: list[str]) -> Iterator[Frame]:
        system = self.system
        expected = Expected(system.antennas, system.burst_length, system.taps, system.burst_length)
        recording = open_recording(Path(self.params.path), self.params, expected, files, notes)
        if isinstance(recording, RecordedFrames):
            return (recording.check_system(system, frame) for frame in recording.frames())
        if isinstance(recording, Stream):
            # A radio that combines in hardware gives one channel for each chain.
            if recording.channels not in (system.antennas, system.chains):
                raise InputError(
                    f"{recording.name}: has {recording.channels} channels, "
                    f"but system.antennas is {system.antennas}"
                )
            return recording.chunks()
        self._check_sizes(recording)
        return recording.without_dc(system).sweeps(system.search_bursts)

    def _check_sizes(self, recording: StoredBursts) -> None:
        _, antennas, length = recording.shape
        if (antennas, length) != (self.system.antennas, self.system.burst_length):
            raise InputError(
                f"{recording.name}: its shape {recording.shape} needs "
                f"--set system.antennas={antennas} --set system.burst_length={length}"
            )

    def retuned(self) -> None:
        if self._files and self.params != self._opened_with:
            raise InputError("a recording cannot change while it plays; replace the block instead")

    def resume(self, last: Frame) -> None:
        def played(batch: list[Frame]) -> bool:
            if self._is_stream:
                return batch[0].sample_index <= last.sample_index
            return batch[0].sweep <= last.sweep

        if self._next and played(self._next):
            self._batches = dropwhile(played, self._batches)
            self._next = next(self._batches, None)

    def produce(self) -> Outputs:
        batch, self._next = self._next, next(self._batches, None)
        self.ended = self._next is None
        return batch

    def close(self) -> None:
        if self._files:
            self._files.close()
