"""What the framer has learnt of a stream: its clocks, their paths, and what its front end adds."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from scattermap.blocks.dsp.sync.burst_search import Template
from scattermap.blocks.dsp.sync.timing import Estimate, Line, period_of

# In cycles a chip. Over 32 chips, this much leaves an error of -55 dB.
_NEGLIGIBLE_OFFSET = 3e-5
# The share of its precision that an estimate keeps from one stretch to the next, so that it follows change.
_OFFSET_MEMORY, _DRIFT_MEMORY = 0.5, 0.9


@dataclass(frozen=True, eq=False)
class Clock:
    """Users who send together on one carrier, with their paths and the bursts of the present stretch."""

    user: np.ndarray
    """(path,)."""
    delay: np.ndarray
    """(path,) in chips."""
    times: np.ndarray
    """(burst,) when chip 0 would come at delay 0, in chips since the stream began."""
    offset: Estimate
    """The carrier offset, in cycles a chip."""
    line: Line = field(default_factory=Line)
    earlier_offset: Estimate = field(default_factory=Estimate)
    earlier_line: Line = field(default_factory=Line)
    template: Template | None = None
    power: float = 0.0
    """Of all its paths together."""
    period: int = 0
    """The chips from burst to burst, if they were regular in the last stretch."""
    last: float = 0.0
    """The time of a late burst in that stretch."""
    has_origin: bool = False
    """Bursts have been handed on with this clock's delay 0 as their tap 0."""

    @property
    def users(self) -> list[int]:
        return sorted(set(self.user.tolist()))

    @property
    def certain_offset(self) -> float:
        """The offset, or 0 if it may well be: a stream without one then passes untouched."""
        matters = abs(self.offset.value) > _NEGLIGIBLE_OFFSET
        return self.offset.value if matters and self.offset.differs_from(Estimate(0, 1e30), 4) else 0.0

    def keeping(self, paths: np.ndarray) -> Self:
        return replace(self, user=self.user[paths], delay=self.delay[paths])

    def adding(self, user: np.ndarray, delay: np.ndarray) -> Self:
        return replace(self, user=np.append(self.user, user), delay=np.append(self.delay, delay))

    def from_origin(self, origin: float) -> Self:
        """The same paths, with their delays counted from `origin`."""
        line, earlier = (
            each._replace(phase=each.phase._replace(value=each.phase.value + origin))
            for each in (self.line, self.earlier_line)
        )
        moved = replace(self, delay=self.delay - origin, times=self.times + origin, has_origin=True)
        return replace(moved, line=line, earlier_line=earlier)

    def carried(self) -> Self:
        """As the next stretch starts from it."""
        drift = self.line.drift._replace(precision=_DRIFT_MEMORY * self.line.drift.precision)
        offset = self.offset._replace(precision=_OFFSET_MEMORY * self.offset.precision)
        line = self.line._replace(drift=drift)
        rhythm = replace(self, period=period_of(self.times), last=float(self.times[-len(self.times) // 4]))
        return replace(rhythm, times=np.empty(0), earlier_offset=offset, earlier_line=line)

    def untimed(self) -> Self:
        """After a gap of unknown length."""
        return replace(self, earlier_line=self.earlier_line._replace(phase=Estimate()), period=0)

    def due(self, first: float, last: float) -> np.ndarray:
        """The times between these two at which the period puts a burst."""
        if not self.period:
            return np.empty(0)
        period = self.period / (1 - self.line.drift.value)
        numbers = np.arange(np.ceil((first - self.last) / period), (last - self.last) / period)
        return self.last + period * numbers


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """What is taken out of the samples, and the beams in which the rest is looked at."""

    basis: np.ndarray
    """(channel, beam) a unitary matrix over the samples' root mean square, padded as the kernels need."""
    tones: np.ndarray = field(default_factory=lambda: np.empty(0))
    """The frequencies of steady lines, DC among them, in cycles a sample."""
    dc: np.ndarray | None = None
    """(beam,) the last stretch's DC."""
    image: np.ndarray | None = None
    """(channel,) how much of its own conjugate each channel holds."""


@dataclass(frozen=True, eq=False)
class Lock:
    front_end: FrontEnd
    clocks: list[Clock]
    level: float
    """The usual power of what the clocks leave unexplained in their bursts."""
    loud_share: float
    """The share of the samples in which far more than that was left."""
