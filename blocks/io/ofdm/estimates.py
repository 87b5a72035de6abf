"""A file of channel estimates, as bursts."""

from contextlib import ExitStack
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files import array_files
from scattermap.blocks.core.files.sample_types import check_peak, checked
from scattermap.blocks.core.files.stored_array import StoredArray
from scattermap.blocks.core.sounding_settings import MAX_SUBCARRIERS, MAX_TAPS, MAX_USERS
from scattermap.blocks.dsp.sounding import survey
from scattermap.blocks.dsp.sounding.alignment import Aligner
from scattermap.blocks.dsp.sounding.ofdm import OfdmSounding
from scattermap.blocks.io.ofdm.axes import ordered_estimates
from scattermap.blocks.io.ofdm.options import OfdmFileOptions
from scattermap.blocks.io.recordings.opening import StoredBursts

MAX_SNAPSHOT_VALUES = 2**25
# The survey reads up to this many snapshots, within about 64 MB. A read of bursts takes as much at a time.
_SURVEY_SNAPSHOTS = 32
_VALUES_AT_ONCE = 2**23
# A tenth of a user's power is past what a stray late cluster holds.
_MOST_OUTSIDE = 0.1


class StoredEstimates:
    """Channel estimates (snapshot, user, antenna, subcarrier), and what a sample of them shows."""

    def __init__(
        self,
        source: Path | np.ndarray,
        options: OfdmFileOptions,
        antennas: int | None,
        files: ExitStack,
        notes: list[str],
        key: str = "source",
        like: "StoredEstimates | None" = None,
    ) -> None:
        """Estimates that are `like` others have their order of subcarriers and their origin of delays."""
        self.name = f"the {key} array" if isinstance(source, np.ndarray) else str(source)
        self._options, self._notes, self._key = options, notes, key
        arrays = {"": StoredArray.of(source)} if isinstance(source, np.ndarray) else _arrays(source, files)
        array = array_files.choose(
            arrays,
            [lambda name, _: name == key == "fast", _is_standard, lambda name, each: each.dtype.kind == "c"],
            self.name,
            "complex array of channel estimates",
            options.variable,
            f"choose one with --set {key}.variable=NAME",
        )
        self._array = ordered_estimates(array, options.axes, antennas, self.name, key, notes)
        self.shape = self._array.shape
        self._check_sizes(like)
        options.check_antennas(self.shape[2], self.name, key)
        self.frequencies_hz = _frequencies(arrays.get("frequencies_hz"), self.shape[3])
        self._late: dict[int, np.ndarray] = {}
        self._aligners: dict[int, Aligner] = like._aligners if like else {}
        self._order: np.ndarray | slice = like._order if like else slice(None)
        if like:
            self._absent: np.ndarray = like._absent
        else:
            self._survey()

    def _check_sizes(self, like: "StoredEstimates | None") -> None:
        _, users, antennas, subcarriers = self.shape
        sizes = f"{users} users, {antennas} antennas and {subcarriers} subcarriers"
        if like and self.shape[1:] != like.shape[1:]:
            raise InputError(f"{self.name}: has {sizes}, but the recording has {like.shape[1:]}")
        if users > MAX_USERS or subcarriers > MAX_SUBCARRIERS or prod(self.shape[1:]) > MAX_SNAPSHOT_VALUES:
            raise InputError(
                f"{self.name}: has {sizes}, past the limit of {MAX_USERS} users, {MAX_SUBCARRIERS:,} "
                f"subcarriers or {MAX_SNAPSHOT_VALUES:,} values in a snapshot; save fewer, or check "
                f"{self._key}.axes"
            )
        if antennas == 1:
            raise InputError(f"{self.name}: has {sizes}, but a map needs an array; check {self._key}.axes")

    def _stored(self, start: int, stop: int) -> np.ndarray:
        return self._options.remapped(self._array.slab(0, start, stop).swapaxes(1, 2)).swapaxes(1, 2)

    def _survey(self) -> None:
        count = min(self.shape[0], _SURVEY_SNAPSHOTS, max(_VALUES_AT_ONCE // prod(self.shape[1:]), 1))
        self._sampled = np.linspace(0, self.shape[0] - 1, count).astype(int)
        with np.errstate(over="ignore", invalid="ignore"):
            sample = np.concatenate([self._stored(n, n + 1) for n in self._sampled.tolist()])
        missing = np.isnan(sample).all(axis=(0, 2))[:, None]
        for row, snapshot in enumerate(self._sampled.tolist()):
            checked(np.where(missing, 0, sample[row])[None], self.name, "snapshot", snapshot)
        sample = np.where(missing, 0, sample)
        check_peak(peak := float(np.abs(sample).max()), self.name)
        if not peak:
            raise InputError(f"{self.name}: holds no estimates, but only zeros or NaN")
        sample = (sample / peak).astype(np.complex64, copy=False)
        null = np.array([survey.null_subcarriers(each) for each in sample.swapaxes(0, 1)])
        if self.frequencies_hz is not None:
            self._order = np.argsort(self.frequencies_hz)
        elif self._starts_at_dc(sample, null[~null.all(axis=1)]):
            self._order = np.fft.fftshift(np.arange(self.shape[3]))
        self._absent = np.asarray(null.all(axis=1))
        # A user without estimates keeps one subcarrier. More zeros would be taken for low noise.
        null[self._absent, self.shape[3] // 2] = False
        self._sample, self._null = sample[..., self._order], null[:, self._order]
        if not self._options.axes and survey.users_look_like_snapshots(sample):
            self._notes.append(
                f"{self.name}: its {self.shape[1]} users look alike and its {self.shape[0]} snapshots do "
                "not, so these axes may be swapped; settle it with --set "
                f"{self._key}.axes=users,snapshots,antennas,subcarriers, or the true order"
            )

    def _starts_at_dc(self, sample: np.ndarray, null: np.ndarray) -> bool:
        if self._options.dc_first is not None:
            return self._options.dc_first
        if found := survey.starts_at_dc(sample, null):
            self._notes.append(
                f"{self.name}: the edges of the band seem to meet in the middle of its subcarriers, so it "
                f"is read with DC first; settle it with --set {self._key}.dc_first=true, or false"
            )
        return found

    def layout(self) -> dict[str, Any]:
        """The [system] keys that the file implies, but for the delay window."""
        nulls = [np.flatnonzero(each).tolist() for each in self._null]
        keys: dict[str, Any] = dict(zip(("users", "antennas", "subcarriers"), self.shape[1:], strict=True))
        if self._null.any():
            keys["null_subcarriers"] = nulls[0] if (self._null == self._null[0]).all() else nulls
        if self.frequencies_hz is not None:
            keys["frequencies_hz"] = np.sort(self.frequencies_hz).tolist()
        return keys

    def delay_window(self, sounding: OfdmSounding, roomy: bool) -> list[int] | None:
        """The window that holds the delays, once aligned. `sounding` gives the subcarriers in use."""
        own = [self._sample[:, user][..., tones.subcarriers] for user, tones in enumerate(sounding.tones)]
        bands = [sounding.frequencies[tones.subcarriers] for tones in sounding.tones]
        period = sounding.period
        periods = [survey.own_period(tones.subcarriers, period) for tones in sounding.tones]
        if self._options.align is not False and len(self._sample) > 1:
            users = [user for user, band in enumerate(bands) if len(band) > 1]
            aligners = {user: Aligner(own[user], bands[user], periods[user]) for user in users}
            needs = [each.need for each in aligners.values() if each.need]
            if self._options.align or (needs and np.median(needs) > 1):
                self._aligners |= aligners
        for user, aligner in self._aligners.items():
            own[user] = own[user] * _advance(aligner.late(own[user]), bands[user])[:, None]
        profiles = [survey.delay_profile(own[n], bands[n], period, periods[n]) for n in range(len(own))]
        self._profiles = np.array(profiles)
        # A window that is longer than a comb's period would hold each of its paths twice.
        window = survey.delay_window(self._profiles, min(MAX_TAPS, *periods), roomy)
        return list(window) if window else None

    @property
    def aligned(self) -> bool:
        return bool(self._aligners)

    def check_window(self, sounding: OfdmSounding) -> None:
        """Follows `delay_window`, and notes the power that the window of `sounding` leaves out."""
        outside = survey.share_outside(self._profiles, sounding.first_delay, sounding.taps)
        if outside.max() > _MOST_OUTSIDE:
            self._notes.append(
                f"{self.name}: {outside.max():.0%} of the power of user {outside.argmax()} lies outside the "
                f"delays {sounding.first_delay} to {sounding.first_delay + sounding.taps - 1}; check "
                "system.delay_window, and that the last axis is of subcarriers"
            )

    def read(self, sounding: OfdmSounding, start: int, stop: int) -> np.ndarray:
        """Those snapshots in ascending order of frequency, aligned, with zeros on the null subcarriers."""
        stored = self._stored(start, stop)[..., self._order]
        used = np.zeros((self.shape[1], 1, self.shape[3]), bool)
        for user, tones in enumerate(sounding.tones):
            used[user, 0, tones.subcarriers] = True
        used[self._absent] = False
        values = checked(np.where(used, stored, 0), self.name, "snapshot", start)
        late = np.zeros(values.shape[:2])
        for user, aligner in self._aligners.items():
            late[:, user] = aligner.late(values[:, user][..., used[user, 0]])
            values[:, user] *= _advance(late[:, user], sounding.frequencies - sounding.centre(user))[:, None]
        if self._aligners:
            self._late |= dict(enumerate(late, start))
        return values

    def bursts(self, sounding: OfdmSounding) -> StoredBursts:
        step = max(_VALUES_AT_ONCE // prod(self.shape[1:]), 1)

        def read(start: int, stop: int) -> np.ndarray:
            parts = (
                self.read(sounding, first, min(first + step, stop)) for first in range(start, stop, step)
            )
            return np.concatenate([sounding.from_estimates(part) for part in parts])

        shape = self.shape[0], self.shape[2], sounding.length
        return StoredBursts(self.name, shape, read, lambda burst: burst * sounding.length)

    def as_stored(self, sounding: OfdmSounding, response: np.ndarray, first: int) -> np.ndarray:
        """`response` (snapshot, user, chain, subcarrier) from `first` on, in the file's order and timing."""
        response = response.copy()
        for user in self._aligners:
            late = np.array([self._late[first + row][user] for row in range(len(response))])
            response[:, user] *= _advance(-late, sounding.frequencies - sounding.centre(user))[:, None]
        return response.take(np.argsort(np.arange(self.shape[3])[self._order]), axis=-1)


def _advance(taps: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(taps, frequencies)).astype(np.complex64)


def _arrays(path: Path, files: ExitStack) -> dict[str, StoredArray]:
    if path.suffix.lower() not in array_files.SUFFIXES:
        raise InputError(f"{path}: channel estimates are read from {', '.join(array_files.SUFFIXES)}")
    return array_files.stored_arrays(path, files)


def _is_standard(name: str, array: StoredArray) -> bool:
    return array.dtype.kind == "c" and len(array.shape) >= 4 and name != "fast"


def _frequencies(array: StoredArray | None, count: int) -> np.ndarray | None:
    fits = array is not None and array.dtype.kind in "iuf" and prod(array.shape) == count > 1
    return array.whole().astype(float).ravel() if array is not None and fits else None
