"""The timing of one clock's bursts, from noisy measurements of each.

A transmitter starts its bursts on whole chips of its own clock, so burst j begins at

    t_j = n_j + phase + drift * t_j + e_j,

in the receiver's chips, with n_j a whole number. The line is fitted by weighted least squares, and needs no
regular period. e_j is 0 unless the measurements scatter by more than their noise; then each is shrunk
towards the line by its share of that scatter (empirical Bayes; Efron and Morris, JASA 68, 1973).
"""

from typing import NamedTuple

import numpy as np

# The fastest drift that is looked for: the stream emulator's limit, and ten times a poor crystal's.
_MOST_DRIFT = 1.1e-3
# Standard deviations by which two figures must differ before they count as different.
SIGNIFICANT = 5.0
# A predicted phase this near, in chips, tells the whole number of chips at five standard deviations.
_PREDICTABLE = 0.1


class Estimate(NamedTuple):
    value: float = 0.0
    precision: float = 0.0
    """The inverse of its variance."""

    def differs_from(self, other: "Estimate", deviations: float = SIGNIFICANT) -> bool:
        both = self.precision * other.precision / max(self.precision + other.precision, 1e-300)
        return (self.value - other.value) ** 2 * both > deviations**2

    def after(self, earlier: "Estimate") -> "Estimate":
        """Pooled with an `earlier` estimate, unless the quantity has changed since."""
        total = self.precision + earlier.precision
        if not total or self.differs_from(earlier):
            return self
        return Estimate(self.value + (earlier.value - self.value) * earlier.precision / total, total)


class Line(NamedTuple):
    """The fraction of a chip at which bursts begin, against time."""

    time: float = 0.0
    phase: Estimate = Estimate()
    """At `time`."""
    drift: Estimate = Estimate()
    scattered: bool = False
    """The bursts do not keep to the line."""

    def at(self, times: np.ndarray | float) -> np.ndarray:
        return self.phase.value + self.drift.value * (np.asarray(times) - self.time)

    def variance_at(self, time: float) -> float:
        if not self.phase.precision or not self.drift.precision:
            return np.inf
        return 1 / self.phase.precision + (time - self.time) ** 2 / self.drift.precision


def median(values: np.ndarray) -> float:
    """The upper one, if there are two. For a few values this is ten times as fast as NumPy's."""
    return float(np.sort(values)[len(values) // 2])


def wrapped(chips: np.ndarray) -> np.ndarray:
    return (chips + 0.5) % 1 - 0.5


def slope(times: np.ndarray, values: np.ndarray, precision: np.ndarray) -> Estimate:
    """Of the weighted least-squares line."""
    centred = times - precision @ times / precision.sum()
    total = float(precision @ centred**2)
    return Estimate(float((precision * centred) @ values / total), total) if total > 1e-9 else Estimate()


def _rough_drift(elapsed: np.ndarray, turns: np.ndarray) -> float:
    """The peak of the periodogram. Regular bursts alias, so of equal peaks the slowest is taken."""
    steps = int(10 * _MOST_DRIFT * np.ptp(elapsed)) + 1
    drifts = np.arange(-steps, steps + 1) * _MOST_DRIFT / steps
    heights = np.abs(np.exp(-2j * np.pi * drifts[:, None] * elapsed) @ turns)
    return float(drifts[np.argmax(heights * (1 - 0.1 * np.abs(drifts) / _MOST_DRIFT))])


def smoothed(measured: np.ndarray, precision: np.ndarray, earlier: Line) -> tuple[np.ndarray, Line]:
    """Better times than those `measured`, and their line. `earlier` is the line of the last stretch."""
    centre = float(precision @ measured / precision.sum())
    elapsed, drift = measured - centre, earlier.drift.value
    turns = np.minimum(precision, median(precision)) * np.exp(2j * np.pi * (measured % 1))
    if earlier.scattered or earlier.drift.precision * _PREDICTABLE**2 <= np.ptp(elapsed) ** 2:
        drift = _rough_drift(elapsed, turns)
    phase = float(np.angle(turns @ np.exp(-2j * np.pi * drift * elapsed))) / (2 * np.pi)
    apart = wrapped(measured - phase - drift * elapsed)

    weights, scatter = precision, 0.0
    for _ in range(2):
        shift, tilt = weights @ apart / weights.sum(), slope(elapsed, apart, weights)
        squares = (apart - shift - tilt.value * elapsed) ** 2
        # The median of a squared normal is 0.45, so noise alone stays far below 2.
        scatter = float(np.mean(squares)) if median(squares * precision) > 2 else 0.0
        scatters = np.where(squares * precision > SIGNIFICANT**2, np.maximum(squares, scatter), scatter)
        weights = 1 / (1 / precision + scatters)

    here = Estimate(phase + float(shift), float(weights.sum()))
    pooled = Estimate(drift + tilt.value, tilt.precision).after(earlier.drift)
    bridge = earlier._replace(drift=pooled)
    if bridge.variance_at(centre) < _PREDICTABLE**2 and (span := centre - earlier.time) > 0:
        gained = float(wrapped(here.value - bridge.at(centre)))
        certainty = span**2 / (1 / here.precision + 1 / earlier.phase.precision)
        pooled = pooled.after(Estimate(pooled.value + gained / span, certainty))
    line = Line(centre, here, pooled, bool(scatter))
    return measured - wrapped(measured - line.at(measured)) * weights / precision, line


def is_known(line: Line, time: float) -> bool:
    """Whether `line` still gives the timing at `time`."""
    return not line.scattered and line.variance_at(time) < _PREDICTABLE**2


def period_of(times: np.ndarray) -> int:
    """The whole chips between all the bursts at `times`; 0 if they are few or not evenly spaced."""
    spacings = np.round(np.diff(times))
    return int(spacings[0]) if len(spacings) >= 4 and not np.ptp(spacings) else 0


def predicted(rough: np.ndarray, earlier: Line) -> np.ndarray:
    """The `rough` times of a search, moved on to the `earlier` line if that still holds."""
    if not len(rough) or earlier.scattered or not earlier.drift.precision:
        return rough
    apart = wrapped(rough - earlier.at(rough))
    common = float(np.angle(np.exp(2j * np.pi * apart).sum())) / (2 * np.pi)
    holds = is_known(earlier, float(rough[-1])) and abs(common) < 2 * _PREDICTABLE
    return rough - (apart if holds else wrapped(apart - common))
