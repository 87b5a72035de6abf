"""From GNU Radio's messages, whose boundaries mean nothing, to chunks of a stream with its gaps."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.files.sample_types import SampleType, check_peak, checked
from scattermap.blocks.core.frames import Samples
from scattermap.blocks.io.radios import pmt
from scattermap.blocks.io.radios.live_input import Timeline
from scattermap.blocks.io.radios.radio_clock import TagClock

# A stray bad message is skipped. This many, and one in BAD_SHARE, mean that the two ends disagree.
BAD_MESSAGES, BAD_SHARE = 3, 20
# Steps of the index that must all show the same other item size before it is believed.
WITNESSES = 3


class Reassembler:
    """`tags` says whether messages begin with a tag header; None finds out."""

    def __init__(
        self,
        name: str,
        kind: SampleType,
        channels: int,
        tags: bool | None,
        counters: Counter[str],
        rate: float | None = None,
    ) -> None:
        self.timeline = Timeline(counters)
        self._name, self._kind, self._channels, self._tags = name, kind, channels, tags
        self._counters = counters
        self._item = kind.size * channels
        self._parts: list[memoryview] = []
        self._frames: list[Samples] = []
        self._last: tuple[int, int] | None = None
        """The index and the bytes of the message before."""
        self._implied_sizes: list[float] | None = []
        """Item sizes that the index implies. None once one has been ours."""
        self._clock = TagClock(rate)
        self._cut = False
        self._frequency_at = -1

    @property
    def has_tags(self) -> bool | None:
        return self._tags

    def reconnected(self) -> None:
        """Without tags, a new connection is the only sign that the sender was restarted."""
        if self._tags is False:
            self.timeline.skip()
            self.timeline.retune()

    def feed(self, messages: Iterable[memoryview]) -> list[Samples]:
        for message in messages:
            try:
                header, payload = self._split(message)
            except InputError as error:
                self._flush()
                self._refuse(f"{self._name}: a message of {len(message):,} bytes is unreadable: {error}")
                continue
            self._counters["messages"] += 1
            if header:
                self._follow(header.position, len(payload))
                payload = self._cut_at_tags(header, payload) if header.tags else payload
            self._parts.append(payload)
        self._flush()
        frames, self._frames = self._frames, []
        return frames

    def _split(self, message: memoryview) -> tuple[pmt.Header | None, memoryview]:
        header, marked = None, self._tags or message[:3] == pmt.MAGIC
        if marked and self._tags is not False:
            try:
                header = pmt.read_header(message)
            except InputError as error:
                # Samples can begin with the header's mark by chance.
                if self._tags or len(message) % self._item:
                    raise InputError(f"{error}; is Pass Tags on in GNU Radio?") from None
        payload = message[header.size :] if header else message
        if len(payload) % self._item:
            if marked and not header:
                raise InputError("it begins with a tag header; GNU Radio passes tags, so set tags = true")
            raise InputError(f"it is no whole number of {self._item}-byte items. {self._advice()}")
        if self._tags is None and len(message):
            self._tags = header is not None
        return header, payload

    def _advice(self) -> str:
        return (
            f"The channel count or sample type is probably wrong: {self._channels} channels of "
            f"{self._kind.name} are expected. Match system.antennas to GNU Radio's Vector Length, "
            "and datatype to its IO Type"
        )

    def _refuse(self, problem: str) -> None:
        bad = self._counters["malformed"] = self._counters["malformed"] + 1
        if not self._counters["samples"] or (
            bad >= BAD_MESSAGES and bad * BAD_SHARE > self._counters["messages"]
        ):
            raise InputError(problem) from None
        self.timeline.skip()

    def _follow(self, position: int, size: int) -> None:
        """The index in the header is the only sign of messages that ZeroMQ dropped."""
        last, self._last = self._last, (position, size)
        if last is None:
            self.timeline.index = max(self.timeline.index, min(position, 2**62))
            return
        step, lost = position - last[0], position - last[0] - last[1] // self._item
        if self._implied_sizes is not None and step > 0 and last[1]:
            self._check_item_size(last[1] / step)
        if lost:
            self._flush()
            self.timeline.skip(lost if lost < 2**48 else 0)
        if lost < 0:
            self.timeline.retune()
            self._clock.forget()
            self._frequency_at = -1

    def _check_item_size(self, implied: float) -> None:
        sizes = [*(self._implied_sizes or []), implied][-WITNESSES:]
        self._implied_sizes = None if implied == self._item else sizes
        if implied != self._item and implied.is_integer() and sizes == [implied] * WITNESSES:
            raise InputError(
                f"{self._name}: its items are {implied:.0f} bytes, not {self._item}. {self._advice()}"
            )

    def _cut_at_tags(self, header: pmt.Header, payload: memoryview) -> memoryview:
        """Cut where the radio overflowed or was retuned. Returns what follows the last such place."""
        position = header.position
        for tag in sorted(header.tags, key=lambda tag: tag.position):
            ahead = (tag.position - position) * self._item
            if not isinstance(tag.key, str) or not 0 <= ahead < len(payload):
                continue
            self._clock.has_started = bool(self._counters["samples"] or self._parts or ahead)
            lost: int | None = 0
            carrier, is_unsure = self.timeline.carrier_hz, False
            match tag.key, tag.value:
                case "rx_rate", float() | int() as rate if 0 < rate < 1e12:
                    self._clock.tell_rate(rate)
                case "rx_time", (int() as whole, float() as fraction):
                    lost = self._clock.lost_before(tag.position, whole, fraction)
                    is_unsure = self._clock.is_unsure
                # Merged streams bring one such tag from each channel, and the first stands for all.
                case "rx_freq", float() | int() as hertz if (
                    0 < hertz < 1e13 and tag.position != self._frequency_at
                ):
                    carrier, self._frequency_at = float(hertz), tag.position
            if lost != 0 or is_unsure or carrier != self.timeline.carrier_hz:
                self._parts.append(payload[:ahead])
                self._flush()
                payload, position = payload[ahead:], tag.position
                self._cut |= is_unsure
            if lost != 0:
                self.timeline.skip(lost or 0)
            if self.timeline.carrier_hz not in (0, carrier):
                self.timeline.retune()
            self.timeline.carrier_hz = carrier
        return payload

    def _flush(self) -> None:
        data, self._parts = bytearray().join(self._parts), []
        if not data:
            return
        try:
            samples = checked(
                self._kind.decode(memoryview(data), self._channels), self._name, first=self.timeline.index
            )
            if not self._counters["samples"]:
                check_peak(float(np.abs(samples).max()), self._name)
        except InputError as error:
            self._refuse(f"{error}. {self._advice()}")
            self.timeline.skip(len(data) // self._item)
        else:
            self._frames.append(self.timeline.stamp(samples, self._cut))
            self._cut = False
