from typing import Literal

from scattermap.blocks import Frame, Outputs, Samples, Source, param
from scattermap.blocks.core.files.sample_types import SampleType
from scattermap.blocks.io.radios.gnuradio_settings import LinkSettings
from scattermap.blocks.io.radios.gnuradio_stream import Reassembler
from scattermap.blocks.io.radios.live_input import Silence

CHUNK_BYTES = 2**20
WAIT_S = 0.1


class GnuRadioSource(Source):
    """Takes a stream of samples from GNU Radio's ZMQ PUSH, PUB or REP Sink.

    Each item is a vector with one sample from every channel. With Pass Tags on, lost messages and a
    radio's overflows are marked as gaps and counted. GNU Radio marks no end, so silence ends the stream.
    """

    outputs = {"samples": Samples}

    class Params(LinkSettings):
        pattern: Literal["pull", "sub", "req"] = param(
            "pull", "This end's socket: for a PUSH, PUB or REP Sink"
        )
        address: str = param("tcp://127.0.0.1:5555", "The address in GNU Radio's block")
        bind: bool = param(False, "Bind the address. By default GNU Radio's sink does")
        tags: bool | None = param(None, "GNU Radio's Pass Tags; found from the first message if unset")
        channels: int = param(0, "GNU Radio's Vector Length; 0 takes system.antennas", ge=0, le=4096)
        datatype: str = param("cf32", "The sample type, by its SigMF name")
        end_after_s: float = param(10.0, "The silence that ends a stream; 0 for none", unit="s", ge=0)

    params: Params

    _link = None

    def check(self) -> None:
        self._kind = SampleType.parse(self.params.datatype, "datatype")

    def start(self) -> None:
        from scattermap.blocks.io.radios.gnuradio_link import Inbound

        params, channels = self.params, self.params.channels or self.system.antennas
        name = f"GNU Radio at {params.address}"
        self._items = max(CHUNK_BYTES // (self._kind.size * channels), 1)
        self._stream = Reassembler(name, self._kind, channels, params.tags, self.counters)
        self._silence = Silence(name, params.likely_cause())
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
        frames = self._stream.feed(self._link.receive(WAIT_S, CHUNK_BYTES, self._items))
        if frames:
            self._silence.broken()
        else:
            self.ended = self._silence.is_final(self.params.timeout_s, self.params.end_after_s)
        return frames or None

    def close(self) -> None:
        if self._link:
            self._link.close()
