"""The part of [system] that describes the array, its analog hardware and where it looks."""

from functools import cached_property, lru_cache
from itertools import pairwise
from os import PathLike, fspath
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import field_validator, model_validator

from scattermap.blocks.core.settings import Settings, param
from scattermap.blocks.dsp.array import analog, looks, search
from scattermap.blocks.dsp.array.geometry import Angles, Array, Element
from scattermap.blocks.dsp.array.looks import MAX_LOOKS, Grid, Looks, Tile


class ArraySettings(Settings):
    """Where `array` is given, the settings that are left unset take the values that suit it."""

    array: str | np.ndarray = param(
        "", "A table of positions or responses, or a short form such as panel:8x8; unset is a line", path=True
    )
    element: Element = param("isotropic", "Each antenna's own pattern")
    carrier_hz: float | None = param(None, "Carrier, for an array given in metres", unit="Hz", gt=0, le=1e13)
    antennas: int = param(100, "Antenna ports (N); follows the array", ge=1, le=4096)
    chains: int = param(8, "RF chains (D)", ge=1, le=256)
    angles: int = param(360, "Look directions (M); off the line, follows the resolution", ge=2, le=MAX_LOOKS)
    first_angle_deg: float = param(-45.0, "The first azimuth searched", unit="deg", ge=-180, lt=180)
    sector_deg: float = param(90.0, "Width of the searched sector in azimuth", unit="deg", gt=0, le=360)
    elevation_deg: tuple[float, float] = param(
        (0.0, 0.0), "The elevations searched, [low, high]; follows the array", unit="deg"
    )
    elevations: int = param(1, "Rows that the look directions form; follows the array", ge=1, le=MAX_LOOKS)
    subsectors: int = param(0, "Sub-sectors; 0 takes the fewest that cover every look direction", ge=0)
    spacing: float = param(0.5, "Element spacing of a line or a short form", unit="wavelengths", gt=0, le=8)
    phase_bits: int = param(0, "Phase-only weights of this many bits; 0 for ideal ones", ge=0, le=16)
    subarrays: bool = param(False, "Wire each chain to its own run or tile of antennas only")

    @field_validator("array", mode="before")
    @classmethod
    def _as_text_or_table(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return np.array(value)
        return fspath(value) if isinstance(value, PathLike) else value

    @field_validator("element", mode="before")
    @classmethod
    def _as_name(cls, value: Any) -> Any:
        """Without quotes, 38.901 is a number."""
        return str(value) if isinstance(value, float) else value

    @model_validator(mode="after")
    def _check_array(self) -> Self:
        if len(self.array):
            self._follow_array()
        low, high = self.elevation_deg
        if not -90 <= low <= high <= 90:
            raise ValueError(f"elevation_deg must be [low, high] within ±90, not [{low:g}, {high:g}]")
        if self.aperture.is_line:
            self._check_line()
        else:
            self._follow_resolution()
        if self.chains > self.antennas:
            raise ValueError(f"chains ({self.chains}) cannot exceed antennas ({self.antennas})")
        if self.chains < self.aperture.polarizations:
            raise ValueError("chains must be at least 2 to search two polarisations")
        if self.subsectors > self.angles:
            raise ValueError(f"subsectors ({self.subsectors}) cannot exceed angles ({self.angles})")
        return self

    def _prefer(self, **values: Any) -> None:
        self.__dict__.update({key: each for key, each in values.items() if key not in self.model_fields_set})

    def _follow_array(self) -> None:
        from scattermap.blocks.core.files.array_description import is_short_form

        array, name = self.aperture, self.array if isinstance(self.array, str) else "the array"
        self._prefer(antennas=array.antennas, chains=min(self.chains, array.antennas))
        if self.antennas != array.antennas:
            raise ValueError(f"{name} has {array.antennas} antennas, but antennas is {self.antennas}")
        usual = ArraySettings.model_fields["spacing"].default
        if self.spacing not in (usual, array.spacing) and not is_short_form(self.array):
            raise ValueError(f"spacing is set to {self.spacing:g}, but {name} gives the positions")
        if array.spacing is not None:
            self.__dict__["spacing"] = array.spacing
            return
        first, sector, elevations = looks.usual_ranges(array)
        self._prefer(first_angle_deg=max(first + (sector - self.sector_deg) / 2, -180.0))
        if "sector_deg" not in self.model_fields_set:
            self._prefer(first_angle_deg=first)
            rest = first + sector - self.first_angle_deg
            self._prefer(sector_deg=min(rest, 360.0) if rest > 0 and sector < 360 else sector)
        self._prefer(elevation_deg=elevations)
        start = (self.first_angle_deg - first + 1e-6) % 360
        past = (sector < 360 and start + self.sector_deg > sector + 2e-6) or not (
            elevations[0] <= min(self.elevation_deg) and max(self.elevation_deg) <= elevations[1]
        )
        if array.is_measured and past:
            raise ValueError(
                f"{name} was measured only at azimuths {first:g}° to {first + sector:g}° and elevations "
                f"{elevations[0]:g}° to {elevations[1]:g}°; the search cannot go past them"
            )

    def _check_line(self) -> None:
        if self.first_angle_deg < -90 or self.first_angle_deg + self.sector_deg > 90:
            raise ValueError(
                "first_angle_deg cannot be below -90, and first_angle_deg + sector_deg cannot exceed 90: "
                "a line cannot tell front from back. Describe any other array with system.array"
            )
        if any(self.elevation_deg) or self.elevations > 1:
            raise ValueError(
                "elevation_deg: the array is a level line, which sees no elevation; leave this unset, or "
                "describe another array with system.array"
            )

    def _follow_resolution(self) -> None:
        height = self.elevation_deg[1] - self.elevation_deg[0]
        columns, rows = looks.usual_shape(self.aperture, self.sector_deg, height)
        if height and "angles" in self.model_fields_set:
            ideal = max(np.sqrt(self.angles * rows / columns), 2)
            divisors = [each for each in range(2, self.angles + 1) if self.angles % each == 0]
            rows = min(divisors, key=lambda each: abs(np.log(each / ideal)))
            if not ideal / 2 <= rows <= 2 * ideal:
                rows = round(ideal)
        self._prefer(elevations=rows)
        self._prefer(angles=min(columns, MAX_LOOKS // self.elevations) * self.elevations)
        if self.angles % self.elevations:
            raise ValueError(
                f"angles ({self.angles}) counts all look directions, so it must be a multiple of "
                f"elevations ({self.elevations})"
            )
        if self.elevations > 1 and not height:
            raise ValueError(f"elevations is {self.elevations}, but elevation_deg gives no range")

    @cached_property
    def aperture(self) -> Array:
        """The array itself."""
        if not len(self.array):
            return _line(self.antennas, self.spacing, self.element)
        # Every worker imports this module, and few read a file.
        from scattermap.blocks.core.files.array_description import read_array

        return read_array(self.array, self.spacing, self.element, self.carrier_hz)

    @property
    def look_grid(self) -> Grid:
        columns = self.angles // self.elevations
        return Grid(self.first_angle_deg, self.sector_deg, columns, self.elevation_deg, self.elevations)

    @cached_property
    def looks(self) -> Looks:
        """The look directions, with their places in the grid."""
        return _looks(self._design)

    @property
    def angle_step_deg(self) -> float:
        """The step in azimuth."""
        return self.look_grid.steps_deg[0]

    @cached_property
    def angles_deg(self) -> np.ndarray:
        """(angle,) each look direction's azimuth."""
        return self.look_grid.azimuths_deg if self.elevations == 1 else self.looks.azimuths_deg

    @cached_property
    def elevations_deg(self) -> np.ndarray:
        """(angle,) each look direction's elevation."""
        if self.elevations == 1:
            return self.look_grid.elevations_deg.repeat(self.angles)
        return self.looks.elevations_deg

    @property
    def neighbours(self) -> np.ndarray:
        """(angle, 2 or 8) the adjacent look directions; -1 for none."""
        return self.looks.neighbours

    def steering(self, angles_deg: Angles, elevation_deg: Angles = 0.0) -> np.ndarray:
        """(..., antenna) unit-norm responses to azimuths. With two polarisations, to a vertical wave."""
        return self.aperture.steering(angles_deg, elevation_deg)

    @property
    def ideal_hardware(self) -> bool:
        return not (self.phase_bits or self.subarrays)

    def realize(self, weights: np.ndarray, lags: np.ndarray | None = None) -> np.ndarray:
        """The unit-norm weights (antenna, chain) that the hardware applies when asked for `weights`.

        Given the array's covariance as `lags`, whole or as a line's first column, the error goes where
        nothing arrives.
        """
        return analog.realize(weights, self.phase_bits, self.subarrays, lags, self.aperture)

    @cached_property
    def subsector_edges(self) -> np.ndarray:
        """(subsector + 1,) sub-sector p holds the look directions edges[p]:edges[p + 1]."""
        return self.looks.edges

    @cached_property
    def search(self) -> search.SearchBeams:
        """The analog weights of a sweep, as the hardware applies them."""
        return _search_beams(self._design)

    def look_beams(self, spread_deg: float) -> tuple[np.ndarray, np.ndarray]:
        """On a line, each look angle's digital beams (angle, chain, chain) and steering vector."""
        return _look_beams(self._design, spread_deg)

    @property
    def _design(self) -> "_Design":
        hardware = self.chains, self.phase_bits, self.subarrays
        return _Design(self.aperture, self.look_grid, self.subsectors, *hardware)


class _Design(NamedTuple):
    """All that the search beams depend on."""

    array: Array
    grid: Grid
    subsectors: int
    chains: int
    phase_bits: int
    subarrays: bool


# These tables cost several sweeps, and an experiment makes thousands of systems that share them.
_line = lru_cache(maxsize=8)(Array.line)


@lru_cache(maxsize=8)
def _looks(design: _Design) -> Looks:
    array, grid, count, chains = design[:4]
    if not array.is_line:
        return Looks(
            grid, looks.tile(array, grid, count) if count else looks.fewest_tiles(array, grid, chains)
        )
    edges = search.split(
        grid.columns, count or search.fewest_subsectors(grid.azimuths_deg, array.steering, chains)
    )
    return Looks(grid, tuple(Tile(range(start, stop), range(1)) for start, stop in pairwise(edges)))


@lru_cache(maxsize=8)
def _search_beams(design: _Design) -> search.SearchBeams:
    array, grid, _, chains, phase_bits, subarrays = design
    tiles, edges = _looks(design).tiles, _looks(design).edges
    if array.is_line and not (phase_bits or subarrays):
        weights = search.subsector_beams(grid.azimuths_deg, edges, array.steering, chains)
        return search.SearchBeams.of(edges, weights)

    def beams(tile: Tile) -> np.ndarray:
        if array.is_line:
            responses = array.steering(grid.azimuths_deg[tile.columns])
        else:
            responses = looks.tile_responses(array, grid, tile, chains).reshape(-1, array.antennas)
        if phase_bits or subarrays:
            return analog.search_weights(responses, chains, phase_bits, subarrays, array)
        return looks.leading_beams(responses, chains)

    return search.SearchBeams.of(edges, np.stack([beams(each) for each in tiles]))


@lru_cache(maxsize=8)
def _look_beams(design: _Design, spread_deg: float) -> tuple[np.ndarray, np.ndarray]:
    azimuths_deg = design.grid.azimuths_deg
    return search.look_beams(azimuths_deg, _search_beams(design), design.array.steering, spread_deg)
