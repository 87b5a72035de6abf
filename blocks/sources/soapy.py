import logging
import time

import numpy as np

from scattermap.blocks import Frame, InputError, Outputs, Samples, Source, param
from scattermap.blocks.core.files.sample_types import checked
from scattermap.blocks.io.channel_map import ChannelMap, swapped_iq
from scattermap.blocks.io.radios.live_input import CHUNK_BYTES, WAIT_S, Silence, Timeline
from scattermap.blocks.io.radios.radio_clock import ReadClock
from scattermap.blocks.io.radios.soapy_radio import Radio, Reading, binding

# In the order in which they are sent. A gain holds only once automatic gain control is off.
_TUNING = {"antenna": "Antenna", "frequency": "Frequency", "bandwidth": "Bandwidth"}
_TUNING |= {"agc": "GainMode", "gain_db": "Gain", "dc_correction": "DCOffsetMode"}
_FIXED = ("device", "sample_rate", "channels", "channel_order", "clock_source", "time_source", "stream_args")
# Half of what a transmitter's crystal may be off by, which the framer follows anyway.
_ROUNDING = 1e-5
# A chunk is passed on when it is full or this old, so that slow streams too give fresh bursts.
_GATHER_S = 0.02
_ABSENT = "is it in use, unplugged, or waiting for a clock or trigger?"
_OVERFLOWING = (
    "every read overflows; lower source.sample_rate or the number of channels, or use a faster link"
)

_log = logging.getLogger(__name__)


class Soapy(Source):
    """Takes a stream of samples from a coherent multi-channel radio, through SoapySDR.

    Short reads are gathered into chunks. An overflow is a gap, whose size comes from the radio's clock.
    """

    outputs = {"samples": Samples}
    live = True

    class Params(ChannelMap):
        device: str = param(..., "SoapySDR's device arguments, such as driver=uhd,serial=31")
        sample_rate: float = param(1e6, "Samples a second on each channel", unit="Hz", gt=0, le=1e11)
        frequency: float | None = param(None, "The carrier; the driver's own if unset", unit="Hz", gt=0)
        gain_db: float | None = param(None, "Gain of each channel; the driver's own if unset", unit="dB")
        bandwidth: float | None = param(None, "The analog filter; the driver's own if unset", unit="Hz", gt=0)
        antenna: str | None = param(None, "The connector of each channel; the driver's own if unset")
        channels: list[int] | None = param(None, "The radio's channels in array order; the first if unset")
        agc: bool = param(False, "Automatic gain control, which moves the channels' gains and phases apart")
        dc_correction: bool | None = param(
            None, "The radio's own removal of DC; the driver's choice if unset"
        )
        clock_source: str | None = param(None, "The frequency reference, such as external or gpsdo")
        time_source: str | None = param(None, "The pulse that sets the time of all boards, such as external")
        stream_args: str = param("", "The driver's stream arguments, such as WIRE=sc8")
        timeout_s: float = param(10.0, "The longest wait for samples; 0 for no limit", unit="s", ge=0)

    params: Params

    _radio: Radio | None = None

    def check(self) -> None:
        # Without a driver, SoapySDR asks every one that it has, and some of them search the network.
        if "driver=" not in self.params.device.replace(" ", ""):
            raise InputError("device: must name a driver, as in driver=uhd (see SoapySDRUtil --find)")
        channels = self.params.channels or list(range(self.system.antennas))
        if min(channels) < 0 or len(set(channels)) < len(channels):
            raise InputError("channels: should be distinct numbers from 0")
        self.params.check_channels(len(channels), "the radio")
        self._channels = [channels[each] for each in self.params.channel_order or range(len(channels))]
        binding()

    def start(self) -> None:
        params, name = self.params, f"the radio '{self.params.device}'"
        self._radio = radio = Radio(params.device, self._channels)
        self._opened_with, self._name = params, name
        self._sent: dict[str, object] = {}
        self._timeline = Timeline(self.counters)
        for kind, source in (("Clock", params.clock_source), ("Time", params.time_source)):
            if source:
                radio.choose_source(kind, source)
        radio.tune("SampleRate", params.sample_rate)
        self.retuned()
        radio.activate(params.stream_args)
        rate = radio.settled("SampleRate") or params.sample_rate
        if abs(rate / params.sample_rate - 1) > _ROUNDING:
            _log.warning(
                "%s runs at %.9g samples a second, not at source.sample_rate = %.9g; "
                "framer.oversampling must fit the true rate",
                *(name, rate, params.sample_rate),
            )
        self._clock = ReadClock(name, rate, self.counters)
        self._silence = Silence(name, _ABSENT)
        self._length = max(CHUNK_BYTES // (8 * len(self._channels)), 1)
        # The second half is for one more read, which shows whether a jump in time was real.
        self._buffer = np.empty((len(self._channels), 2 * self._length), np.complex64)

    def retuned(self) -> None:
        if not self._radio:
            return
        for name in _FIXED:
            if getattr(self.params, name) != getattr(self._opened_with, name):
                raise InputError(f"{name}: cannot change while the radio streams; replace the block instead")
        # Each tuning may give the oscillators new phases, so only what has changed is sent.
        for name, setting in _TUNING.items():
            if (value := getattr(self.params, name)) is not None and value != self._sent.get(name):
                self._send(self._radio, name, setting, value)

    def _send(self, radio: Radio, name: str, setting: str, value: float | str) -> None:
        self._timeline.retune()
        self._sent.pop(name, None)
        if not isinstance(value, bool):
            radio.tune(setting, value)
        elif not radio.switch(setting, value) and value:
            raise InputError(f"{name}: {self._name} has no such automatic mode")
        self._sent[name] = value
        if name == "agc":
            self._sent.pop("gain_db", None)
        wanted = self.params.frequency or 0.0
        self._timeline.carrier_hz = carrier = radio.settled("Frequency") or wanted
        if name == "frequency" and abs(carrier - wanted) > _ROUNDING * wanted:
            _log.warning(
                "%s is tuned to %.9g Hz, not to source.frequency = %.9g", self._name, carrier, wanted
            )

    def resume(self, last: Frame) -> None:
        self._timeline.index = last.sample_index + 1
        self._timeline.skip()
        self._timeline.retune()

    def produce(self) -> Outputs:
        readings = self._read()
        losses = self._clock.losses([each[:2] for each in readings if each.length])
        frames: list[Samples] = []
        start = filled = 0
        for reading in readings:
            if reading.length and (lost := next(losses)) != 0:
                frames += self._chunk(start, filled)
                self._timeline.skip(lost or 0)
                start = filled
            filled += reading.length
            if reading.lost:
                frames += self._chunk(start, filled)
                self._timeline.skip()
                self.counters["overflows"] += 1
                start = filled
        frames += self._chunk(start, filled)
        if frames:
            self._silence.broken()
        else:
            self._silence.known_cause = _OVERFLOWING if readings[0].lost else ""
            self.ended = self._silence.is_final(self.params.timeout_s, self.params.timeout_s)
        return frames or None

    def _read(self) -> list[Reading]:
        """Fill the buffer from its start."""
        assert self._radio
        readings: list[Reading] = []
        filled, deadline = 0, time.monotonic() + _GATHER_S
        while not readings or (filled < self._length and time.monotonic() < deadline):
            readings.append(reading := self._radio.read(self._buffer[:, filled : self._length], WAIT_S))
            filled += reading.length
            if not reading.length and not reading.lost:
                self.counters["timeouts"] += 1
                return readings
        if self._clock.ends_in_jump([each[:2] for each in readings if each.length]):
            readings.append(self._radio.read(self._buffer[:, filled : filled + self._length], WAIT_S))
        return readings

    def _chunk(self, start: int, stop: int) -> list[Samples]:
        if start == stop:
            return []
        samples = checked(
            self._buffer[:, start:stop].T.copy(), self.params.device, first=self._timeline.index
        )
        return [self._timeline.stamp(swapped_iq(samples) if self.params.swap_iq else samples)]

    def close(self) -> None:
        radio, self._radio = self._radio, None
        if radio:
            radio.close()
