"""The part of [system] that describes what the users send."""

from functools import cached_property
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from scattermap.blocks.core.errors import InputError, suggest
from scattermap.blocks.core.settings import Settings, param
from scattermap.blocks.dsp.sounding import pilots


class SoundingSettings(Settings):
    users: int = param(8, "Users, each with a pilot (K)", ge=1, le=512)
    taps: int = param(32, "Channel memory (L)", unit="chips", ge=1, le=512)
    burst_length: int = param(32, "Training samples in a search burst (T)", unit="chips", ge=2, le=2048)
    fast_length: int = param(32, "Training samples in a fast burst (T_fast)", unit="chips", ge=1, le=2048)
    pilots: str | np.ndarray = param("kasami", "A code family, or a file of (users, chips)", path=True)
    payload: int = param(0, "Data symbols from each user in a fast burst", ge=0, le=8192)
    modulation: Literal["qpsk", "16qam"] = param("qpsk", "The payload's constellation")

    @model_validator(mode="after")
    def _check_sounding(self) -> Self:
        if 0 < self.payload < self.taps:
            raise ValueError(f"payload ({self.payload}) must be 0, or at least taps ({self.taps})")
        return self

    @property
    def fast_samples(self) -> int:
        """Length of a fast burst: training, then any payload behind a cyclic prefix of taps - 1."""
        return self.fast_length + (self.taps - 1 + self.payload if self.payload else 0)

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
        # Every worker imports this module, and few read a file.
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
