"""The sizes and tables that blocks share: a flowgraph's [system] table."""

from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import model_validator

from scattermap.blocks.core.errors import InputError, suggest
from scattermap.blocks.core.settings import Settings, param
from scattermap.blocks.dsp.array import analog, search
from scattermap.blocks.dsp.array.steering import steering
from scattermap.blocks.dsp.sounding import pilots

MAX_CELLS = 2**25
MAX_FRAME_VALUES = 2**25

_SearchSettings: TypeAlias = tuple[tuple[str, Any], ...]
_SHAPE_THE_SEARCH = (
    *("antennas", "spacing", "chains", "phase_bits", "subarrays"),
    *("angles", "first_angle_deg", "sector_deg", "subsectors"),
)


class System(Settings):
    antennas: int = param(100, "Elements of the line array (N)", ge=1, le=4096)
    chains: int = param(8, "RF chains (D)", ge=1, le=256)
    users: int = param(8, "Users, each with a pilot (K)", ge=1, le=512)
    taps: int = param(32, "Channel memory (L)", unit="chips", ge=1, le=512)
    burst_length: int = param(32, "Training samples in a search burst (T)", unit="chips", ge=2, le=2048)
    fast_length: int = param(32, "Training samples in a fast burst (T_fast)", unit="chips", ge=1, le=2048)
    search_bursts: int = param(5, "Bursts through each sub-sector in a sweep (J)", ge=1, le=1000)
    fast_bursts: int = param(20, "Fast bursts after each sweep", ge=0, le=10000)
    angles: int = param(360, "Look angles (M)", ge=2, le=16384)
    first_angle_deg: float = param(-45.0, "The first look angle", unit="deg", ge=-90, lt=90)
    sector_deg: float = param(90.0, "Width of the searched sector", unit="deg", gt=0, le=180)
    subsectors: int = param(0, "Sub-sectors; 0 takes the fewest that cover each angle to 0.99", ge=0)
    spacing: float = param(0.5, "Element spacing", unit="wavelengths", gt=0, le=8)
    pilots: str | np.ndarray = param("kasami", "A code family, or a file of (users, chips)", path=True)
    noise_power: float | None = param(None, "Noise power at one antenna; estimated if unset", gt=0)
    phase_bits: int = param(0, "Phase-only weights of this many bits; 0 for ideal ones", ge=0, le=16)
    subarrays: bool = param(False, "Wire each chain to its own run of antennas only")
    payload: int = param(0, "Data symbols from each user in a fast burst", ge=0, le=8192)
    modulation: Literal["qpsk", "16qam"] = param("qpsk", "The payload's constellation")
    seed: int = param(0, "Seed of every random draw", ge=0, lt=2**63)

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.chains > self.antennas:
            raise ValueError(f"chains ({self.chains}) cannot exceed antennas ({self.antennas})")
        if self.subsectors > self.angles:
            raise ValueError(f"subsectors ({self.subsectors}) cannot exceed angles ({self.angles})")
        if self.first_angle_deg + self.sector_deg > 90:
            raise ValueError("first_angle_deg + sector_deg cannot exceed 90")
        if 0 < self.payload < self.taps:
            raise ValueError(f"payload ({self.payload}) must be 0, or at least taps ({self.taps})")
        columns = self.users * self.taps
        for product, size, limit in (
            ("users x angles x taps", columns * self.angles, MAX_CELLS),
            ("users x taps x burst_length", columns * self.burst_length, MAX_FRAME_VALUES),
            (
                "users x taps x chains x fast_bursts",
                columns * self.chains * self.fast_bursts,
                MAX_FRAME_VALUES,
            ),
            (
                "antennas x search_bursts x burst_length",
                self.antennas * self.search_bursts * self.burst_length,
                MAX_FRAME_VALUES,
            ),
            (
                "antennas x fast_bursts x (fast_length + payload)",
                self.antennas * self.fast_bursts * self.fast_samples,
                MAX_FRAME_VALUES,
            ),
        ):
            if size > limit:
                raise ValueError(f"{product} is {size:,}, past the limit of {limit:,}")
        return self

    @property
    def fast_samples(self) -> int:
        """Length of a fast burst: training, then any payload behind a cyclic prefix of taps - 1."""
        return self.fast_length + (self.taps - 1 + self.payload if self.payload else 0)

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
        return tuple((name, getattr(self, name)) for name in _SHAPE_THE_SEARCH)

    @cached_property
    def chips(self) -> np.ndarray:
        """(user, chip) complex pilots, taps - 1 precursors first."""
        length = self.taps - 1 + max(self.burst_length, self.fast_length)
        if isinstance(self.pilots, np.ndarray):
            return self._checked_chips(self.pilots, length, "pilots")
        if self.pilots in pilots.FAMILIES:
            return pilots.FAMILIES[self.pilots](self.users, length).astype(np.complex128)
        if not Path(self.pilots).exists():
            hint = suggest(self.pilots, pilots.FAMILIES)
            raise InputError(f"system.pilots: '{self.pilots}' is neither a file nor a code family; {hint}")
        from scattermap.blocks.core.files.pilot_files import read_pilots

        return self._checked_chips(read_pilots(Path(self.pilots)), length, self.pilots)

    def _checked_chips(self, chips: np.ndarray, length: int, name: str) -> np.ndarray:
        if chips.ndim != 2 or not np.issubdtype(chips.dtype, np.number):
            raise InputError(f"{name}: pilots must be numbers of shape (users, chips), not {chips.shape}")
        if len(chips) != self.users:
            raise InputError(f"{name}: holds pilots for {len(chips)} users, but system.users is {self.users}")
        if chips.shape[1] < length:
            raise InputError(
                f"{name}: pilots are too short: {chips.shape[1]} chips, but {self.taps} taps and bursts of "
                f"{length - self.taps + 1} samples need {length}"
            )
        if not np.isfinite(chips).all():
            raise InputError(f"{name}: pilots hold NaN or infinity")
        silent = np.flatnonzero(~np.any(chips[:, :length], axis=1))
        if len(silent):
            raise InputError(f"{name}: the pilot of user {silent[0]} (from 0) is all zeros")
        return chips.astype(np.complex128)

    def training(self, length: int) -> np.ndarray:
        """(user, tap, time) what each tap carries in a burst of `length`: y = sum h[k, l] training[k, l]."""
        return pilots.delayed(self.chips, self.taps, length)


# These tables cost several sweeps, and an experiment makes thousands of systems that share them.
@lru_cache(maxsize=8)
def _subsector_edges(settings: _SearchSettings) -> np.ndarray:
    system = System.model_construct(**dict(settings))
    count = system.subsectors or search.fewest_subsectors(system.angles_deg, system.steering, system.chains)
    return search.split(system.angles, count)


@lru_cache(maxsize=8)
def _search_beams(settings: _SearchSettings) -> search.SearchBeams:
    system, edges = System.model_construct(**dict(settings)), _subsector_edges(settings)
    if system.ideal_hardware:
        weights = search.subsector_beams(system.angles_deg, edges, system.steering, system.chains)
    else:
        limits = (system.chains, system.phase_bits, system.subarrays)
        looks = np.split(system.angles_deg, edges[1:-1])
        weights = np.stack([analog.search_weights(system.steering(each), *limits) for each in looks])
    return search.SearchBeams.of(edges, weights)


@lru_cache(maxsize=8)
def _look_beams(settings: _SearchSettings, spread_deg: float) -> tuple[np.ndarray, np.ndarray]:
    system = System.model_construct(**dict(settings))
    return search.look_beams(system.angles_deg, _search_beams(settings), system.steering, spread_deg)
