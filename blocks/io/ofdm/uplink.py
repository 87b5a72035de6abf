"""A recording of a 5G uplink, as the bursts of its SRS."""

import tempfile
from contextlib import ExitStack
from dataclasses import replace
from itertools import combinations
from math import floor, prod
from pathlib import Path

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.sample_types import checked
from scattermap.blocks.core.sounding_settings import MAX_TAPS
from scattermap.blocks.dsp.sounding import srs_diagnosis
from scattermap.blocks.dsp.sounding.srs import SYMBOLS
from scattermap.blocks.dsp.sounding.srs_detection import DETECTED, SHORTEST_TESTED, evidence
from scattermap.blocks.dsp.sounding.srs_schedule import SKIPPED, Gatherer, Schedule
from scattermap.blocks.dsp.sounding.srs_sounding import SrsSounding
from scattermap.blocks.dsp.sync.ofdm_sync import OfdmSynchronizer, Slot
from scattermap.blocks.io.ofdm.grids import StoredGrids, open_uplink
from scattermap.blocks.io.ofdm.options import OfdmFileOptions
from scattermap.blocks.io.recordings.opening import StoredBursts
from scattermap.blocks.io.recordings.streams import Stream

# A configuration is checked on this many grids. A wrong one is wrong in all, and fading is not.
_CHECKED_GRIDS = 3
# One cyclic shift on comb 2 looks like a delay of 0.89 prefixes, and a timing advance keeps users far below.
_SUSPECT_PREFIXES = 0.8
_SPARE_TAPS = 3


class _Shelf:
    """Arrays of one shape that wait on disk."""

    def __init__(self, files: ExitStack) -> None:
        self._file = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self.count, self.shape = 0, tuple[int, ...]()

    def add(self, values: np.ndarray) -> None:
        self._file.seek(0, 2)
        self._file.write(np.ascontiguousarray(values, np.complex64).data)
        self.count, self.shape = self.count + 1, values.shape

    def read(self, start: int, stop: int) -> np.ndarray:
        size = 8 * prod(self.shape)
        self._file.seek(start * size)
        return np.frombuffer(self._file.read((stop - start) * size), np.complex64).reshape(-1, *self.shape)


class StoredUplink:
    """Finds the SRS in grids or in a stream, and checks it against the configuration."""

    def __init__(
        self,
        source: Path | list[Path] | np.ndarray,
        options: OfdmFileOptions,
        sounding: SrsSounding,
        antennas: int | None,
        files: ExitStack,
        notes: list[str],
        key: str = "source",
        like: "StoredUplink | None" = None,
    ) -> None:
        """A stream that is `like` another takes its origin of delays."""
        self._sounding, self._files, self._notes, self._key = sounding, files, notes, key
        opened = open_uplink(source, options, sounding.config.carrier, antennas, files, notes, key)
        self.name = opened.name
        self.antennas = opened.channels if isinstance(opened, Stream) else opened.antennas
        if self.antennas == 1 or antennas not in (None, self.antennas):
            wanted = f"the system has {antennas}" if self.antennas > 1 else "a map needs an array"
            raise InputError(
                f"{self.name}: has {self.antennas} antenna{'s' * (self.antennas > 1)}, but {wanted}"
            )
        self.synchronizer: OfdmSynchronizer | None = None
        self.geometry = opened.geometry if isinstance(opened, Stream) else None
        if isinstance(opened, Stream):
            known = like.synchronizer.profiles if like and like.synchronizer else None
            self.synchronizer = OfdmSynchronizer(sounding, options.max_offset, known)
            self._grids, heard, locks = self._demodulated(opened, self.synchronizer)
        else:
            options.check_antennas(self.antennas, self.name, key)
            self._grids = replace(opened, read=lambda n: options.remapped(opened.read(n)[None])[0])
            locks = np.zeros(len(opened.indices))
            heard = np.array([evidence(sounding, self._grid(n)) for n in range(len(locks))])
        self._heard = heard.max(axis=2)
        self._slots = self._numbered(heard, locks, options.first_slot)
        self._arrivals: list[float] = []
        self._check_resources()

    def _grid(self, n: int) -> np.ndarray:
        grid, used = self._grids.read(n), self._sounding.config.symbols
        checked(grid[None, :, used[0] : used[-1] + 1], self.name, "slot", n)
        with np.errstate(over="ignore"):
            return grid.astype(np.complex64, copy=False)

    def _demodulated(
        self, stream: Stream, synchronizer: OfdmSynchronizer
    ) -> tuple[StoredGrids, np.ndarray, np.ndarray]:
        shelf, config = _Shelf(self._files), self._sounding.config
        kept: list[Slot] = []

        def keep(slots: list[Slot]) -> None:
            for slot in slots:
                shelf.add(slot.grid[:, config.symbols])
                kept.append(slot._replace(grid=np.empty(0)))

        following = 0
        for chunk in stream.chunks():
            if chunk.gap or chunk.sample_index != following:
                keep(synchronizer.flush())
                synchronizer.restart(chunk.sample_index)
            following = chunk.sample_index + len(chunk.samples)
            keep(synchronizer.push(chunk.samples))
        keep(synchronizer.flush())
        if not kept:
            raise InputError(
                f"{self.name}: no SRS was found in its {stream.length:,} samples: {synchronizer.cause()}"
            )

        def read(n: int) -> np.ndarray:
            grid = np.zeros((stream.channels, SYMBOLS, config.carrier.subcarriers), np.complex64)
            grid[:, config.symbols] = shelf.read(n, n + 1)[0]
            return grid

        grids = StoredGrids(self.name, stream.channels, np.array([slot.number for slot in kept]), read)
        return grids, np.array([slot.evidence for slot in kept]), np.array([slot.lock for slot in kept])

    def _numbered(self, heard: np.ndarray, locks: np.ndarray, first: int | None) -> np.ndarray:
        schedule, indices = Schedule(self._sounding), self._grids.indices
        first = self._grids.first_slot if first is None else first
        slots, counted = np.zeros(len(indices), int), True
        for lock in np.unique(locks):
            own = locks == lock
            slots[own], by_index = schedule.numbers(
                indices[own], heard[own], first if lock == locks[0] else None
            )
            counted &= by_index and (
                (lock == locks[0] and first is not None) or self._as_indexed(slots[own], indices[own])
            )
        resources = self._sounding.config.resources
        twins = [
            pair
            for pair in combinations(range(len(resources)), 2)
            if resources[pair[0]].is_twin(resources[pair[1]])
        ]
        if twins and not counted:
            self._notes.append(
                f"{self.name}: SRS-Resource[{twins[0][0]}] and [{twins[0][1]}] differ only in their slots, "
                "and the recording is not every slot from slot 0 on, so their users may be exchanged; give "
                f"--set {self._key}.first_slot=N, or {self._key}.log"
            )
        return slots

    def _as_indexed(self, slots: np.ndarray, indices: np.ndarray) -> bool:
        return bool(np.all(((slots - indices) % self._sounding.cycle == 0) | (slots == SKIPPED)))

    def _check_resources(self) -> None:
        sounding, resources = self._sounding, self._sounding.config.resources
        found = self._heard.max(axis=0) >= DETECTED
        for number, resource in enumerate(resources):
            name = f"SRS-Resource[{number}]" if len(resources) > 1 else "the SRS-Resource"
            if found[number]:
                self._check_found(number, name)
            elif resource.length >= SHORTEST_TESTED:
                grid = self._loudest_grid()
                fit = srs_diagnosis.what_fits(
                    sounding, resource, resources[:number] + resources[number + 1 :], grid
                )
                cause = f"{name} is not in the recording, but would be with {fit}"
                if not found.any():
                    raise InputError(
                        f"{self.name}: no SRS was found: {cause if fit else srs_diagnosis.no_fit(grid)}"
                    )
                if fit:
                    self._notes.append(f"{self.name}: {cause}")

    def _loudest_grid(self) -> np.ndarray:
        if not hasattr(self, "_loudest"):
            count = min(len(self._slots), 2 * max(self._sounding.cycle, 8))
            power = [
                np.max(np.sum(np.abs(np.nan_to_num(self._grid(n))) ** 2, axis=(0, 2), dtype=float))
                for n in range(count)
            ]
            self._loudest = np.nan_to_num(self._grid(int(np.argmax(power))))
        return self._loudest

    def _check_found(self, number: int, name: str) -> None:
        sounding, resource = self._sounding, self._sounding.config.resources[number]
        sent = [
            n for n, slot in enumerate(self._slots.tolist()) if slot != SKIPPED and resource.is_sent(slot)
        ]
        sent = [n for n in sent if self._heard[n, number] >= DETECTED][-_CHECKED_GRIDS:]
        if not sent:
            self._notes.append(
                f"{self.name}: {name} is sent in other slots than its periodicityAndOffset gives"
            )
            return
        grids = [(int(self._slots[n]) % sounding.config.carrier.slots_in_frame, self._grid(n)) for n in sent]
        self._check_hopping(number, name, grids)
        if better := srs_diagnosis.better_band(sounding, resource, grids):
            self._notes.append(
                f"{self.name}: {name} fits the recording better with {better}, so its delays may be wrong"
            )
        self._arrivals += (arrivals := srs_diagnosis.arrivals(sounding, resource, grids))
        if not better and min(arrivals, default=0) > _SUSPECT_PREFIXES * sounding.prefix:
            self._notes.append(
                f"{self.name}: {name} arrives {min(arrivals) / sounding.prefix:.1f} cyclic prefixes late: "
                "its cyclicShift or the timing advance is probably wrong"
            )

    def _check_hopping(self, number: int, name: str, grids: list[tuple[int, np.ndarray]]) -> None:
        """A fixed sequence is found in some slots of a hopping one, and the other way round."""
        sounding, resource = self._sounding, self._sounding.config.resources[number]
        heard = self._heard[:, number] >= DETECTED
        if resource.hopping == "groupHopping":
            groups = {resource.hop(slot, resource.first_symbol) for slot, _ in grids}
            steps = np.diff(self._slots[self._slots != SKIPPED] - self._grids.indices[self._slots != SKIPPED])
            wrong = len(grids) == _CHECKED_GRIDS and len(groups) == 1 and steps.any()
        elif wrong := not resource.hops and heard.sum() < len(heard) // resource.period:
            later = np.flatnonzero(heard)[0] % resource.period + resource.period * np.arange(
                len(heard) // resource.period
            )
            missed = later[~heard[later]][:1].tolist()
            others = [each for each in sounding.config.resources if each is not resource]
            wrong = any(
                srs_diagnosis.other_sequence(sounding, resource, others, self._grid(n)) for n in missed
            )
        if wrong:
            self._notes.append(
                f"{self.name}: {name} fits only some slots, so its groupOrSequenceHopping is probably wrong"
            )

    def delay_window(self) -> list[int] | None:
        """An earlier window, if users arrive before the usual one."""
        sounding = self._sounding
        first = floor(min(self._arrivals, default=0)) - _SPARE_TAPS
        if first + _SPARE_TAPS > sounding.first_delay + 1 or first >= sounding.first_delay:
            return None
        last = min(sounding.first_delay + sounding.taps, first + min(sounding.room, MAX_TAPS)) - 1
        # On a full comb, one early peak is as likely a late path of the next cyclic shift.
        if (
            last < sounding.first_delay + sounding.taps - 1
            and np.median(self._arrivals or [0]) > sounding.first_delay / 2
        ):
            return None
        return [first, last] if last >= first else None

    def bursts(self, sounding: SrsSounding) -> StoredBursts:
        shelf, gatherer = _Shelf(self._files), Gatherer(sounding)
        for n, slot in enumerate(self._slots.tolist()):
            if slot != SKIPPED and (burst := gatherer.add(self._grid(n), slot)) is not None:
                shelf.add(burst)
        if not shelf.count:
            raise InputError(
                f"{self.name}: its {len(self._slots)} slots do not hold one SRS of every resource; the "
                f"longest period is {sounding.cycle} slots. Check periodicityAndOffset, and "
                f"{self._key}.first_slot"
            )
        return StoredBursts(
            self.name, (shelf.count, *shelf.shape), shelf.read, lambda burst: burst * sounding.length
        )
