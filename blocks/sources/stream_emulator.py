"""The emulated cell, as a testbed's radio would deliver it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import product
from math import ceil
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from scattermap.blocks import Frame, InputError, Samples, Truth, param
from scattermap.blocks.channels.fading import Stream, complex_normal, phasors
from scattermap.blocks.channels.impairments import Impairments, ImpairmentSettings
from scattermap.blocks.channels.propagation import receive
from scattermap.blocks.channels.synthesis import EmulatedSweep
from scattermap.blocks.core.air import PulseSettings, burst_chips
from scattermap.blocks.dsp.array.calibration import referenced
from scattermap.blocks.dsp.sounding import pulse
from scattermap.blocks.dsp.sounding.modulation import constellation
from scattermap.blocks.sources import emulator

MAX_SWEEP_VALUES = 2**26
_CHUNK_VALUES = 2**18
# The converter's full scale, in standard deviations of I or Q during a burst.
_HEADROOM = 4.0
# Chips on each side over which a fractional delay is interpolated. At the usual roll-off it errs by -55 dB.
_LEAD = 4


class _Transmitter(NamedTuple):
    """What a user adds to the settings that all share. Users whose figures are equal share a clock."""

    start: float
    offset: float
    ppm: float


class _Sent(NamedTuple):
    """One sweep on the air."""

    sweep: EmulatedSweep
    starts: np.ndarray
    """(burst,) in chips from the sweep's beginning."""
    chips: dict[_Transmitter, np.ndarray]
    """(phase, chip, antenna) what each clock's users bring to the array, before the pulse. Phase 1, if there
    is one, is half a chip late."""
    rng: np.random.Generator


class StreamEmulator(emulator.Emulator):
    """Emulates an unbroken stream from a real bench: free-running users, interference and an imperfect radio.

    The truth uses the only references that a receiver can know: delays count from the earliest path of the
    users who share a clock, and a burst's channel has the carrier phase of its middle sample. It leaves out
    the antennas' errors.
    """

    outputs = {"samples": Samples, "truth": Truth}

    class Params(emulator.Emulator.Params, PulseSettings, ImpairmentSettings):
        shared: bool = param(False, "A sweep is J bursts in all, not J for each sub-sector")
        delay: float = param(0.0, "Time before the first burst", unit="chips", ge=0, le=1e7)
        idle: int = param(65, "Mean silence between bursts", unit="chips", ge=0)
        jitter: int = param(0, "Each burst is late by up to this much, at most `idle`", unit="chips", ge=0)
        carrier_offset: float = param(0.0, "Carrier offset", unit="cycles/chip", ge=-0.5, le=0.5)
        clock_ppm: float = param(0.0, "How fast the sample clock runs", unit="ppm", ge=-1000, le=1000)
        starts: tuple[Annotated[float, Field(ge=0, le=1e7)], ...] = param(
            (), "How much later each user starts; 0 for those not listed", unit="chips"
        )
        offsets: tuple[Annotated[float, Field(ge=-0.5, le=0.5)], ...] = param(
            (), "Each user's own carrier offset, added to carrier_offset", unit="cycles/chip"
        )
        ppm: tuple[Annotated[float, Field(ge=-1000, le=1000)], ...] = param(
            (), "How fast each user's own clock runs", unit="ppm"
        )
        levels_db: tuple[Annotated[float, Field(ge=-100, le=100)], ...] = param(
            (), "Each user's power, over snr_db", unit="dB"
        )
        data: int = param(0, "Random symbols that follow each pilot, within `idle`", unit="chips", ge=0)
        gain_error_db: float = param(0.0, "Deviation of the antennas' gains", unit="dB", ge=0, le=10)
        phase_error_deg: float = param(
            0.0, "The antennas' phases lie within ± this", unit="deg", ge=0, le=180
        )
        adc_bits: int = param(0, "Bits for each of I and Q; 0 does not quantize", ge=0, le=24)
        beacon_samples: int = param(0, "The stream opens with a calibration tone this long", ge=0, le=2**24)
        beacon_angle_deg: float = param(0.0, "Where the tone comes from", unit="deg", ge=-90, le=90)
        beacon_snr_db: float = param(10.0, "The tone's SNR at one antenna", unit="dB", ge=-100, le=100)

    params: Params

    _phase = 0.0

    def check(self) -> None:
        super().check()
        params = self.params
        if params.jitter + params.data > params.idle:
            raise InputError(
                f"jitter: {params.jitter} plus data ({params.data}) cannot exceed idle ({params.idle})"
            )
        for name in ("starts", "offsets", "ppm", "levels_db"):
            if len(getattr(params, name)) > self.system.users:
                raise InputError(f"{name}: lists more users than system.users ({self.system.users})")
        fractional = any(each % 1 for each in (params.delay, *params.starts))
        if not params.sampling.filtered and (fractional or params.clock_ppm or any(params.ppm)):
            raise InputError("oversampling: a fractional delay or a clock error needs more than 1")
        self._on_air: dict[int, _Sent] = {}
        values = self._sweep_chips * self.system.antennas * len(self._clocks)
        if values > MAX_SWEEP_VALUES:
            raise InputError(
                f"idle: a sweep's chips x antennas x clocks is {values:,}, "
                f"past the limit of {MAX_SWEEP_VALUES:,}"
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
        subsectors = 1 if params.shared else len(system.search.weights)
        tail = system.taps - 1 + 2 * pulse.HALF_SPAN + params.jitter + params.data - params.idle
        bursts = subsectors * system.search_bursts + system.fast_bursts
        return self._period * (bursts + ceil(max(tail, 0) / self._period))

    @property
    def _rate(self) -> float:
        """Samples a chip, by the radio's clock."""
        return self.params.oversampling * (1 + 1e-6 * self.params.clock_ppm)

    def _of_users(self, values: tuple[float, ...]) -> np.ndarray:
        return np.pad(np.array(values, float), (0, self.system.users - len(values)))

    @property
    def _clocks(self) -> dict[_Transmitter, np.ndarray]:
        """The users of each clock."""
        params = self.params
        rows = np.column_stack([self._of_users(each) for each in (params.starts, params.offsets, params.ppm)])
        distinct = np.unique(rows, axis=0)
        return {_Transmitter(*row.tolist()): np.flatnonzero((rows == row).all(axis=1)) for row in distinct}

    @property
    def _amplitudes(self) -> np.ndarray:
        return (10 ** (self._of_users(self.params.levels_db) / 20)).astype(np.float32)

    @cached_property
    def _first_delays(self) -> np.ndarray:
        """(user,) the earliest delay that each has had."""
        first = np.full(self.system.users, np.inf)
        np.minimum.at(first, *self._delays(self.sweep(0)))
        return first

    def _delays(self, sweep: EmulatedSweep) -> tuple[np.ndarray, np.ndarray]:
        """The users and the delays of all that is on the air."""
        if self._has_fractional_delays(sweep):
            return sweep.fast_arrivals()[:2]
        return sweep.scene.entries[:, 0], sweep.scene.entries[:, 1]

    @property
    def gains(self) -> np.ndarray:
        """(antenna,) each antenna's complex gain."""
        rng, params, antennas = np.random.default_rng(self.system.seed), self.params, self.system.antennas
        size = 10 ** (params.gain_error_db * rng.standard_normal(antennas) / 20)
        phases = np.deg2rad(params.phase_error_deg) * rng.uniform(-1, 1, antennas)
        return referenced(size * np.exp(1j * phases), np.ones(antennas))

    def _frames(self, sweep: EmulatedSweep) -> Iterator[Frame]:
        params, number = self.params, sweep.number
        sent = self._sweep_on_air(number)
        low, high = (
            params.beacon_samples
            + ceil((params.delay + each * self._sweep_chips - pulse.HALF_SPAN) * self._rate)
            for each in (number, number + 1)
        )
        low = low if number else params.beacon_samples
        if "truth" in self.connected:
            yield self._truth(sent, low)
        user_power = params.noise_power * 10 ** (params.snr_db / 10)
        self._impairments = Impairments(self.system, params, self._rate, user_power)
        if not number:
            yield from self._beacon(sent.rng)
        energy = sum(np.vdot(chips, chips).real for chips in sent.chips.values())
        power = energy / (len(sent.starts) * (self._sent.shape[1] + params.data) * self.system.antennas)
        for index in self._chunks(low, high):
            times = (index - params.beacon_samples) / self._rate
            samples = self._impairments.on_air(self._users_at(times), times, sent.rng)
            yield self._digitized(samples, power + self._impairments.power, index[0], sent.rng)

    def _chunks(self, low: int, high: int) -> Iterator[np.ndarray]:
        size = _CHUNK_VALUES // self.system.antennas
        return (np.arange(first, min(first + size, high)) for first in range(low, high, size))

    def _sweep_on_air(self, number: int) -> _Sent:
        if number not in self._on_air:
            system, params = self.system, self.params
            sweep = self.sweep(number, subsectors=1 if params.shared else None)
            rng = Stream.SEARCH_NOISE.generator(system.seed, number)
            count = sweep.search_count + system.fast_bursts
            starts = self._period * np.arange(count) + rng.integers(params.jitter + 1, size=count)
            self._on_air[number] = _Sent(sweep, starts, self._at_array(sweep, starts), rng)
        return self._on_air[number]

    def _at_array(self, sweep: EmulatedSweep, starts: np.ndarray) -> dict[_Transmitter, np.ndarray]:
        system, clocks, exact = self.system, self._clocks, self._has_fractional_delays(sweep)
        shape = 1 + exact, self._sweep_chips + 2 * _LEAD, system.antennas
        chips = {clock: np.zeros(shape, np.complex64) for clock in clocks}
        rng, first = Stream.PAYLOAD.generator(system.seed, sweep.number), 0
        for entries, channels in self._taps(sweep, exact):
            count, sent, taps = channels.shape[2], self._sent, system.taps + 2 * _LEAD * exact
            if self.params.data:
                data = rng.choice(constellation(system.modulation), (count, system.users, self.params.data))
                sent = np.concatenate([np.broadcast_to(sent, (count, *sent.shape)), data], axis=2)
            silence = np.zeros((*sent.shape[:-1], taps - 1))
            sent = np.concatenate([silence, sent * self._amplitudes[:, None], silence], axis=-1)
            for (clock, users), (phase, channel) in product(clocks.items(), enumerate(channels)):
                own = np.isin(entries[:, 0], users)
                bursts = receive(channel[own], entries[own], sent, taps)
                for start, burst in zip(starts[first:] + _LEAD * (not exact), bursts, strict=False):
                    chips[clock][phase, start : start + burst.shape[1]] += burst.T
            first += count
        return chips

    def _has_fractional_delays(self, sweep: EmulatedSweep) -> bool:
        """Whether a scenario's paths lie between taps. The pulses then carry them at their exact delays."""
        delays = sweep.scene.paths.delay
        exact = self.params.sampling.filtered and not self.params.channel
        return exact and delays is not None and bool(np.any(delays % 1))

    def _taps(self, sweep: EmulatedSweep, exact: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For runs of bursts, each entry's (user, tap) and the channel (phase, entry, burst, antenna)."""
        if not exact:
            for channel in (*(each for _, each in sweep.search_channels()), sweep.fast_channel):
                yield sweep.scene.entries, channel[None]
            return
        for user, delay, gains in (*sweep.search_arrivals(), sweep.fast_arrivals()):
            taps = np.floor(delay).astype(int)[:, None] + np.arange(-_LEAD, _LEAD)
            apart = 2 * (taps + np.array([0, 0.5])[:, None, None] - delay[:, None])
            # On half chips, a raised cosine that is flat over the pulse's band interpolates it exactly.
            weights = pulse.raised_cosine(apart, (1 - self.params.rolloff) / 2).astype(np.float32)
            entries = np.column_stack([user.repeat(2 * _LEAD), taps.ravel() + _LEAD])
            yield entries, (weights[..., None, None] * gains[:, None]).reshape(2, -1, *gains.shape[1:])

    def _users_at(self, times: np.ndarray) -> np.ndarray:
        """(time, antenna) all users' signals, at `times` in chips since the beacon ended."""
        params, samples = self.params, np.zeros((len(times), self.system.antennas), np.complex64)
        in_use = set()
        for clock in self._clocks:
            own = (times - params.delay - clock.start) * (1 + 1e-6 * clock.ppm)
            numbers = np.maximum((own + pulse.HALF_SPAN) // self._sweep_chips, 0).astype(int)
            carrier = phasors((params.carrier_offset + clock.offset) * times)[:, None]
            for number in np.unique(numbers).tolist():
                at, chips = numbers == number, self._sweep_on_air(number).chips[clock]
                samples[at] += self._waveform(chips, own[at] - number * self._sweep_chips) * carrier[at]
                in_use.add(number)
        self._on_air = {number: self._on_air[number] for number in in_use}
        return samples

    def _waveform(self, chips: np.ndarray, times: np.ndarray) -> np.ndarray:
        if not self.params.sampling.filtered:
            return chips[0].take(times.astype(int) + _LEAD, axis=0, mode="clip") * (times >= 0)[:, None]
        rolloff = self.params.rolloff
        return np.sum([pulse.shape(each, times + _LEAD - n / 2, rolloff) for n, each in enumerate(chips)], 0)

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
        wander = self._phase + self._impairments.wander(len(samples), rng)
        if wander.any():
            samples, self._phase = samples * phasors(wander)[:, None], float(wander[-1])
        samples = (samples + complex_normal(rng, samples.shape, noise_power)) * self.gains.astype(
            np.complex64
        )
        samples = self._impairments.received(samples, self.params.noise_power, power + noise_power)
        if self.params.adc_bits:
            levels = 2 ** (self.params.adc_bits - 1)
            step = float(_HEADROOM * np.sqrt((power + noise_power) / 2) / levels)
            parts = samples.view(np.float32)
            samples = (step * (np.clip(np.floor(parts / step), -levels, levels - 1) + 0.5)).view(np.complex64)
        return Samples(sample_index=int(index), samples=samples)

    def _truth(self, sent: _Sent, index: int) -> Truth:
        truth, params, system = sent.sweep.truth(), self.params, self.system
        # A user who joins with a still earlier path moves the origin, as in the framer.
        np.minimum.at(self._first_delays, *self._delays(sent.sweep))
        fast = sent.sweep.number * self._sweep_chips + sent.starts[sent.sweep.search_count :]
        first, turns = np.zeros(system.users), np.zeros((len(fast), system.users))
        for clock, users in self._clocks.items():
            first[users] = origin = np.nan_to_num(self._first_delays[users].min(), posinf=0)
            middles = (fast + origin + (system.taps + self._sent.shape[1]) / 2 - 1) / (1 + 1e-6 * clock.ppm)
            times = params.delay + clock.start + middles
            turns[:, users] = ((params.carrier_offset + clock.offset) * times)[:, None]
        paths, shift = truth.path_index[:, 0], np.round(first).astype(int)
        delay = (truth.path_index[:, 1] if truth.path_delay is None else truth.path_delay) - first[paths]
        path_index, reach = truth.path_index - np.outer(shift[paths], (0, 1)), truth.path_reach
        if reach is not None:
            reach = np.take_along_axis(reach, (np.arange(system.taps) + shift[paths, None]) % system.taps, 1)
        entries, channel = truth.channel_index, truth.channel
        if self._has_fractional_delays(sent.sweep):
            user, arrives, gains = sent.sweep.fast_arrivals()
            pulses = system.sounding.pulses(arrives - first[user], params.rolloff).astype(np.complex64)
            parts = [
                np.tensordot(pulses[user == each], gains[user == each], (0, 0)) for each in np.unique(user)
            ]
            entries = np.array(list(product(np.unique(user), range(system.taps))))
            channel, path_index[:, 1] = np.concatenate(parts).swapaxes(0, 1), np.round(delay)
        else:
            entries = entries - np.outer(shift[entries[:, 0]], (0, 1))
        return replace(
            truth,
            sample_index=index,
            path_index=path_index,
            path_delay=delay,
            path_power=truth.path_power * self._amplitudes[paths] ** 2,
            path_reach=reach,
            channel_index=entries,
            channel=channel * (phasors(turns) * self._amplitudes)[:, entries[:, 0], None],
        )

    def resume(self, last: Frame) -> None:
        chips = (last.sample_index - self.params.beacon_samples) / self._rate - self.params.delay
        self.next_sweep = max(int((chips + pulse.HALF_SPAN) // self._sweep_chips), 0) + 1
