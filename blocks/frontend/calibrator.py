"""Calibration of the array."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from scattermap.blocks import Block, Bursts, Frame, InputError, Samples, Settings, param
from scattermap.blocks.core.files.atomic import writable_folder
from scattermap.blocks.core.system import MAX_FRAME_VALUES
from scattermap.blocks.dsp.array.calibration import (
    Source,
    referenced,
    steady_source,
    strongest_source,
    varying_source,
)
from scattermap.blocks.dsp.array.skew import Deskew
from scattermap.blocks.frontend.correction import Correction
from scattermap.blocks.io.flat_samples import flatten
from scattermap.blocks.io.gain_files import Calibration, read_calibration, write_calibration

# Dividing out a gain of -26 dB would raise that antenna's noise above all the others' together.
_DEAD_GAIN = 0.05
# Over this share of the carrier, ten wavelengths of unequal cable turn by 0.4 degrees.
_SAME_CARRIER = 1e-4
_AGAIN = "send from the known angle and set calibrator.angle_deg, to measure again"

_log = logging.getLogger(__name__)


class Calibrator(Block):
    """Takes out each antenna's gain, phase and delay, from a file or measured on a source at a known angle.

    The source sends alone for the first `samples` of the input, which are not passed on. In a recording of
    bursts it uses up whole sweeps, and the later ones are numbered from 0. If the radio is restarted or
    retuned afterwards, the block warns. With neither a file nor an angle, frames pass as they are.
    """

    inputs = {"samples": Samples, "bursts": Bursts}
    outputs = {"samples": Samples, "bursts": Bursts}
    optional = ("samples", "bursts")

    class Params(Settings):
        file: str = param("", "A table of each antenna's gain and phase", path=True)
        columns: str = param("", 'What its columns hold, if it has no headings, as "gain_db,phase_deg"')
        corrections: bool = param(False, "The file holds factors to multiply by, not the antennas' own gains")
        angle_deg: float | None = param(None, "The source's azimuth", unit="deg", ge=-180, le=360)
        elevation_deg: float = param(0.0, "The source's elevation", unit="deg", ge=-90, le=90)
        samples: int = param(4096, "How long the source sends", unit="samples", ge=16)
        save: str = param("", "A CSV file for the measured gains")
        stable: bool = param(
            False, "The radio keeps its phases when it restarts, so that is no cause to warn"
        )

    params: Params

    def check(self) -> None:
        params, antennas = self.params, self.system.antennas
        if params.file and params.angle_deg is not None:
            raise InputError("file: give either a file or angle_deg, not both")
        if params.save and params.angle_deg is None:
            raise InputError("save: nothing is measured unless angle_deg is set")
        if params.angle_deg is not None and params.samples * antennas > MAX_FRAME_VALUES:
            raise InputError(f"samples: past the limit of {MAX_FRAME_VALUES // antennas:,} for this array")
        if self.system.aperture.is_line and (abs(params.angle_deg or 0) > 90 or params.elevation_deg):
            raise InputError("angle_deg: a line has one angle, from -90 to 90, and no elevation")
        self._from_file()

    def warm_up(self) -> None:
        if self.params.file or self.params.angle_deg is not None:
            Deskew(np.array([0.5])).padded(np.zeros((1, 1), np.complex64))

    def _from_file(self) -> Calibration | None:
        params = self.params
        if not params.file:
            return None
        table = read_calibration(Path(params.file), self.system.antennas, params.columns)
        return replace(table, gains=1 / table.gains, delays=-table.delays) if params.corrections else table

    def _begin(self) -> None:
        if self.params.save:
            writable_folder(Path(self.params.save).parent)
        table = self._from_file()
        self._correction = table and Correction(table)
        self._begun_with = self.params
        self._heard: list[np.ndarray] = []
        self._waiting: list[Samples | Bursts] = []
        """Frames that follow a steady source, until they show whether it was only DC."""
        self._missing = 0 if self.params.angle_deg is None else self.params.samples
        self._used_sweep: int | None = None
        self._tuned_at: int | None = None
        self._carrier_hz = 0.0

    def start(self) -> None:
        kept = self.checkpoint
        self._used_sweeps = 0
        self._begin()
        if kept is None:
            return
        self._used_sweeps, self._used_sweep = kept["used_sweeps"], kept["used_sweep"]
        self._tuned_at = kept["tuned_at"]
        if self._missing and "gains" not in kept:
            raise InputError(f"its process was restarted while it measured the source; {_AGAIN}")
        if self._missing:
            self._missing = 0
            self._use(Calibration(np.asarray(kept["gains"]), np.asarray(kept["delays"]), kept["carrier_hz"]))

    def resume(self, last: Frame) -> None:
        if self._missing:
            _log.warning(
                "calibrator: no earlier measurement was kept, so it measures again; the angles are wrong "
                "unless the source at %g° is now the only one that sends",
                self.params.angle_deg,
            )

    def retuned(self) -> None:
        changed = {name for name, value in self.params if value != getattr(self._begun_with, name)}
        # Setting the angle, even to the same value, asks for a new measurement. These settings do not.
        if not changed or changed - {"save", "stable"}:
            self._begin()
            self.checkpoint = None
        elif self.params.save and self._correction:
            write_calibration(Path(self.params.save), self._correction.calibration)
        self._begun_with = self.params

    def process(self, frame: Samples | Bursts) -> list[Samples | Bursts]:
        if frame.samples.shape[1] != self.system.antennas:
            raise InputError(
                f"the input has {frame.samples.shape[1]} channels, "
                f"but system.antennas is {self.system.antennas}"
            )
        if self.params.angle_deg is None and not self._correction:
            return [frame]
        self._check_tuning(frame)
        rest = (
            self._after_stream_source(frame)
            if isinstance(frame, Samples)
            else self._after_burst_source(frame)
        )
        self._waiting += [rest] if rest else []
        if self._heard and sum(len(flatten(each)) for each in self._waiting) >= self.params.samples:
            self._settle_steady_source()
        return self._corrected()

    def finish(self) -> list[Samples | Bursts]:
        if self._heard and self._missing:
            needed = self.params.samples
            raise InputError(f"samples: the input ended after {needed - self._missing} of {needed}")
        if self._heard:
            self._settle_steady_source()
        return self._corrected()

    @property
    def held(self) -> int:
        return len(self._waiting)

    def _corrected(self) -> list[Samples | Bursts]:
        if not self._correction:
            return []
        frames, self._waiting = self._waiting, []
        return [corrected for frame in frames if (corrected := self._correction.apply(frame))]

    def _check_tuning(self, frame: Samples | Bursts) -> None:
        """Warn once for each run or tuning of the radio that the calibration was not made in."""
        is_first, is_retuned = (
            self._tuned_at is None,
            self._tuned_at is not None and frame.tuned_at > self._tuned_at,
        )
        carrier = frame.carrier_hz or self.system.carrier_hz or 0.0
        moved, self._carrier_hz = carrier != self._carrier_hz, carrier
        if is_first or is_retuned:
            self._tuned_at = frame.tuned_at
            self._keep()
        if not self._correction:
            if is_retuned and self._missing:
                self._heard, self._missing = [], self.params.samples
            return
        table = self._correction.calibration
        if (moved or is_retuned) and _differ(table.carrier_hz, carrier):
            cause = (
                f"was measured at {table.carrier_hz / 1e6:g} MHz, "
                f"but the radio is tuned to {carrier / 1e6:g} MHz"
            )
        elif is_retuned and not self.params.stable:
            cause = f"predates a restart or retuning of the radio, at sample {frame.tuned_at:,}"
        elif is_first and table.is_measured and self.live_input and not self.params.stable:
            cause = "was measured in an earlier run (if this radio keeps its phases, set calibrator.stable)"
        else:
            return
        self.counters["stale"] += 1
        _log.warning(
            "calibrator: the calibration is stale, so the angles may be wrong: it %s; %s", cause, _AGAIN
        )

    def _keep(self) -> None:
        kept = {"used_sweeps": self._used_sweeps, "used_sweep": self._used_sweep, "tuned_at": self._tuned_at}
        table = self._correction and self._correction.calibration
        self.checkpoint = kept | (vars(table) if table else {})

    def _use(self, table: Calibration) -> None:
        self._correction = Correction(table)
        self._keep()

    def _after_stream_source(self, frame: Samples) -> Samples | None:
        if not self._missing:
            return frame
        used = self._listen(frame.samples)
        rest = replace(frame, sample_index=frame.sample_index + used, samples=frame.samples[used:], gap=False)
        return rest if len(rest.samples) else None

    def _after_burst_source(self, frame: Bursts) -> Bursts | None:
        if self._missing:
            self._used_sweeps += frame.sweep != self._used_sweep
            self._used_sweep = frame.sweep
            # OFDM's bursts are delay profiles, in which a constant is signal.
            self._listen(flatten(frame), has_dc=self.system.sounding.is_chips)
        return (
            None if frame.sweep == self._used_sweep else replace(frame, sweep=frame.sweep - self._used_sweeps)
        )

    def _listen(self, samples: np.ndarray, has_dc: bool = True) -> int:
        """Take what is still needed of `samples` (time, antenna), and return how many that was."""
        used = min(self._missing, len(samples))
        self._heard.append(samples[:used])
        self._missing -= used
        if self._missing:
            return used
        heard = np.concatenate(self._heard)
        source = varying_source(heard) if has_dc else strongest_source(heard)
        if source.is_lone:
            self._measured(source)
        elif not strongest_source(heard).is_lone:
            raise InputError(
                f"no lone source stands out in the first {len(heard)} samples: is it on, strong enough, "
                "and the only one that sends?"
            )
        return used

    def _settle_steady_source(self) -> None:
        heard = np.concatenate(self._heard)
        source = steady_source(heard, np.concatenate([flatten(each) for each in self._waiting] or [heard]))
        if not source.is_lone:
            raise InputError(
                f"no lone source stands out in the first {len(heard)} samples, only a lasting constant, "
                "such as the receiver's DC offset: is the source on? If it is a plain carrier, tune it a "
                "little off the centre"
            )
        self._measured(source)

    def _measured(self, source: Source) -> None:
        params, self._heard = self.params, []
        gains = referenced(
            source.response, self.system.steering(params.angle_deg or 0.0, params.elevation_deg)
        )
        dead = np.flatnonzero(np.abs(gains) < _DEAD_GAIN)
        if len(dead):
            _log.warning(
                "calibrator: antennas %s (from 0) hardly hear the source, and are not corrected", dead
            )
            gains[dead] = 1
        if len(late := np.flatnonzero(source.delays)):
            _log.info(
                "calibrator: antennas %s (from 0) are late by %s samples; that skew is taken out",
                late.tolist(),
                source.delays[late].round(2).tolist(),
            )
        table = Calibration(gains, source.delays, self._carrier_hz)
        self._use(table)
        if params.save:
            write_calibration(Path(params.save), table)


def _differ(first_hz: float, second_hz: float) -> bool:
    return bool(first_hz and second_hz) and abs(first_hz - second_hz) > _SAME_CARRIER * first_hz
