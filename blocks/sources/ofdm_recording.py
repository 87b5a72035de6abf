import logging
from collections.abc import Mapping
from contextlib import ExitStack
from itertools import dropwhile
from pathlib import Path
from typing import Any

from scattermap.blocks import Bursts, Frame, InputError, Outputs, Source, param
from scattermap.blocks.core.sounding_settings import SoundingSettings
from scattermap.blocks.io.ofdm import opening
from scattermap.blocks.io.ofdm.options import OfdmFileOptions


class OfdmRecording(Source):
    """Plays a file of channel estimates, or with system.srs a 5G uplink, as bursts: J to a sweep.

    Estimates are (snapshots, users, antennas, subcarriers). An uplink is a resource grid, a base station's
    symbol dump or a stream. The sizes and delays that the system leaves open are taken from the file.
    """

    outputs = {"bursts": Bursts}

    class Params(OfdmFileOptions):
        path: str = param(..., "The recording", path=True, min_length=1)

    params: Params

    _files: ExitStack | None = None

    @classmethod
    def implied_system(cls, params: Params, system: Mapping[str, Any]) -> dict[str, Any]:
        with ExitStack() as files:
            return opening.OfdmRecording(
                Path(params.path), params, system, opening.known_antennas(system), files, [], roomy=True
            ).implied

    def check(self) -> None:
        if not self.system.ofdm:
            raise InputError("the system's sounding is chips; set system.subcarriers or system.srs")

    def start(self) -> None:
        self._files, system, notes = ExitStack(), self.system, list[str]()
        table = {key: getattr(system, key) for key in SoundingSettings.model_fields}
        recording = opening.OfdmRecording(
            Path(self.params.path), self.params, table, system.antennas, self._files, notes, roomy=True
        )
        self._sweeps = opening.whole_sweeps(recording.bursts(), system.search_bursts).sweeps(
            system.search_bursts
        )
        self._next = next(self._sweeps, None)
        self._opened_with = self.params
        for note in notes:
            logging.getLogger(__name__).warning("%s", note)

    def retuned(self) -> None:
        if self._files and self.params != self._opened_with:
            raise InputError("a recording cannot change while it plays; replace the block instead")

    def resume(self, last: Frame) -> None:
        if self._next and self._next.sweep <= last.sweep:
            self._sweeps = dropwhile(lambda frame: frame.sweep <= last.sweep, self._sweeps)
            self._next = next(self._sweeps, None)

    def produce(self) -> Outputs:
        frame, self._next = self._next, next(self._sweeps, None)
        self.ended = self._next is None
        return frame

    def close(self) -> None:
        if self._files:
            self._files.close()
