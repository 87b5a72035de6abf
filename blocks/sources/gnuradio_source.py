import logging
from dataclasses import replace
from typing import Literal

from scattermap.blocks import Frame, Outputs, Samples, Source, param
from scattermap.blocks.core.files.sample_types import SampleType
from scattermap.blocks.io.channel_map import ChannelMap
from scattermap.blocks.io.radios.gnuradio_settings import LinkSettings
from scattermap.blocks.io.radios.gnuradio_stream import Reassembler
from scattermap.blocks.io.radios.live_input import CHUNK_BYTES, GATHER_S, WAIT_S, Backlog, Silence

_log = logging.getLogger(__name__)


class GnuRadioSource(Source):
    """Takes a stream of samples from GNU Radio's ZMQ PUSH, PUB or REP Sink.

    Each item is a vector with one sample from every channel. With Pass Tags on, lost messages and a
    radio's overflows are marked as gaps and counted. GNU Radio marks no end, so silence ends the stream.
    """

    outputs = {"samples": Samples}

    class Params(ChannelMap, LinkSettings):
        pattern: Literal["pull", "sub", "req"] = param(
            "pull", "This end's socket: for a PUSH, PUB or REP Sink"
        )
        address: str = param("tcp://127.0.0.1:5555", "The address in GNU Radio's block")
        bind: bool = param(False, "Bind the address. By default GNU Radio's sink does")
        tags: bool | None = param(None, "GNU Radio's Pass Tags; found from the first message if unset")
        channels: int = param(0, "GNU Radio's Vector Length; 0 takes system.antennas", ge=0, le=4096)
        datatype: str = param("cf32", "The sample type, by its SigMF name")
        end_after_s: float = param(10.0, "The silence that ends a stream; 0 for none", unit="s", ge=0)
        sample_rate: float | None = param(
            None,
            "Items a second at GNU Radio's sink, by which an overflow is sized",
            unit="Hz",
            gt=0,
            le=1e11,
        )
        live: bool | None = param(
            None, "A radio feeds GNU Radio, so the stream cannot be held back; if unset, true for pattern sub"
        )

    params: Params

    _link = None

    def check(self) -> None:
        self._kind = SampleType.parse(self.params.datatype, "datatype")
        self.params.check_channels(self.params.channels or self.system.antennas, "the stream")
        self.live = self.params.pattern == "sub" if self.params.live is None else self.params.live

    def start(self) -> None:
        from scattermap.blocks.io.radios.gnuradio_link import Inbound

        params, channels = self.params, self.params.channels or self.system.antennas
        name = f"GNU Radio at {params.address}"
        self._items = max(CHUNK_BYTES // (self._kind.size * channels), 1)
        self._stream = Reassembler(name, self._kind, channels, params.tags, self.counters, params.sample_rate)
        self._silence = Silence(name, params.likely_cause())
        self._name, self._backlog = name, Backlog()
        self._link = Inbound(params.pattern, params.address, params.bind, params.key)
        self._opened_with = params

    def retuned(self) -> None:
        if self._link:
            self.params.refuse_changes_to_link(self._opened_with)

    def resume(self, last: Frame) -> None:
        self._stream.timeline.index = last.sample_index + 1
        self._stream.timeline.skip()

    def produce(self) -> Outputs:
        assert self._link
        params = self.params
        messages = self._link.receive(WAIT_S, GATHER_S, CHUNK_BYTES, self._items)
        if messages and self._link.has_reconnected():
            self._stream.reconnected()
        frames = self._stream.feed(messages)
        self._warn_of_losses(sum(map(len, messages)) * self._link.had_backlog)
        if not frames:
            self.ended = self._silence.is_final(params.timeout_s, params.end_after_s)
            return None
        self._silence.broken()
        return (
            [replace(each, samples=params.remapped(each.samples)) for each in frames]
            if params.remaps
            else frames
        )

    def _warn_of_losses(self, waiting_bytes: int) -> None:
        is_blind = self.params.pattern == "sub" and self._stream.has_tags is False
        if is_blind and not self.counters["uncounted_losses"]:
            self.counters["uncounted_losses"] = 1
            _log.warning(
                "%s sends no tags, and a PUB Sink drops messages without a sign, so losses cannot be seen or "
                "counted; turn on its Pass Tags",
                self._name,
            )
        if (
            self._backlog.has_lasted(waiting_bytes)
            and self.params.live is not False
            and not self.reader_keeps_up
        ):
            _log.warning(
                "the receiver has fallen behind %s, so a radio there will lose samples; set "
                "framer.keep_up = true to take only the newest bursts, or source.live = false for a file",
                self._name,
            )

    def close(self) -> None:
        if self._link:
            self._link.close()
