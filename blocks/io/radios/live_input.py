"""What the live sources share: a numbered stream with counted gaps, and a watch on silence."""

import logging
import time
from collections import Counter

import numpy as np

from scattermap.blocks.core.errors import RunError
from scattermap.blocks.core.frames import Samples

PATIENCE_S = 3.0

log = logging.getLogger(__name__)


class Timeline:
    """Stamps chunks with their place in the stream."""

    def __init__(self, counters: Counter[str]) -> None:
        self._counters = counters
        self._gap = False
        self.index = 0

    def skip(self, lost: int = 0) -> None:
        """Note a gap of `lost` samples, or of an unknown number. Losses in a row are one gap."""
        if not self._gap:
            self._counters["gaps"] += 1
            self._counters["dropped"] += 1
        self._gap = True
        if lost > 0:
            self._counters["lost_samples"] += lost
            self.index += lost

    def stamp(self, samples: np.ndarray) -> Samples:
        frame = Samples(sample_index=self.index, samples=samples, gap=self._gap)
        self._counters["samples"] += len(samples)
        self.index += len(samples)
        self._gap = False
        return frame


class Silence:
    """Says why a peer may be silent: as a warning first, and as an error if it never speaks."""

    def __init__(self, peer: str, likely_cause: str) -> None:
        self._peer, self._likely_cause = peer, likely_cause
        self._since = time.monotonic()
        self._heard = self._warned = False

    def broken(self) -> None:
        self._since, self._heard, self._warned = time.monotonic(), True, False

    def is_final(self, timeout_s: float, end_after_s: float) -> bool:
        """Whether the stream has ended. The limits are for before and after the first samples; 0 is none."""
        seconds = time.monotonic() - self._since
        expired = 0 < (end_after_s if self._heard else timeout_s) <= seconds
        if expired and not self._heard:
            raise RunError(f"no samples came from {self._peer} in {timeout_s:g} s: {self._likely_cause}")
        if expired:
            log.warning("%s has been silent for %g s, so the stream has ended", self._peer, end_after_s)
        elif seconds > PATIENCE_S and not self._warned:
            self._warned = True
            cause = "it has stopped or stalled" if self._heard else self._likely_cause
            log.warning("no samples from %s for %g s: %s", self._peer, PATIENCE_S, cause)
        return expired
