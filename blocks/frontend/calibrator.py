"""Calibration of the array."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from scattermap.blocks import Block, Bursts, InputError, Samples, Settings, param
from scattermap.blocks.core.files.atomic import writable_folder
from scattermap.blocks.core.system import MAX_FRAME_VALUES
from scattermap.blocks.dsp.array.calibration import referenced, strongest_source
from scattermap.blocks.io.gain_files import Calibration, read_calibration, write_calibration

# A source must be this much stronger than anything else that the antennas have in common.
_CLEAR_DB = 7
_DEAD_GAIN = 0.05


class Calibrator(Block):
    """Divides out each antenna's gain and phase, read from a file or measured on a source at a known angle.

    The source sends anything, alone, for the first `samples` of the input, which are not passed on. Of
    bursts, whole sweeps are used up, and the later ones are numbered from 0. With neither a file nor an
    angle, frames pass as they are.
    """

    inputs = {"samples": Samples, "bursts": Bursts}
    outputs = {"samples": Samples, "bursts": Bursts}
    optional = ("samples", "bursts")

    class Params(Settings):
        file: str = param("", "A table of each antenna's gain and phase", path=True)
        columns: str = param("", 'What its columns hold, if it has no headings, as "gain_db,phase_deg"')
        corrections: bool = param(False, "The file holds factors to multiply by, not the antennas' own gains")
        angle_deg: float | None = param(None, "Where the source stands", unit="deg", ge=-90, le=90)
        samples: int = param(4096, "How long the source sends", unit="samples", ge=16)
        save: str = param("", "A CSV file for the measured gains")

    params: Params

    def check(self) -> None:
        params, antennas = self.params, self.system.antennas
        if params.file and params.angle_deg is not None:
            raise InputError("file: give either a file or angle_deg, not both")
        if params.save and params.angle_deg is None:
            raise InputError("save: nothing is measured unless angle_deg is set")
        if params.angle_deg is not None and params.samples * antennas > MAX_FRAME_VALUES:
            raise InputError(f"samples: past the limit of {MAX_FRAME_VALUES // antennas:,} for this array")
        self._from_file()

    def _from_file(self) -> np.ndarray | None:
        params = self.params
        if not params.file:
            return None
        gains = read_calibration(Path(params.file), self.system.antennas, params.columns).gains
        return (gains if params.corrections else 1 / gains).astype(np.complex64)

    def start(self) -> None:
        self._used_sweeps = 0
        self.retuned()

    def retuned(self) -> None:
        if self.params.save:
            writable_folder(Path(self.params.save).parent)
        self._factors = self._from_file()
        self._heard: list[np.ndarray] = []
        self._missing = 0 if self.params.angle_deg is None else self.params.samples
        self._used_sweep: int | None = None

    def process(self, frame: Samples | Bursts) -> Samples | Bursts | None:
        if frame.samples.shape[1] != self.system.antennas:
            raise InputError(
                f"the input has {frame.samples.shape[1]} channels, "
                f"but system.antennas is {self.system.antennas}"
            )
        return self._stream(frame) if isinstance(frame, Samples) else self._bursts(frame)

    def _stream(self, frame: Samples) -> Samples | None:
        if self._missing:
            used = self._listen(frame.samples)
            if used == len(frame.samples):
                return None
            frame = Samples(sample_index=frame.sample_index + used, samples=frame.samples[used:])
        return frame if self._factors is None else replace(frame, samples=frame.samples * self._factors)

    def _bursts(self, frame: Bursts) -> Bursts | None:
        if self._missing:
            self._used_sweeps += frame.sweep != self._used_sweep
            self._used_sweep = frame.sweep
            self._listen(frame.samples.swapaxes(1, 2).reshape(-1, self.system.antennas))
        if frame.sweep == self._used_sweep:
            return None
        samples = frame.samples if self._factors is None else frame.samples * self._factors[:, None]
        return replace(frame, sweep=frame.sweep - self._used_sweeps, samples=samples)

    def _listen(self, samples: np.ndarray) -> int:
        """Take what is still needed of `samples` (time, antenna), and return how many that was."""
        used = min(self._missing, len(samples))
        self._heard.append(samples[:used])
        self._missing -= used
        if not self._missing:
            heard, self._heard = np.concatenate(self._heard), []
            gains = self._measure(heard) if self.system.antennas > 1 else np.ones(1)
            self._factors = (1 / gains).astype(np.complex64)
            if self.params.save:
                write_calibration(Path(self.params.save), Calibration(gains, np.zeros(len(gains))))
        return used

    def _measure(self, samples: np.ndarray) -> np.ndarray:
        source = strongest_source(samples)
        if not source.rival < 10 ** (-_CLEAR_DB / 10):
            raise InputError(
                f"no lone source stands out in the first {len(samples)} samples: is it on, strong enough, "
                "and the only one that sends?"
            )
        gains = referenced(source.response / self.system.steering(self.params.angle_deg or 0.0))
        dead = np.flatnonzero(np.abs(gains) < _DEAD_GAIN)
        if len(dead):
            logging.getLogger(__name__).warning(
                "calibrator: antennas %s (from 0) hardly hear the source, and are left as they are", dead
            )
            gains[dead] = 1
        return gains

    def finish(self) -> None:
        if self._heard:
            needed = self.params.samples
            raise InputError(f"samples: the input ended after {needed - self._missing} of {needed}")
