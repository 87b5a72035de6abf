import time

import numpy as np

from scattermap.blocks import Frame, InputError, Outputs, Samples, Settings, Source, param
from scattermap.blocks.core.files.sample_types import checked
from scattermap.blocks.io.radios.live_input import Silence, Timeline
from scattermap.blocks.io.radios.soapy_radio import Radio, binding

CHUNK_BYTES = 2**20
WAIT_S = 0.1
_TUNING = {"frequency": "Frequency", "gain_db": "Gain", "bandwidth": "Bandwidth", "antenna": "Antenna"}


class Soapy(Source):
    """Takes a stream of samples from a coherent multi-channel radio, through SoapySDR.

    Short reads are gathered into chunks. An overflow is a gap, whose size comes from the radio's clock.
    """

    outputs = {"samples": Samples}

    class Params(Settings):
        device: str = param(..., "SoapySDR's device arguments, such as driver=uhd,serial=31")
        sample_rate: float = param(1e6, "Samples a second on each channel", unit="Hz", gt=0, le=1e11)
        frequency: float | None = param(None, "The carrier; the driver's own if unset", unit="Hz", gt=0)
        gain_db: float | None = param(None, "Gain of each channel; the driver's own if unset", unit="dB")
        bandwidth: float | None = param(None, "The analog filter; the driver's own if unset", unit="Hz", gt=0)
        antenna: str | None = param(None, "The connector of each channel; the driver's own if unset")
        channels: list[int] | None = param(None, "The radio's channels in array order; the first if unset")
        timeout_s: float = param(10.0, "The longest wait for samples; 0 for no limit", unit="s", ge=0)

    params: Params

    _radio: Radio | None = None

    def check(self) -> None:
        # Without a driver, SoapySDR asks every one that it has, and some of them search the network.
        if "driver=" not in self.params.device.replace(" ", ""):
            raise InputError("device: must name a driver, as in driver=uhd (see SoapySDRUtil --find)")
        self._channels = channels = self.params.channels or list(range(self.system.antennas))
        if min(channels) < 0 or len(set(channels)) < len(channels):
            raise InputError("channels: should be distinct numbers from 0")
        binding()

    def start(self) -> None:
        self._radio = radio = Radio(self.params.device, self._channels)
        self._opened_with = self.params
        radio.tune("SampleRate", self.params.sample_rate)
        self.retuned()
        radio.activate()
        self._rate = radio.sample_rate() or self.params.sample_rate
        self._buffer = np.empty((len(self._channels), CHUNK_BYTES // (8 * len(self._channels))), np.complex64)
        self._timeline = Timeline(self.counters)
        self._silence = Silence(
            f"the radio '{self.params.device}'", "is it in use, unplugged, or waiting for a clock or trigger?"
        )
        self._clock: tuple[int, int] | None = None
        """The last timestamp, and the samples read from it on."""

    def retuned(self) -> None:
        if not self._radio:
            return
        for name in ("device", "sample_rate", "channels"):
            if getattr(self.params, name) != getattr(self._opened_with, name):
                raise InputError(f"{name}: cannot change while the radio streams; replace the block instead")
        for name, setting in _TUNING.items():
            if (value := getattr(self.params, name)) is not None:
                self._radio.tune(setting, value)

    def resume(self, last: Frame) -> None:
        self._timeline.index = last.sample_index + 1
        self._timeline.skip()

    def produce(self) -> Outputs:
        assert self._radio
        frames: list[Samples] = []
        start = filled = 0
        deadline = time.monotonic() + WAIT_S
        while filled < self._buffer.shape[1] and time.monotonic() < deadline:
            reading = self._radio.read(self._buffer[:, filled:], WAIT_S)
            if missing := self._missing_before(reading.length, reading.time_ns):
                frames += self._chunk(start, filled)
                self._timeline.skip(missing)
                start = filled
            filled += reading.length
            if reading.lost:
                frames += self._chunk(start, filled)
                self._timeline.skip()
                self.counters["overflows"] += 1
                start = filled
            elif not reading.length:
                self.counters["timeouts"] += 1
                break
        frames += self._chunk(start, filled)
        if frames:
            self._silence.broken()
        else:
            self.ended = self._silence.is_final(self.params.timeout_s, self.params.timeout_s)
        return frames or None

    def _missing_before(self, length: int, time_ns: int | None) -> int:
        """Samples between the last reading and this one, by the radio's clock."""
        if not length:
            return 0
        last, self._clock = self._clock, None
        if time_ns is not None:
            self._clock = (time_ns, length)
        elif last:
            self._clock = (last[0], last[1] + length)
        if time_ns is None or last is None:
            return 0
        missing = round((time_ns - last[0]) * self._rate / 1e9) - last[1]
        # Some drivers round their timestamps by a sample.
        return missing if abs(missing) > 1 else 0

    def _chunk(self, start: int, stop: int) -> list[Samples]:
        if start == stop:
            return []
        samples = self._buffer[:, start:stop].T.copy()
        return [self._timeline.stamp(checked(samples, self.params.device, first=self._timeline.index))]

    def close(self) -> None:
        radio, self._radio = self._radio, None
        if radio:
            radio.close()
