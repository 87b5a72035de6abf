"""What the live sources share: a numbered stream with counted gaps, and watches on silence and backlog."""

import logging
import time
from collections import Counter

import numpy as np

from scattermap.blocks.core.errors import RunError
from scattermap.blocks.core.frames import Samples

PATIENCE_S = 3.0
# A chunk is passed on when it has this many bytes, or is this old. The hop of a frame costs about as much as
# 100 kB of samples, and a chunk that outgrows the processor's cache is slower to work on.
CHUNK_BYTES, GATHER_S = 2**21, 0.01
# The longest that a source blocks, so that it still answers the engine.
WAIT_S = 0.1

log = logging.getLogger(__name__)


class Timeline:
    """Stamps chunks with their place in the stream, and with the radio's tuning."""

    def __init__(self, counters: Counter[str]) -> None:
        self._counters = counters
        self._gap = self._sized = False
        self.index = self.tuned_at = 0
        self.carrier_hz = 0.0

    def skip(self, lost: int = 0) -> None:
        """Note a gap of `lost` samples, or of an unknown number. Losses in a row are one gap."""
        if not self._gap:
            self._counters["gaps"] += 1
            self._counters["dropped"] += 1
        self._gap = True
        if lost > 0:
            self._counters["lost_samples"] += lost
            self.index += lost
            self._sized = True

    def retune(self) -> None:
        """Note that the channels' phases may have moved, as after a restart of the radio."""
        self.tuned_at = self.index

    def stamp(self, samples: np.ndarray, cut: bool = False) -> Samples:
        """With `cut`, the frame is marked as following a gap although none was counted."""
        if self._gap and not self._sized:
            self._counters["gaps_of_unknown_size"] += 1
        frame = Samples(
            sample_index=self.index,
            samples=samples,
            gap=self._gap or cut,
            tuned_at=self.tuned_at,
            carrier_hz=self.carrier_hz,
        )
        self._counters["samples"] += len(samples)
        self.index += len(samples)
        self._gap = self._sized = False
        return frame


class Silence:
    """Says why a peer may be silent: in a note, and as an error if it never speaks."""

    def __init__(self, peer: str, likely_cause: str) -> None:
        self._peer, self._likely_cause = peer, likely_cause
        self.known_cause = ""
        self._since = time.monotonic()
        self._heard = self._told = False

    def broken(self) -> None:
        self._since, self._heard, self._told = time.monotonic(), True, False

    def is_final(self, timeout_s: float, end_after_s: float) -> bool:
        """Whether the stream has ended. The limits are for before and after the first samples; 0 is none."""
        seconds = time.monotonic() - self._since
        expired = 0 < (end_after_s if self._heard else timeout_s) <= seconds
        if expired and not self._heard:
            cause = self.known_cause or self._likely_cause
            raise RunError(f"no samples came from {self._peer} in {timeout_s:g} s: {cause}")
        if expired and self.known_cause:
            log.warning("%s gave no samples for %g s: %s", self._peer, end_after_s, self.known_cause)
        elif expired:
            log.info("%s has been silent for %g s, so the stream has ended", self._peer, end_after_s)
        elif seconds > PATIENCE_S and not self._told:
            self._told = True
            cause = self.known_cause or ("it has stopped or stalled" if self._heard else self._likely_cause)
            log.info("no samples from %s for %g s: %s", self._peer, PATIENCE_S, cause)
        return expired


class Backlog:
    """Tells, once, when samples have been waiting at every read for longer than a start-up explains."""

    # More than ZeroMQ queues at both ends by default (1000 messages of 32 kB and ours), so the sender has
    # had to wait or to drop.
    BYTES = 2**25 + 2**23

    def __init__(self) -> None:
        self._since, self._bytes = time.monotonic(), 0
        self._told = False

    def has_lasted(self, waiting_bytes: int) -> bool:
        """`waiting_bytes` is what was read without a wait, or 0 if the reader had to wait."""
        self._bytes = self._bytes + waiting_bytes if waiting_bytes else 0
        if not waiting_bytes:
            self._since = time.monotonic()
        lasted = not self._told and self._bytes > self.BYTES and time.monotonic() - self._since > PATIENCE_S
        self._told |= lasted
        return lasted
