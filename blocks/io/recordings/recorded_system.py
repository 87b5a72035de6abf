"""A run's [system] settings as a recording keeps them, and the array that a recording describes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scattermap.blocks.core.array_settings import ArraySettings
from scattermap.blocks.core.system import System

LIGHT_MPS = 299_792_458.0
# Positions that differ by less than this many wavelengths give phases within 7 degrees.
_SAME_POSITION = 0.02

# Frames that were recorded with other values of these would give a wrong map without a sign.
SEARCH_SETTINGS = [name for name in ArraySettings.model_fields if name != "carrier_hz"]
OFDM_SETTINGS = ["srs", "subcarriers", "frequencies_hz", "null_subcarriers", "delay_window", "delay_margin"]


def system_settings(system: System) -> dict[str, Any]:
    """All but the pilots, as JSON. An array's positions stand in place of the file that held them."""
    settings = {name: _plain(getattr(system, name)) for name in System.model_fields if name != "pilots"}
    array = system.aperture
    if array.is_line:
        return settings | {"array": ""}
    if array.is_measured:
        return settings | {"array": str(Path(str(system.array)).resolve())}
    table = np.column_stack([array.positions, array.slant_deg]).tolist()
    return settings | {"array": table, "spacing": _default("spacing")}


def differing(recorded: Mapping[str, Any], current: Mapping[str, Any], names: list[str]) -> str | None:
    """The first of `names` that two results of `system_settings` differ in. An older file lacks some."""
    return next((name for name in names if recorded.get(name, _default(name)) != current[name]), None)


def _default(name: str) -> Any:
    return _plain(System.model_fields[name].default)


def _plain(value: Any) -> Any:
    return (
        value.tolist()
        if isinstance(value, np.ndarray)
        else list(value)
        if isinstance(value, tuple)
        else value
    )


class Geometry(NamedTuple):
    """Where a recording says that its antennas were."""

    positions: np.ndarray
    """(antenna, 3), with x along boresight and z up. A fourth column holds slants."""
    in_metres: bool
    carrier_hz: float = 0.0

    def settings(self, system: Mapping[str, Any], name: str, notes: list[str]) -> dict[str, Any]:
        """What it adds to the [system] table. An array or a spacing that is already there comes first."""
        is_given = len(system.get("array", "")) or "spacing" in system
        carrier = self.carrier_hz or system.get("carrier_hz")
        if self.in_metres and not (carrier and isinstance(carrier, int | float)):
            if not is_given:
                notes.append(
                    f"{name}: gives its antennas' positions in metres but no core:frequency, so they are "
                    "taken to be a line half a wavelength apart; set system.carrier_hz"
                )
            return {}
        table = self.positions * carrier / LIGHT_MPS if self.in_metres and carrier else self.positions
        tuning = {"carrier_hz": carrier} if carrier and "carrier_hz" not in system else {}
        if not is_given:
            return tuning | {"array": table}
        keys = {"array", "spacing", "carrier_hz"} & system.keys()
        sizes = {} if len(system.get("array", "")) else {"antennas": len(table), "chains": 1}
        given = ArraySettings.parse(tuning | sizes | {key: system[key] for key in keys}, "system").aperture
        if given.antennas == len(table) and not given.is_measured:
            error = np.ptp(given.positions - table[:, :3], axis=0).max()
            if error > _SAME_POSITION:
                notes.append(
                    f"{name}: its antennas' positions differ by up to {error:.2g} wavelengths from those in "
                    "system.array or system.spacing, which are used"
                )
        return tuning
