"""The emulated cell, as a testbed's radio would deliver it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from math import ceil

import numpy as np

from scattermap.blocks import Frame, InputError, Samples, Truth, param
from scattermap.blocks.channels.fading import Stream, complex_normal, phasors
from scattermap.blocks.channels.propagation import receive
from scattermap.blocks.channels.synthesis import EmulatedSweep
from scattermap.blocks.core.air import PulseSettings, burst_chips
from scattermap.blocks.dsp.array.calibration import referenced
from scattermap.blocks.dsp.sounding import pulse
from scattermap.blocks.sources import emulator

MAX_SWEEP_VALUES = 2**26
_CHUNK_VALUES = 2**18
# The converter's full scale, in standard deviations of I or Q during a burst.
_HEADROOM = 4.0


class StreamEmulator(emulator.Emulator):
    """Emulates an unbroken stream from an imperfect array: pulses, offsets, gain errors and an ADC.

    The truth uses the only references that a receiver can know: delays count from the earliest path, and
    a burst's channel has the carrier phase of its middle sample. It leaves out the antennas' errors.
    """

    outputs = {"samples": Samples, "truth": Truth}

    class Params(emulator.Emulator.Params, PulseSettings):
        shared: bool = param(False, "A sweep is J bursts in all, not J for each sub-sector")
        delay: float = param(0.0, "Time before the first burst", unit="chips", ge=0, le=1e7)
        idle: int = param(65, "Mean silence between bursts", unit="chips", ge=0)
        jitter: int = param(0, "Each burst is late by up to this much, at most `idle`", unit="chips", ge=0)
        carrier_offset: float = param(0.0, "Carrier offset", unit="cycles/chip", ge=-0.5, le=0.5)
        clock_ppm: float = param(0.0, "How fast the sample clock runs", unit="ppm", ge=-1000, le=1000)
        gain_error_db: float = param(0.0, "Deviation of the antennas' gains", unit="dB", ge=0, le=10)
        phase_error_deg: float = param(
            0.0, "The antennas' phases lie within ± this", unit="deg", ge=0, le=180
        )
        adc_bits: int = param(0, "Bits for each of I and Q; 0 does not quantize", ge=0, le=24)
        beacon_samples: int = param(0, "The stream opens with a calibration tone this long", ge=0, le=2**24)
        beacon_angle_deg: float = param(0.0, "Where the tone comes from", unit="deg", ge=-90, le=90)
        beacon_snr_db: float = param(10.0, "The tone's SNR at one antenna", unit="dB", ge=-100, le=100)

    params: Params

    def check(self) -> None:
        super().check()
        params = self.params
        if params.jitter > params.idle:
            raise InputError(f"jitter: {params.jitter} cannot exceed idle ({params.idle})")
        if not params.sampling.filtered and (params.delay % 1 or params.clock_ppm):
            raise InputError("oversampling: a fractional delay or a clock error needs more than 1")
        values = self._sweep_chips * self.system.antennas
        if values > MAX_SWEEP_VALUES:
            raise InputError(
                f"idle: a sweep's chips x antennas is {values:,}, past the limit of {MAX_SWEEP_VALUES:,}"
            )

    @property
    def _sent(self) -> np.ndarray:
        return burst_chips(self.system, fast=bool(self.system.fast_bursts))

    @property
    def _period(self) -> int:
        return self._sent.shape[1] + self.params.idle

    @property
    def _sweep_chips(self) -> int:
        """Whole periods. Some stay empty if the last burst's echoes and pulses need the room."""
        system, params = self.system, self.params
        subsectors = 1 if params.shared else len(system.subsector_edges) - 1
        tail = system.taps - 1 + 2 * pulse.HALF_SPAN + params.jitter - params.idle
        bursts = subsectors * system.search_bursts + system.fast_bursts
        return self._period * (bursts + ceil(max(tail, 0) / self._period))

    @property
    def _rate(self) -> float:
        """Samples a chip, by the radio's clock."""
        return self.params.oversampling * (1 + 1e-6 * self.params.clock_ppm)

    @cached_property
    def _first_tap(self) -> int:
        taps = self.sweep(0).scene.entries[:, 1]
        return int(taps.min()) if len(taps) else 0

    @property
    def gains(self) -> np.ndarray:
        """(antenna,) each antenna's complex gain."""
        rng, params, antennas = np.random.default_rng(self.system.seed), self.params, self.system.antennas
        size = 10 ** (params.gain_error_db * rng.standard_normal(antennas) / 20)
        return referenced(
            size * np.exp(1j * np.deg2rad(params.phase_error_deg) * rng.uniform(-1, 1, antennas))
        )

    def _frames(self, sweep: EmulatedSweep) -> Iterator[Frame]:
        params = self.params
        if params.shared:
            sweep = self.sweep(sweep.number, subsectors=1)
        rng = Stream.SEARCH_NOISE.generator(self.system.seed, sweep.number)
        count = sweep.search_count + self.system.fast_bursts
        starts = self._period * np.arange(count) + rng.integers(params.jitter + 1, size=count)
        # The sweep's chip 0, in chips since the beacon ended.
        zero = params.delay + sweep.number * self._sweep_chips
        low, high = (
            params.beacon_samples + ceil((zero - pulse.HALF_SPAN + chips) * self._rate)
            for chips in (0, self._sweep_chips)
        )
        low = low if sweep.number else params.beacon_samples
        if "truth" in self.connected:
            yield self._truth(sweep, zero + starts[sweep.search_count :], low)
        if not sweep.number:
            yield from self._beacon(rng)
        chips = self._at_array(sweep, starts)
        power = np.vdot(chips, chips).real / (count * self._sent.shape[1] * self.system.antennas)
        for index in self._chunks(low, high):
            times = (index - params.beacon_samples) / self._rate
            samples = self._waveform(chips, times - zero) * phasors(params.carrier_offset * times)[:, None]
            yield self._digitized(samples, power, index[0], rng)

    def _chunks(self, low: int, high: int) -> Iterator[np.ndarray]:
        size = _CHUNK_VALUES // self.system.antennas
        return (np.arange(first, min(first + size, high)) for first in range(low, high, size))

    def _at_array(self, sweep: EmulatedSweep, starts: np.ndarray) -> np.ndarray:
        """(chip, antenna) a sweep without noise."""
        system = self.system
        sent = np.pad(self._sent, ((0, 0), (system.taps - 1, system.taps - 1)))
        chips = np.zeros((self._sweep_chips, system.antennas), np.complex64)
        channels = [*(channel for _, channel in sweep.search_channels()), sweep.fast_channel]
        bursts = (
            burst for each in channels for burst in receive(each, sweep.scene.entries, sent, system.taps)
        )
        for start, burst in zip(starts, bursts, strict=True):
            chips[start : start + burst.shape[1]] += burst.T
        return chips

    def _waveform(self, chips: np.ndarray, times: np.ndarray) -> np.ndarray:
        if self.params.sampling.filtered:
            return pulse.shape(chips, times, self.params.rolloff)
        return chips.take(times.astype(int), axis=0, mode="clip") * (times >= 0)[:, None]

    def _beacon(self, rng: np.random.Generator) -> Iterator[Samples]:
        params = self.params
        power = params.noise_power * 10 ** (params.beacon_snr_db / 10)
        response = np.sqrt(power * self.system.antennas) * self.system.steering(params.beacon_angle_deg)
        for index in self._chunks(0, params.beacon_samples):
            tone = phasors(params.carrier_offset * index / self._rate)
            yield self._digitized(np.outer(tone, response), power, index[0], rng)

    def _digitized(self, samples: np.ndarray, power: float, index: int, rng: np.random.Generator) -> Samples:
        """Through each antenna's receiver. The matched filter brings the noise back to N0."""
        noise_power = self.params.noise_power * self.params.oversampling
        samples = (samples + complex_normal(rng, samples.shape, noise_power)) * self.gains.astype(
            np.complex64
        )
        if self.params.adc_bits:
            levels = 2 ** (self.params.adc_bits - 1)
            step = float(_HEADROOM * np.sqrt((power + noise_power) / 2) / levels)
            parts = samples.astype(np.complex64, copy=False).view(np.float32)
            samples = (step * (np.clip(np.floor(parts / step), -levels, levels - 1) + 0.5)).view(np.complex64)
        return Samples(sample_index=int(index), samples=samples)

    def _truth(self, sweep: EmulatedSweep, fast_starts: np.ndarray, index: int) -> Truth:
        truth = sweep.truth()
        # A user who joins with a still earlier path moves the origin, as in the framer.
        self._first_tap = first = int(truth.channel_index[:, 1].min(initial=self._first_tap))
        middles = fast_starts + first + (self.system.taps - 1 + self._sent.shape[1] - 1) / 2
        return replace(
            truth,
            sample_index=index,
            path_index=truth.path_index - (0, first),
            path_reach=None if truth.path_reach is None else np.roll(truth.path_reach, -first, axis=1),
            channel_index=truth.channel_index - (0, first),
            channel=truth.channel * phasors(self.params.carrier_offset * middles)[:, None, None],
        )

    def resume(self, last: Frame) -> None:
        chips = (last.sample_index - self.params.beacon_samples) / self._rate - self.params.delay
        self.next_sweep = max(int((chips + pulse.HALF_SPAN) // self._sweep_chips), 0) + 1
