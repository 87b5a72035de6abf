"""Opens a recording of OFDM, and completes the system's settings from it."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from scattermap.blocks.core.array_settings import ArraySettings
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.sounding_settings import SoundingSettings
from scattermap.blocks.dsp.sounding.ofdm import OfdmSounding
from scattermap.blocks.dsp.sounding.srs_sounding import SrsSounding
from scattermap.blocks.io.ofdm.estimates import StoredEstimates
from scattermap.blocks.io.ofdm.options import OfdmFileOptions
from scattermap.blocks.io.ofdm.uplink import StoredUplink
from scattermap.blocks.io.recordings.opening import StoredBursts


class OfdmRecording:
    """An uplink if the `system` table has `srs`, and else channel estimates. What the table sets comes first.

    `antennas` is their number, if that is known. Warnings are added to `notes`. A receiver asks for a
    `roomy` window of delays, since behind its beams it sees paths that the survey of the file does not.
    """

    def __init__(
        self,
        source: Path | list[Path] | np.ndarray,
        options: OfdmFileOptions,
        system: Mapping[str, Any],
        antennas: int | None,
        files: ExitStack,
        notes: list[str],
        roomy: bool = False,
    ) -> None:
        self._given = {key: system[key] for key in SoundingSettings.model_fields.keys() & system.keys()}
        self._files, self._notes = files, notes
        self.implied: dict[str, Any] = {}
        """The [system] settings that the recording implies."""
        self.stored: StoredUplink | StoredEstimates
        if self._given.get("srs"):
            self.stored = StoredUplink(source, options, self._srs(), antennas, files, notes)
            self.implied["antennas"] = self.stored.antennas
            if self.stored.geometry:
                self.implied |= self.stored.geometry.settings(system, self.stored.name, notes)
            window = self.stored.delay_window()
        else:
            self.stored = StoredEstimates(_one_file(source), options, antennas, files, notes)
            self.implied = self.stored.layout()
            for key in ("users", "subcarriers"):
                if self._given.get(key) not in (None, 0, self.implied[key]):
                    raise InputError(
                        f"{self.stored.name}: has {self.implied[key]} {key}, but system.{key} is "
                        f"{self._given[key]}"
                    )
            window = self.stored.delay_window(self.sounding, roomy)
        if window:
            self.implied["delay_window"] = window

    @property
    def sounding(self) -> OfdmSounding:
        table = {
            key: value for key, value in self.implied.items() if key in SoundingSettings.model_fields
        } | self._given
        sounding = SoundingSettings.parse(table, "system").ofdm
        assert sounding
        return sounding

    def _srs(self) -> SrsSounding:
        sounding = self.sounding
        assert isinstance(sounding, SrsSounding)
        return sounding

    def limit_taps(self, taps: int) -> None:
        """Keep that many taps from the first delay on."""
        first = self.sounding.first_delay
        self.implied["delay_window"] = [max(first, -(taps // 4)), max(first, -(taps // 4)) + taps - 1]

    def bursts(self) -> StoredBursts:
        if isinstance(self.stored, StoredUplink):
            return self.stored.bursts(self._srs())
        self.stored.check_window(sounding := self.sounding)
        return self.stored.bursts(sounding)

    def fast(
        self, source: Path | np.ndarray, options: OfdmFileOptions
    ) -> tuple[StoredEstimates | None, StoredBursts]:
        """More of the same kind, on the same subcarriers and delays."""
        like, files, notes = self.stored, self._files, self._notes
        if isinstance(like, StoredUplink):
            sounding = self._srs()
            return None, StoredUplink(
                source, options, sounding, like.antennas, files, notes, "fast", like
            ).bursts(sounding)
        estimates = StoredEstimates(source, options, like.shape[2], files, notes, "fast", like)
        return estimates, estimates.bursts(self.sounding)


def known_antennas(system: Mapping[str, Any]) -> int | None:
    """The antennas that a [system] table sets, by their number or by an array."""
    if len(system.get("array", "")):
        keys = ArraySettings.model_fields.keys() & system.keys() - {"chains"}
        return ArraySettings.parse({key: system[key] for key in keys}, "system").antennas
    if "antennas" in system:
        return ArraySettings.parse({"antennas": system["antennas"], "chains": 1}, "system").antennas
    return None


def whole_sweeps(bursts: StoredBursts, size: int) -> StoredBursts:
    """Without the first few bursts, so that the newest ones end a sweep of `size`."""
    spare = bursts.shape[0] % size if bursts.shape[0] > size else 0
    return replace(
        bursts,
        shape=(bursts.shape[0] - spare, *bursts.shape[1:]),
        read=lambda start, stop: bursts.read(start + spare, stop + spare),
        sample_index=lambda burst: bursts.sample_index(burst + spare),
    )


def _one_file(source: Path | list[Path] | np.ndarray) -> Path | np.ndarray:
    if isinstance(source, list):
        raise InputError(f"{source[1]}: channel estimates are read from one file, which holds all antennas")
    return source
