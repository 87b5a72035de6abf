"""Lost samples, counted from a radio's timestamps as far as those can be believed."""

import logging
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from math import isfinite

# Some drivers round their timestamps by a sample.
_ROUNDING = 1
# No more can have been lost than the time that has passed here, with this much for the radio's buffers.
_BUFFERED_S = 10.0
# A clock is given up once this many of its timestamps, and this share of them, have been impossible.
_BAD_STAMPS, _BAD_SHARE = 8, 0.1
# The ratio of the gentlest resampling in common use is 25/24.
_LEAST_RESAMPLING = 0.04
_MOST_LOST = 2**48

_log = logging.getLogger(__name__)

Stamped = tuple[int, int | None]
"""The samples in one read, and the time of the first in nanoseconds."""


class ReadClock:
    """For a driver that stamps each read. A jump counts only if the next timestamp does not take it back."""

    def __init__(self, name: str, rate: float, counters: Counter[str]) -> None:
        self._name, self._rate, self._counters = name, rate, counters
        self._anchor: tuple[int, float] | None = None
        """The last timestamp that was believed, and the time here when it came."""
        self._since = self._stamps = 0
        self._last_ns: int | None = None
        self._trusted = True

    def ends_in_jump(self, reads: Sequence[Stamped]) -> bool:
        """Whether the last of `reads` needs another, to be judged."""
        anchor, since = self._anchor and self._anchor[0], self._since
        for length, time_ns in reads[:-1]:
            anchor, since = (anchor, since + length) if time_ns in (None, anchor) else (time_ns, length)
        time_ns = reads[-1][1] if reads else None
        return (
            anchor is not None
            and time_ns not in (None, anchor)
            and bool(self._jump(anchor, since, time_ns or 0))
        )

    def losses(self, reads: Sequence[Stamped]) -> Iterator[int | None]:
        """The samples lost before each read; None for a gap of unknown size."""
        for (length, time_ns), (_, next_ns) in zip(reads, [*reads[1:], (0, None)], strict=False):
            # A clock that stands still, or a packet that is read in parts, repeats a timestamp.
            repeated, self._last_ns = time_ns == self._last_ns, time_ns
            is_news = self._trusted and not repeated
            lost = self._judge(length, time_ns, next_ns) if is_news and time_ns is not None else 0
            self._since += length
            yield lost

    def _judge(self, length: int, time_ns: int, next_ns: int | None) -> int | None:
        self._stamps += 1
        now = time.monotonic()
        (anchor, then), since = self._anchor or (time_ns, now), self._since if self._anchor else 0
        jump = self._jump(anchor, since, time_ns)
        if jump and next_ns not in (None, time_ns):
            by_old, by_new = (
                self._jump(anchor, since + length, next_ns or 0),
                self._jump(time_ns, length, next_ns or 0),
            )
            if by_old >= 0 and (jump < 0 or by_new < 0):
                self._distrust()
                return 0
        self._anchor, self._since = (time_ns, now), 0
        if 0 <= jump <= (now - then + _BUFFERED_S) * self._rate:
            return jump
        self._distrust()
        return None

    def _jump(self, anchor_ns: int, since: int, time_ns: int) -> int:
        jump = round((time_ns - anchor_ns) * self._rate / 1e9) - since
        return jump if abs(jump) > _ROUNDING else 0

    def _distrust(self) -> None:
        bad = self._counters["bad_timestamps"] = self._counters["bad_timestamps"] + 1
        if bad >= _BAD_STAMPS and bad > _BAD_SHARE * self._stamps:
            self._trusted = False
            self._counters["uncounted_losses"] = 1
            _log.warning(
                "%s: its timestamps do not follow its samples, so they are ignored and losses are unknown",
                self._name,
            )


class TagClock:
    """For GNU Radio's rx_time tags, which a radio sends when it starts, is retuned or overflows.

    Behind a resampler, rx_rate is still the radio's rate. So a loss is sized only if the rate at the sink is
    given, or the tags have borne it out, or they are too near rx_rate for any resampler to be in between.
    """

    def __init__(self, rate: float | None) -> None:
        self.radio_rate = 0.0
        self._rate = rate or 0.0
        self._is_given = bool(rate)
        self._last: tuple[int, int, float] | None = None
        """The index, whole seconds and fraction of the last tag."""
        self.has_started = False
        self.is_unsure = False
        """The last answer of 0 rests on a guess at the decimation."""

    def forget(self) -> None:
        """The sender was restarted."""
        self._last, self._rate = None, self._rate * self._is_given

    def tell_rate(self, rate: float) -> None:
        if self.radio_rate not in (0, rate):
            self.forget()
        self.radio_rate = rate

    def lost_before(self, position: int, whole: int, fraction: float) -> int | None:
        """Samples that the radio lost since its last tag; None if that is unknown."""
        if not isfinite(fraction):
            return 0
        last, self._last = self._last, (position, whole, fraction)
        self.is_unsure = False
        if last is None:
            # These tags are not periodic, so a late subscriber's first one already marks a break.
            return None if self.has_started else 0
        items, seconds = position - last[0], whole - last[1] + fraction - last[2]
        if not items:  # Merged streams repeat each tag.
            return 0
        if not self._rate and self.radio_rate and 0 < seconds * self.radio_rate < _MOST_LOST:
            ratio = seconds * self.radio_rate / items
            decimation = max(round(ratio), 1)
            # A decimator rounds a tag's index to an item.
            if abs(seconds * self.radio_rate / decimation - items) < (1 if decimation > 1 else 0.5):
                self.is_unsure = decimation > 1
                self._rate = 0.0 if self.is_unsure else self.radio_rate
                return 0
            return round((ratio - 1) * items) if 1 < ratio < 1 + _LEAST_RESAMPLING else None
        lost = seconds * self._rate - items
        slack = 0.5 if self._rate == self.radio_rate else 1
        return 0 if abs(lost) < slack else round(lost) if self._rate and 0 < lost < _MOST_LOST else None
