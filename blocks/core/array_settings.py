"""The part of [system] that describes the array, its analog hardware and where it looks."""

from functools import cached_property, lru_cache
from typing import Any, Self, TypeAlias

import numpy as np
from pydantic import model_validator

from scattermap.blocks.core.settings import Settings, param
from scattermap.blocks.dsp.array import analog, search
from scattermap.blocks.dsp.array.steering import steering

_SearchSettings: TypeAlias = tuple[tuple[str, Any], ...]


class ArraySettings(Settings):
    antennas: int = param(100, "Elements of the line array (N)", ge=1, le=4096)
    chains: int = param(8, "RF chains (D)", ge=1, le=256)
    angles: int = param(360, "Look angles (M)", ge=2, le=16384)
    first_angle_deg: float = param(-45.0, "The first look angle", unit="deg", ge=-90, lt=90)
    sector_deg: float = param(90.0, "Width of the searched sector", unit="deg", gt=0, le=180)
    subsectors: int = param(0, "Sub-sectors; 0 takes the fewest that cover each angle to 0.99", ge=0)
    spacing: float = param(0.5, "Element spacing", unit="wavelengths", gt=0, le=8)
    phase_bits: int = param(0, "Phase-only weights of this many bits; 0 for ideal ones", ge=0, le=16)
    subarrays: bool = param(False, "Wire each chain to its own run of antennas only")

    @model_validator(mode="after")
    def _check_array(self) -> Self:
        if self.chains > self.antennas:
            raise ValueError(f"chains ({self.chains}) cannot exceed antennas ({self.antennas})")
        if self.subsectors > self.angles:
            raise ValueError(f"subsectors ({self.subsectors}) cannot exceed angles ({self.angles})")
        if self.first_angle_deg + self.sector_deg > 90:
            raise ValueError("first_angle_deg + sector_deg cannot exceed 90")
        return self

    @property
    def angle_step_deg(self) -> float:
        return self.sector_deg / self.angles

    @cached_property
    def angles_deg(self) -> np.ndarray:
        """(angle,) the look angles."""
        return self.first_angle_deg + self.angle_step_deg * np.arange(self.angles)

    def steering(self, angles_deg: np.ndarray | float) -> np.ndarray:
        """(..., antenna) unit-norm array responses."""
        return steering(angles_deg, self.antennas, self.spacing)

    @property
    def ideal_hardware(self) -> bool:
        return not (self.phase_bits or self.subarrays)

    def realize(self, weights: np.ndarray, lags: np.ndarray | None = None) -> np.ndarray:
        """The unit-norm weights (antenna, chain) that the hardware applies when asked for `weights`.

        Given `lags`, the first column of the array's covariance, the error goes where nothing arrives.
        """
        return analog.realize(weights, self.phase_bits, self.subarrays, lags)

    @cached_property
    def subsector_edges(self) -> np.ndarray:
        """(subsector + 1,) sub-sector p holds the look angles edges[p]:edges[p + 1]."""
        return _subsector_edges(self._search_settings)

    @cached_property
    def search(self) -> search.SearchBeams:
        """The analog weights of a sweep, as the hardware applies them."""
        return _search_beams(self._search_settings)

    def look_beams(self, spread_deg: float) -> tuple[np.ndarray, np.ndarray]:
        """Each look angle's digital beams (angle, chain, chain) and steering vector, behind `search`."""
        return _look_beams(self._search_settings, spread_deg)

    @property
    def _search_settings(self) -> _SearchSettings:
        return tuple((name, getattr(self, name)) for name in ArraySettings.model_fields)


# These tables cost several sweeps, and an experiment makes thousands of systems that share them.
@lru_cache(maxsize=8)
def _subsector_edges(settings: _SearchSettings) -> np.ndarray:
    system = ArraySettings.model_construct(**dict(settings))
    count = system.subsectors or search.fewest_subsectors(system.angles_deg, system.steering, system.chains)
    return search.split(system.angles, count)


@lru_cache(maxsize=8)
def _search_beams(settings: _SearchSettings) -> search.SearchBeams:
    system, edges = ArraySettings.model_construct(**dict(settings)), _subsector_edges(settings)
    if system.ideal_hardware:
        weights = search.subsector_beams(system.angles_deg, edges, system.steering, system.chains)
    else:
        limits = (system.chains, system.phase_bits, system.subarrays)
        looks = np.split(system.angles_deg, edges[1:-1])
        weights = np.stack([analog.search_weights(system.steering(each), *limits) for each in looks])
    return search.SearchBeams.of(edges, weights)


@lru_cache(maxsize=8)
def _look_beams(settings: _SearchSettings, spread_deg: float) -> tuple[np.ndarray, np.ndarray]:
    system = ArraySettings.model_construct(**dict(settings))
    return search.look_beams(system.angles_deg, _search_beams(settings), system.steering, spread_deg)
