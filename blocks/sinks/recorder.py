import logging
from itertools import count
from pathlib import Path

from scattermap.blocks import Block, Frame, InputError, RunError, Settings, param
from scattermap.blocks.core.files.atomic import writable_folder
from scattermap.blocks.io.flat_samples import SampleFrame
from scattermap.blocks.io.recordings.frame_files import SUFFIX, FrameWriter
from scattermap.blocks.io.recordings.recorded_system import system_settings
from scattermap.blocks.io.recordings.sigmf_frames import SampleWriter
from scattermap.blocks.io.sigmf_writer import DATA, META


class Recorder(Block):
    """Records any edge, for the `recording` source to replay.

    Samples and bursts go to SigMF, with the beam weights behind them; other frames go to a .frames file.
    Nothing is overwritten: if NAME is taken, the recording is NAME-2, and so on.
    """

    inputs = {"frames": Frame}
    informed = True
    patient = True

    class Params(Settings):
        path: str = param(..., "The recording's name; the suffix is added", min_length=1)
        sample_rate: float | None = param(None, "Written to the SigMF metadata", unit="Hz", ge=1, le=1e12)

    params: Params

    _writer: SampleWriter | FrameWriter | None = None

    def check(self) -> None:
        path = Path(self.params.path)
        if self.params.path.endswith("/") or path.name in ("", ".."):
            raise InputError(f"path: '{self.params.path}' names a folder; add the recording's name")
        self._name = path.with_suffix("") if path.suffix in (META, DATA, SUFFIX, ".sigmf") else path

    def start(self) -> None:
        writable_folder(self._name.parent)

    def retuned(self) -> None:
        self.start()
        self.close()

    def process(self, frame: Frame) -> None:
        if isinstance(frame, SampleFrame) and not frame.samples.size:
            return
        try:
            self._writer = self._writer or self._open(frame)
            self._writer.write(frame)
        except OSError as error:
            raise RunError(f"{self._name}: cannot record: {error.strerror}") from None
        self.counters["frames"] += 1

    def _open(self, first: Frame) -> SampleWriter | FrameWriter:
        names = (f"{self._name}-{number}" if number > 1 else str(self._name) for number in count(1))
        name = next(
            each for each in names if not any(Path(each + end).exists() for end in (META, DATA, SUFFIX))
        )
        if name != str(self._name):
            logging.getLogger(__name__).warning("%s is taken, so this recording is %s", self._name, name)
        if isinstance(first, SampleFrame) and not self.params.path.endswith(SUFFIX):
            return SampleWriter(Path(name + META), first, self.system, self.params.sample_rate)
        return FrameWriter(Path(name + SUFFIX), system_settings(self.system))

    def close(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.close()
