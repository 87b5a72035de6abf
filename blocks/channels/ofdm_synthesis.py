"""One emulated sweep of an OFDM sounding.

The bursts are made directly in their delay windows, as the sum of gain x waveform over the arrivals plus
white noise. That is what the transform of `dsp.sounding.tones` makes of a noisy resource grid.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from scattermap.blocks.channels.fading import Stream, complex_normal
from scattermap.blocks.channels.model import Arrivals
from scattermap.blocks.channels.synthesis import EmulatedSweep
from scattermap.blocks.core.frames import Bursts
from scattermap.blocks.core.frames.ofdm_truth import OfdmTruth
from scattermap.blocks.core.frames.truth import Statistics, Truth


class OfdmSweep(EmulatedSweep):
    """The scene counts its taps from delay 0, and the frames from the sounding's first delay."""

    _parts: list[tuple[np.ndarray, slice, np.ndarray]] | None = None

    def _received(self, arrivals: Arrivals, noise: np.random.Generator) -> np.ndarray:
        system, (_, bursts, antennas) = self.system, arrivals.gains.shape
        if self._parts is None:
            self._parts = list(self._waveforms(arrivals))
        samples = complex_normal(noise, (bursts, antennas, system.burst_length), self.noise_power)
        for rows, time, waveforms in self._parts:
            signal = arrivals.gains[rows].reshape(len(rows), bursts * antennas).T @ waveforms
            samples[..., time] += signal.reshape(bursts, antennas, waveforms.shape[1])
        return samples

    def _waveforms(self, arrivals: Arrivals) -> Iterator[tuple[np.ndarray, slice, np.ndarray]]:
        """For each slot: its arrivals, its samples, and their waveforms (arrival, time)."""
        sounding, length = self.system.sounding, self.system.burst_length
        for users, time in sounding.slots(length):
            owned = [np.flatnonzero(arrivals.user == user) for user in users]
            waveforms = [
                sounding.slot_waveforms(user, arrivals.delay[rows] - sounding.first_delay, length)
                for user, rows in zip(users.tolist(), owned, strict=True)
            ]
            if len(rows := np.concatenate(owned)):
                yield rows, time, np.concatenate(waveforms).astype(np.complex64)

    def search_bursts(self) -> Iterator[Bursts]:
        fading, noise = self._generator(Stream.SEARCH_FADING), self._generator(Stream.SEARCH_NOISE)
        for first, slots in self._search_runs():
            yield Bursts(
                sweep=self.number,
                sample_index=self.sample_index + first * self._search_samples // self.subsectors,
                samples=self._received(self.scene.arrivals(fading, slots), noise),
                role="search",
                first_subsector=first,
            )

    @cached_property
    def _fast(self) -> Arrivals:
        slots = self._slots(self.search_count, self.search_count + self.system.fast_bursts)
        return self.scene.arrivals(self._generator(Stream.FAST_FADING), slots)

    @cached_property
    def fast_channel(self) -> np.ndarray:
        return self._fast.gains

    def fast_bursts(self) -> Bursts:
        samples = self._received(self._fast, self._generator(Stream.FAST_NOISE))
        return Bursts(
            sweep=self.number,
            sample_index=self.sample_index + self._search_samples,
            samples=samples,
            role="fast",
        )

    def truth(self) -> Truth:
        paths, taps, first = self.scene.paths, self.system.taps, self.system.sounding.first_delay
        delays = self._fast.delay - first
        path_delays = (paths.cell[:, 1] if paths.delay is None else paths.delay) - first
        reach = None
        if paths.reach is not None:
            own = np.arange(taps) + first
            reach = paths.reach[:, own % taps] & (own < taps)
            # The scene's taps end at delay 0, and a pulse's tail before that is as its tail behind.
            reach[:, own < 0] = paths.reach[:, np.minimum(-own[own < 0], taps - 1)] & paths.reach[:, :1]
        return OfdmTruth(
            sweep=self.number,
            sample_index=self.sample_index,
            path_index=np.column_stack([paths.cell[:, 0], np.clip(np.rint(path_delays), 0, taps - 1)]),
            path_angle_deg=paths.angle_deg,
            path_spread_deg=paths.spread_deg,
            path_elevation_deg=paths.elevation_deg,
            path_elevation_spread_deg=paths.elevation_spread_deg,
            path_delay=path_delays,
            path_power=paths.power,
            path_reach=reach,
            paths_complete=paths.complete,
            groups=self.scene.groups,
            channel_index=np.column_stack([self._fast.user, np.clip(np.rint(delays), 0, taps - 1)]),
            channel_delay=delays,
            channel=self._fast.gains.swapaxes(0, 1),
            noise_power=self.noise_power,
        )

    def statistics(self) -> Statistics:
        statistics = super().statistics()
        known = statistics.covariances
        index = known.index - (0, self.system.sounding.first_delay)
        kept = (index[:, 1] >= 0) & (index[:, 1] < self.system.taps)
        rows = {name: value[kept] for name in known.arrays if (value := getattr(known, name)) is not None}
        return replace(statistics, covariances=replace(known, **rows | {"index": index[kept]}))
