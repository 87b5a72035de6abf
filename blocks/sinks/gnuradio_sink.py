from typing import Literal

from scattermap.blocks import Block, Bursts, FastBursts, RunError, Samples, Sweep, param
from scattermap.blocks.io.flat_samples import SampleFrame, flatten
from scattermap.blocks.io.radios import pmt
from scattermap.blocks.io.radios.gnuradio_settings import LinkSettings

MESSAGE_BYTES = 2**18
FOR_EVER_S = 2e6


class GnuRadioSink(Block):
    """Sends samples or bursts to GNU Radio's ZMQ PULL, SUB or REQ Source.

    Each item is a complex64 vector with one sample from every channel. With `tags`, `packet_len` marks the
    start of each burst, and `gap` the first item after lost samples, with their number (0 if unknown).
    """

    inputs = {"samples": Samples, "bursts": Bursts, "sweep": Sweep, "fast": FastBursts}
    optional = tuple(inputs)
    patient = True

    class Params(LinkSettings):
        pattern: Literal["push", "pub", "rep"] = param(
            "push", "This end's socket: for a PULL, SUB or REQ Source"
        )
        address: str = param("tcp://127.0.0.1:5556", "The address in GNU Radio's block")
        bind: bool = param(True, "Bind the address. By default GNU Radio's source connects")
        tags: bool = param(False, "GNU Radio's Pass Tags")
        wait: bool = param(True, "Wait for GNU Radio to take each frame. If false, drop it and count that")

    params: Params

    _link = None

    def start(self) -> None:
        from scattermap.blocks.io.radios.gnuradio_link import Outbound

        self._link = Outbound(self.params.pattern, self.params.address, self.params.bind, self.params.key)
        self._opened_with = self.params
        self._position: int | None = None
        self._unsent = 0

    def retuned(self) -> None:
        if self._link:
            self.params.refuse_changes_to_link(self._opened_with)

    def process(self, frame: SampleFrame) -> None:
        assert self._link
        params, rows = self.params, flatten(frame)
        first, tags = self._place(frame, len(rows))
        wait_s = (params.timeout_s or FOR_EVER_S) if params.wait else 0
        most, sent = max(MESSAGE_BYTES // rows[:1].nbytes, 1) if rows.size else 0, 0
        while sent < len(rows):
            count = self._link.room(min(most, len(rows) - sent), wait_s)
            if count is None:
                break
            own = [tag for tag in tags if 0 <= tag.position - first - sent < count]
            header = pmt.write_header(first + sent, own) if params.tags else b""
            if not self._link.send(header + rows[sent : sent + count].tobytes(), wait_s):
                break
            sent += count
        self.counters["samples"] += sent
        self._unsent = len(rows) - sent + (0 if sent else self._unsent)
        if sent < len(rows):
            self.counters["dropped"] += 1
            if params.wait:
                raise RunError(
                    f"GNU Radio took no samples at {params.address} in {wait_s:g} s: {params.likely_cause()}"
                )

    def _place(self, frame: SampleFrame, length: int) -> tuple[int, list[pmt.Tag]]:
        """The index of the frame's first item, and its tags."""
        expected = self._position
        first = frame.sample_index if isinstance(frame, Samples) else expected or 0
        self._position = first + length
        lost = self._unsent + (0 if expected is None else first - expected)
        tags = [pmt.Tag(first, "gap", max(lost, 0))] if lost or getattr(frame, "gap", False) else []
        if not isinstance(frame, Samples):
            burst = frame.samples.shape[-1]
            tags += [
                pmt.Tag(start, "packet_len", burst) for start in range(first, first + length, burst or 1)
            ]
        return first, tags

    def close(self) -> None:
        if self._link:
            self._link.close()
