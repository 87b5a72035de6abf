"""One emulated sweep: its channels, what the users send, and what the array receives."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from scattermap.blocks.channels.fading import Stream, complex_normal
from scattermap.blocks.channels.model import Arrivals, Scene, Slots
from scattermap.blocks.channels.propagation import receive, superpose
from scattermap.blocks.core.frames import Bursts
from scattermap.blocks.core.frames.truth import Statistics, Truth
from scattermap.blocks.core.system import System
from scattermap.blocks.dsp.sounding.modulation import constellation

FRAME_VALUES = 2**19
CHANNEL_VALUES = 2**23
"""Search bursts are cut into frames of about 4 MB at most, drawn from about 64 MB of channels."""


class EmulatedSweep:
    """Everything here depends on the seed and the sweep's number alone.

    A sweep is J search bursts for each of `subsectors`, then the fast bursts, evenly spaced over
    `duration_s`. A channel holds still within a burst.
    """

    def __init__(
        self,
        system: System,
        scene: Scene,
        number: int,
        subsectors: int,
        duration_s: float,
        noise_power: float,
    ) -> None:
        self.system, self.scene, self.number = system, scene, number
        self.subsectors, self.duration_s, self.noise_power = subsectors, duration_s, noise_power
        self.search_count = subsectors * system.search_bursts
        self._search_samples = self.search_count * system.burst_length
        self.sample_index = number * (self._search_samples + system.fast_bursts * system.fast_samples)

    def _generator(self, stream: Stream) -> np.random.Generator:
        return stream.generator(self.system.seed, self.number)

    def _slots(self, start: int, stop: int) -> Slots:
        count = self.search_count + self.system.fast_bursts
        numbers = self.number * count + np.arange(start, stop)
        return Slots(numbers, numbers * (self.duration_s / count), fast=start >= self.search_count)

    def _search_runs(self) -> Iterator[tuple[int, Slots]]:
        """Runs of whole sub-sectors, each with the first one's number."""
        system = self.system
        rows = min(FRAME_VALUES // system.burst_length, CHANNEL_VALUES // max(len(self.scene.entries), 1))
        step = max(1, rows // (system.search_bursts * system.antennas))
        for first in range(0, self.subsectors, step):
            stop = min(first + step, self.subsectors)
            yield first, self._slots(first * system.search_bursts, stop * system.search_bursts)

    def search_channels(self) -> Iterator[tuple[int, np.ndarray]]:
        """Runs of whole sub-sectors: the first one's number, and the channels (entry, burst, antenna)."""
        rng = self._generator(Stream.SEARCH_FADING)
        return ((first, self.scene.draw(rng, slots)) for first, slots in self._search_runs())

    def search_arrivals(self) -> Iterator[Arrivals]:
        """The runs of `search_channels`, before they are sampled on taps."""
        rng = self._generator(Stream.SEARCH_FADING)
        return (self.scene.arrivals(rng, slots) for _, slots in self._search_runs())

    def fast_arrivals(self) -> Arrivals:
        """`fast_channel`, before it is sampled on taps."""
        slots = self._slots(self.search_count, self.search_count + self.system.fast_bursts)
        return self.scene.arrivals(self._generator(Stream.FAST_FADING), slots)

    def _search_signals(self) -> Iterator[tuple[int, np.ndarray]]:
        """The same runs, as samples without noise."""
        system, scene = self.system, self.scene
        # The shorter way rounds otherwise, and the line's samples are kept the same from release to release.
        if scene.pulses is None or system.aperture.is_line:
            for first, channel in self.search_channels():
                yield first, receive(channel, scene.entries, self.search_chips, system.taps)
            return
        rng, training = self._generator(Stream.SEARCH_FADING), system.training(system.burst_length)
        for first, slots in self._search_runs():
            users, _, gains = scene.arrivals(rng, slots)
            waveforms = (scene.pulses[:, None] @ training.astype(np.complex64)[users])[:, 0]
            yield first, superpose(gains, waveforms)

    @cached_property
    def fast_channel(self) -> np.ndarray:
        """(entry, burst, antenna)."""
        slots = self._slots(self.search_count, self.search_count + self.system.fast_bursts)
        return self.scene.draw(self._generator(Stream.FAST_FADING), slots)

    @cached_property
    def labels(self) -> np.ndarray | None:
        """(burst, user, symbol) the payload."""
        system = self.system
        if not system.payload:
            return None
        shape = system.fast_bursts, system.users, system.payload
        points = len(constellation(system.modulation))
        return self._generator(Stream.PAYLOAD).integers(points, size=shape, dtype=np.uint8)

    @property
    def search_chips(self) -> np.ndarray:
        """(user, chip) what is sent in a search burst, precursors first."""
        return self.system.chips[:, : self.system.taps - 1 + self.system.burst_length]

    @property
    def fast_chips(self) -> np.ndarray:
        """(user, chip) the same for a fast burst; (burst, user, chip) with a cyclic prefix and payload."""
        system = self.system
        training = system.chips[:, : system.taps - 1 + system.fast_length].astype(np.complex64)
        if self.labels is None:
            return training
        symbols = constellation(system.modulation)[self.labels]
        prefix = symbols[..., system.payload - (system.taps - 1) :]
        return np.concatenate(
            [np.broadcast_to(training, (len(symbols), *training.shape)), prefix, symbols], -1
        )

    def _noisy(self, signal: np.ndarray, noise: np.random.Generator) -> np.ndarray:
        return complex_normal(noise, signal.shape, self.noise_power, mean=signal)

    def search_bursts(self) -> Iterator[Bursts]:
        noise = self._generator(Stream.SEARCH_NOISE)
        for first, signal in self._search_signals():
            yield Bursts(
                sweep=self.number,
                sample_index=self.sample_index + first * self._search_samples // self.subsectors,
                samples=self._noisy(signal, noise),
                role="search",
                first_subsector=first,
            )

    def fast_bursts(self) -> Bursts:
        signal = receive(self.fast_channel, self.scene.entries, self.fast_chips, self.system.taps)
        return Bursts(
            sweep=self.number,
            sample_index=self.sample_index + self._search_samples,
            samples=self._noisy(signal, self._generator(Stream.FAST_NOISE)),
            role="fast",
        )

    def truth(self) -> Truth:
        paths = self.scene.paths
        return Truth(
            sweep=self.number,
            sample_index=self.sample_index,
            path_index=paths.cell,
            path_angle_deg=paths.angle_deg,
            path_spread_deg=paths.spread_deg,
            path_elevation_deg=paths.elevation_deg,
            path_elevation_spread_deg=paths.elevation_spread_deg,
            path_delay=paths.delay,
            path_power=paths.power,
            path_reach=paths.reach,
            paths_complete=paths.complete,
            groups=self.scene.groups,
            channel_index=self.scene.entries,
            channel=self.fast_channel.swapaxes(0, 1),
            labels=self.labels,
            noise_power=self.noise_power,
        )

    def statistics(self) -> Statistics:
        covariances = self.scene.covariances(self._generator(Stream.STATISTICS), self.noise_power)
        covariances = replace(covariances, sweep=self.number, sample_index=self.sample_index)
        return Statistics(**covariances.stamp, covariances=covariances, groups=self.scene.groups)
