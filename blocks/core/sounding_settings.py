"""The part of [system] that describes what the users send."""

import json
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import field_validator, model_validator

from scattermap.blocks.core.errors import InputError, suggest
from scattermap.blocks.core.settings import Settings, param
from scattermap.blocks.dsp.sounding import ofdm, pilots
from scattermap.blocks.dsp.sounding.base import ChipSounding, Sounding
from scattermap.blocks.dsp.sounding.ofdm import OfdmSounding
from scattermap.blocks.dsp.sounding.srs_sounding import SPAN_PREFIXES, SrsSounding

MAX_USERS = MAX_TAPS = 512
MAX_CHIPS = 2048
MAX_SUBCARRIERS = 2**14
OFDM_KEYS = (
    "srs",
    "subcarriers",
    "subcarrier_hz",
    "frequencies_hz",
    "null_subcarriers",
    "delay_window",
    "delay_prefixes",
    "delay_margin",
)


class SoundingSettings(Settings):
    users: int = param(8, "Users, each with a pilot (K)", ge=1, le=MAX_USERS)
    taps: int = param(32, "Channel memory (L)", unit="chips", ge=1, le=MAX_TAPS)
    burst_length: int = param(32, "Training samples in a search burst (T)", unit="chips", ge=1)
    fast_length: int = param(32, "Training samples in a fast burst (T_fast)", unit="chips", ge=1)
    pilots: str | np.ndarray = param("kasami", "A code family, or a file of (users, chips)", path=True)
    payload: int = param(0, "Data symbols from each user in a fast burst", ge=0, le=8192)
    modulation: Literal["qpsk", "16qam"] = param("qpsk", "The payload's constellation")
    srs: str | dict[str, Any] = param("", "OFDM: a JSON file of 5G SRS resources, or its tables", path=True)
    subcarriers: int = param(
        0, "OFDM: subcarriers of the channel estimates; 0 for chips", ge=0, le=MAX_SUBCARRIERS
    )
    subcarrier_hz: float | None = param(None, "OFDM: the estimates' spacing", unit="Hz", gt=0, le=1e12)
    frequencies_hz: str | list[float] = param(
        [], "OFDM: each estimate's frequency, if they are uneven; or a file of them", unit="Hz", path=True
    )
    null_subcarriers: list[int] | list[list[int]] = param(
        [], "OFDM: subcarriers without an estimate, from 0; or such a list for each user"
    )
    delay_window: list[int] | None = param(
        None,
        "OFDM: the first and the last delay, which set taps",
        unit="1/bandwidth",
        min_length=2,
        max_length=2,
    )
    delay_prefixes: float = param(
        SPAN_PREFIXES,
        "SRS: the span of the delays, unless delay_window is set",
        unit="cyclic prefixes",
        gt=0,
        le=8,
    )
    # A ray on the window's edge leaves at most 1 / (pi^2 margin) of its energy outside: 1.3% for 8.
    delay_margin: int = param(
        8, "OFDM: samples that are kept on each side of the delays", ge=0, le=MAX_SUBCARRIERS
    )

    @field_validator("srs")
    @classmethod
    def _read_srs(cls, given: str | dict[str, Any]) -> str | dict[str, Any]:
        if not given or isinstance(given, dict):
            return given
        from scattermap.blocks.core.files.srs_files import read_srs

        return read_srs(Path(given).expanduser())

    @field_validator("frequencies_hz")
    @classmethod
    def _read_frequencies(cls, given: str | list[float]) -> list[float]:
        if isinstance(given, str):
            from scattermap.blocks.core.files.frequency_files import read_frequencies

            given = read_frequencies(Path(given).expanduser())
        if len(given) > MAX_SUBCARRIERS or np.any(np.diff(given) <= 0):
            raise ValueError(f"should be in ascending order, each once, and at most {MAX_SUBCARRIERS:,}")
        return given

    @model_validator(mode="after")
    def _check_sounding(self) -> Self:
        if self.srs or self.subcarriers or self.frequencies_hz:
            return self._follow_ofdm()
        for key in ("subcarrier_hz", "null_subcarriers", "delay_window"):
            if getattr(self, key):
                raise ValueError(
                    f"{key} is for OFDM: give --csi or --srs, or set system.subcarriers or system.srs"
                )
        for key, least in (("burst_length", 2), ("fast_length", 1)):
            if not least <= getattr(self, key) <= MAX_CHIPS:
                raise ValueError(
                    f"{key} should be from {least} to {MAX_CHIPS} chips (got {getattr(self, key)})"
                )
        if 0 < self.payload < self.taps:
            raise ValueError(f"payload ({self.payload}) must be 0, or at least taps ({self.taps})")
        return self

    def _follow_ofdm(self) -> Self:
        """The sizes follow from the sounding, whatever a flowgraph for chips has left in them."""
        if self.payload:
            raise ValueError("payload: data symbols are built for chips only, not for OFDM")
        if self.delay_window and not 0 <= self.delay_window[1] - self.delay_window[0] < MAX_TAPS:
            raise ValueError(f"delay_window should be [first, last], and span 1 to {MAX_TAPS} taps")
        sounding = _ofdm(json.dumps({key: getattr(self, key) for key in ("users", *OFDM_KEYS)}, default=str))
        if sounding.users > MAX_USERS:
            raise ValueError(f"srs: has {sounding.users} ports, past the limit of {MAX_USERS}")
        if sounding.taps > MAX_TAPS:
            raise ValueError(f"delay_prefixes: gives {sounding.taps} taps, past the limit of {MAX_TAPS}")
        sizes = {"users": sounding.users, "taps": sounding.taps, "subcarriers": sounding.subcarriers}
        vars(self).update(sizes, burst_length=sounding.length, fast_length=sounding.length, sounding=sounding)
        return self

    @cached_property
    def sounding(self) -> Sounding:
        """What each user's burst looks like at any delay."""
        return ChipSounding(self.chips, self.taps)

    @property
    def ofdm(self) -> OfdmSounding | None:
        """`sounding`, if it is on subcarriers."""
        sounding = vars(self).get("sounding")
        return sounding if isinstance(sounding, OfdmSounding) else None

    @property
    def fast_samples(self) -> int:
        """Length of a fast burst: training, then any payload behind a cyclic prefix of taps - 1."""
        return self.fast_length + (self.taps - 1 + self.payload if self.payload else 0)

    @cached_property
    def chips(self) -> np.ndarray:
        """(user, chip) complex pilots, taps - 1 precursors first."""
        if self.ofdm:
            raise InputError("it is built for pilots of chips, but the system's sounding is OFDM")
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
                f"{length - self.taps + 1} samples need {length}; is system.taps right?"
            )
        if not np.isfinite(chips).all():
            raise InputError(f"{name}: pilots hold NaN or infinity")
        silent = np.flatnonzero(~np.any(chips[:, :length], axis=1))
        if len(silent):
            raise InputError(f"{name}: the pilot of user {silent[0]} (from 0) is all zeros")
        return chips.astype(np.complex128)

    def training(self, length: int) -> np.ndarray:
        """(user, tap, time) what each tap carries in a burst of `length`: y = sum h[k, l] training[k, l]."""
        return self.sounding.training(length)


# Uneven tones cost an SVD, and an experiment makes thousands of systems that share one.
@lru_cache(maxsize=4)
def _ofdm(settings: str) -> OfdmSounding:
    system = SoundingSettings.model_construct(**json.loads(settings))
    delays = (system.delay_window[0], system.delay_window[1]) if system.delay_window else None
    if not system.srs:
        return _estimates(system, delays)
    from scattermap.blocks.core.files.srs_files import parse_srs

    config = parse_srs(system.srs, "srs")
    if system.frequencies_hz or system.null_subcarriers:
        raise InputError("frequencies_hz and null_subcarriers are for channel estimates, not for SRS")
    if system.subcarrier_hz not in (None, config.carrier.spacing_hz):
        raise InputError(
            f"subcarrier_hz is {system.subcarrier_hz:g}, but srs has {config.carrier.spacing_hz:g}"
        )
    return SrsSounding(config, delays, system.delay_margin, system.delay_prefixes)


def _estimates(system: SoundingSettings, delays: tuple[int, int] | None) -> OfdmSounding:
    count = len(system.frequencies_hz) or system.subcarriers
    if system.subcarriers not in (0, count):
        raise InputError(
            f"frequencies_hz lists {count} frequencies, but there are {system.subcarriers} subcarriers"
        )
    frequencies, bandwidth_hz = (
        np.arange(count) / count,
        system.subcarrier_hz and count * system.subcarrier_hz,
    )
    if len(system.frequencies_hz) > 1:
        listed = np.array(system.frequencies_hz)
        step = ofdm.usual_step(listed)
        bandwidth_hz = float(np.ptp(listed)) + step
        frequencies = (listed - listed[0]) / bandwidth_hz
        if bandwidth_hz > MAX_SUBCARRIERS * step:
            raise InputError(f"frequencies_hz spans more than {MAX_SUBCARRIERS:,} times its usual step")
    period = ofdm.period(frequencies)
    nulls: list[Any] = system.null_subcarriers
    if not nulls or isinstance(nulls[0], int):
        nulls = [nulls] * system.users
    if len(nulls) != system.users:
        raise InputError(f"null_subcarriers has {len(nulls)} lists, but there are {system.users} users")
    used = {key: np.setdiff1d(np.arange(count), key) for key in set(map(tuple, nulls))}
    if any(not len(own) or len(own) + len(set(key)) != count for key, own in used.items()):
        raise InputError(
            f"null_subcarriers should be from 0 to {count - 1}, and leave each user a subcarrier"
        )
    if delays is None:
        # Cyclic prefixes are up to a quarter of the symbol, and channels are shorter than those.
        taps = min(period, max(period // 4, 32), MAX_TAPS)
        delays = -(taps // 8), taps - 1 - taps // 8
    elif delays[1] - delays[0] >= period:
        raise InputError(
            f"delay_window spans {delays[1] - delays[0] + 1} taps, but the subcarriers tell only {period} "
            "apart"
        )
    own = [used[tuple(each)] for each in nulls]
    return OfdmSounding.of_estimates(frequencies, bandwidth_hz, own, delays, system.delay_margin)
