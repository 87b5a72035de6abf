"""Finding bursts behind fixed beams, on a grid of `steps` points to a chip.

The statistic is the match of user k's pilot x, at a carrier offset, with beam b's signal y from the point t
on: |x^H y|² / (|x|² mean|y|²), the normalised matched filter (Scharf, Statistical Signal Processing,
section 4.12). It averages 1 on anything but the pilot, whatever the power, and cannot exceed the pilot's
length. A burst is where the matches of all known paths peak together.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import maximum_filter1d
from scipy.special import gammainccinv

from scattermap.blocks.dsp.sync.sent import Signal

# Each cell costs an FFT. This many hold three paths of sixteen users, in two beams each.
MOST_CELLS = 96
# Chance passes this match at e^-5, under 1% of the points.
_NOTABLE = 5.0
# False bursts for each point of noise: anywhere, where a regular rhythm expects one, and while guessing.
_FALSE_RATE, _FALSE_RATE_EXPECTED, _FALSE_RATE_GUESSING = 1e-7, 1e-3, 1e-5
# A burst scores at least this share of what bursts usually do. A pilot's sidelobes reach about a fifth.
_USUAL_SHARE = 0.35
# The share of the usual score by which a peak on the rhythm is preferred to one beside it.
_RHYTHM_BONUS = 0.2
# Timings at which twins show this nearly as well are not told apart: one twin more of ten still counts.
ALIKE = 0.9
# On anything but its pilot, a user's best peaks and a decoy's are about equally high.
_OVER_DECOY = 2.0


class Template(NamedTuple):
    """The cells in which a burst shows. Each field is (cell,)."""

    beam: np.ndarray
    user: np.ndarray
    delay: np.ndarray
    """In points of the grid."""
    match: np.ndarray
    """The cell's mean match in a burst."""

    def take(self, cells: np.ndarray) -> Self:
        return type(self)(*(field[cells] for field in self))


class Matcher:
    """Matches the pilots with `points` (beam, point), the matched filter's output on the grid."""

    def __init__(self, signal: Signal, points: np.ndarray) -> None:
        self.signal, self.steps = signal, signal.sampling.steps
        self.beams, self.positions = len(points), points.shape[1] - signal.length * self.steps + 1
        self._size = self.steps * fft.next_fast_len(points.shape[1] // self.steps + 1)
        self._spectra = fft.fft(points, self._size)
        self._energy = np.zeros((len(points), points.shape[1] + 1))
        np.cumsum(np.abs(points) ** 2, axis=1, dtype=float, out=self._energy[:, 1:])
        self._scales: dict[tuple[int, int], np.ndarray] = {}

    def _scale(self, user: int) -> np.ndarray:
        """(beam, position) the inverse of the mean power while `user` would send."""
        low, high = extent = tuple(self.steps * self.signal.extents[user])
        if extent not in self._scales:
            energy = self._energy[:, high:][:, : self.positions] - self._energy[:, low:][:, : self.positions]
            level = energy.astype(np.float32)
            # The floor hides the FFT's rounding in a noiseless stream's silence.
            level += np.float32(1e-8 * level.max() + 1e-30)
            self._scales[extent] = np.divide(np.float32(high - low), level, out=level)
        return self._scales[extent]

    def match(self, beams: np.ndarray, user: int, offset: float, decoy: bool = False) -> np.ndarray:
        """(beam, position), for `user`'s pilot or for its `decoy`."""
        code = self.signal.codes[user] * (self.signal.signs[0] if decoy else 1)
        turned = code * np.exp(2j * np.pi * offset * np.arange(self.signal.length))
        response = np.tile(fft.fft(turned.astype(np.complex64), self._size // self.steps).conj(), self.steps)
        spectra = self._spectra[beams]
        spectra *= response
        matches = np.abs(fft.ifft(spectra, overwrite_x=True)[:, : self.positions])
        matches *= matches
        matches *= self._scale(user)[beams]
        return matches

    def heights(self, user: int, offset: float, decoy: bool = False) -> np.ndarray:
        """(position,) the notable matches of all beams together."""
        return notable(self.match(np.arange(self.beams), user, offset, decoy)).sum(axis=0)

    def cells(self, template: Template, offset: float) -> list[np.ndarray]:
        """Each cell's match at every position, not yet shifted by its delay."""
        tracks: dict[tuple[int, int], np.ndarray] = {}
        for user in np.unique(template.user):
            beams = np.unique(template.beam[template.user == user])
            rows = zip(beams, self.match(beams, user, offset), strict=True)
            tracks |= {(beam, user): row for beam, row in rows}
        return [tracks[cell] for cell in zip(template.beam, template.user, strict=True)]


def notable(match: np.ndarray) -> np.ndarray:
    """What a match adds to the evidence for a pilot: nothing if chance often reaches it."""
    return np.square(np.maximum(match - np.float32(_NOTABLE), 0))


def _peaks(score: np.ndarray, threshold: np.ndarray | float, distance: int) -> np.ndarray:
    """Positions above `threshold`, strongest first, no two within `distance`."""
    summit = score > threshold
    summit[1:] &= score[1:] >= score[:-1]
    summit[:-1] &= score[:-1] >= score[1:]
    above = np.flatnonzero(summit)
    free, kept = np.ones(len(score), bool), []
    for position in above[np.argsort(-score[above], kind="stable")].tolist():
        if free[position]:
            kept.append(position)
            free[max(position - distance + 1, 0) : position + distance] = False
    return np.array(kept, int)


class _Score:
    """The likelihood-weighted sum of a template's matches, less its mean on noise, for each start."""

    def __init__(self, matches: list[np.ndarray], template: Template) -> None:
        weights = np.maximum(1 - 1 / template.match, 1e-3)
        size = len(matches[0])
        self.values = np.full(size, -weights.sum(), np.float32)
        for match, weight, delay in zip(matches, weights.tolist(), template.delay.tolist(), strict=True):
            self.values[max(-delay, 0) : size - max(delay, 0)] += (
                weight * match[max(delay, 0) : size + min(delay, 0)]
            )
        self.usual = float(weights @ (template.match - 1))
        self._mean, self._variance = weights.sum(), weights @ weights

    def chance(self, false_rate: float) -> float:
        """The score that noise passes at `false_rate`, from a gamma law of the same two moments."""
        scale = self._variance / self._mean
        return float(scale * gammainccinv(self._mean / scale, false_rate) - self._mean)

    def summits(self, starts: np.ndarray) -> np.ndarray:
        """`starts` off the grid: the vertices of parabolas through three points."""
        before, at, after = (self.values.take(starts + step, mode="clip") for step in (-1, 0, 1))
        return starts + np.clip((after - before) / 2 / np.maximum(2 * at - before - after, 1e-9), -0.5, 0.5)


def together(matcher: Matcher, heights: np.ndarray) -> np.ndarray:
    """(position,) how clearly pilots show within a window of taps, from their `heights` (user, position)."""
    window = 2 * matcher.signal.taps * matcher.steps + 1
    return maximum_filter1d(np.sqrt(heights), window, axis=1).sum(axis=0)


def find(
    matcher: Matcher, template: Template, offset: float, lenient: bool, twins: dict[int, float]
) -> tuple[np.ndarray, float]:
    """The start of each burst in points, ascending, and their median score over the template's usual one.

    `lenient` judges bursts by the best ones here, for when some of the template's users may have left.
    `twins` has the offsets of users who send one sequence in turn. A burst lies where all of them show.
    """
    if not len(template.beam):
        return np.empty(0), 0.0
    score = _Score(matcher.cells(template, offset), template)
    if twins:
        heights = [matcher.heights(user, own) for user, own in twins.items()]
        company = together(matcher, np.array(heights))
        score.values[company < ALIKE * maximum_filter1d(company, 2 * _least_spacing(matcher) + 1)] = 0
    distance, usual = _least_spacing(matcher), score.usual
    if lenient:
        usual = min(usual, _typical(score.values[_peaks(score.values, 0, distance)]))
    threshold = max(score.chance(_FALSE_RATE), _USUAL_SHARE * usual)
    starts = _peaks(score.values, threshold, distance)
    if not len(starts):
        return starts, 0.0
    if (expected := _rhythm(np.sort(starts), len(score.values), matcher.steps)) is not None:
        bonus = _RHYTHM_BONUS * usual
        on_beat = max(score.chance(_FALSE_RATE_EXPECTED) + bonus, _USUAL_SHARE * usual)
        starts = _peaks(score.values + bonus * expected, np.where(expected, on_beat, threshold), distance)
    starts = np.sort(starts)
    likeness = float(np.median(score.values[starts]) / score.usual)
    return (score.summits(starts) if matcher.steps > 1 else starts), likeness


def _typical(heights: np.ndarray) -> float:
    """Of descending peaks. The highest flatters itself, so the runner-up counts unless it is far lower."""
    return float(max(heights[:2].min(), 0.3 * heights[0])) if len(heights) else 0.0


def _rhythm(starts: np.ndarray, size: int, steps: int) -> np.ndarray | None:
    """(size,) True where a burst is due, if most of the ascending `starts` are evenly spaced but not all."""
    if len(starts) < 4:
        return None
    spacings, slack = np.diff(starts), steps - 1
    alike = np.abs(spacings[:, None] - spacings) <= slack
    usual = alike[alike.sum(axis=1).argmax()]
    period = spacings[usual].mean()
    apart = np.abs(((starts[:, None] - starts) / period + 0.5) % 1 - 0.5) * period <= slack + 0.5
    on_beat = starts[apart[apart.sum(axis=1).argmax()]]
    if usual.all() or 2 * len(on_beat) <= len(starts) + 1:
        return None
    period, first = np.polyfit(np.round((on_beat - on_beat[0]) / period), on_beat, 1)
    beats = np.arange(round((starts[0] - first) / period), round((starts[-1] - first) / period) + 1)
    due = np.round(first + period * beats).astype(int)[:, None] + np.arange(-slack, slack + 1)
    expected = np.zeros(size, bool)
    expected[np.clip(due, 0, size - 1)] = True
    return expected


def _least_spacing(matcher: Matcher) -> int:
    # Clock drift can bring back-to-back bursts a chip closer.
    return max(matcher.signal.length - 2, 1) * matcher.steps


def measure(matcher: Matcher, template: Template, offset: float, starts: np.ndarray) -> Template:
    """`template` with the mean matches of the bursts at the points `starts`."""
    means = [
        match.take(starts + delay, mode="clip").mean()
        for match, delay in zip(matcher.cells(template, offset), template.delay, strict=True)
    ]
    return template._replace(match=np.maximum(means, 1.001))


def guess(matcher: Matcher, user: int, offset: float) -> np.ndarray:
    """The points at which `user`'s strongest path begins its bursts; none if chance explains the matches.

    The clearest burst gives a template, which finds the others, and their mean finds them better.
    """
    matches, span = matcher.match(np.arange(matcher.beams), user, offset), matcher.signal.taps * matcher.steps
    windows = sliding_window_view(np.pad(matches, ((0, 0), (span, span))), 2 * span + 1, axis=1)
    heights = notable(matches).sum(axis=0)
    starts = np.array([heights.argmax()])
    for _ in range(4):
        count = len(starts)
        mean = windows[:, starts].mean(axis=1)
        # The Chernoff bound on the chance of a cell's mean, against the number of cells.
        evidence = count * (mean - 1 - np.log(np.maximum(mean, 1))) - np.log(mean.size)
        real = mean > gammainccinv(count, 1e-3 if count == 1 else 1e-4) / count
        # A cell beside a stronger one is the same path, and one far below a beam's best is its sidelobe.
        real[:, 1:] &= mean[:, 1:] >= mean[:, :-1]
        real[:, :-1] &= mean[:, :-1] >= mean[:, 1:]
        beam, delay = np.nonzero(real & (mean > _USUAL_SHARE * mean.max(axis=1, keepdims=True)))
        if not len(beam):
            return starts[:0]
        best = np.argsort(-mean[beam, delay], kind="stable")[:MOST_CELLS]
        beam, delay = beam[best], delay[best]
        strongest = np.bincount(delay, mean[beam, delay] - 1).argmax()
        template = Template(beam, np.full(len(beam), user), delay - strongest, mean[beam, delay])
        score = _Score([matches[each] for each in beam], template)
        starts = _peaks(score.values, score.chance(_FALSE_RATE_GUESSING), _least_spacing(matcher))
        if not len(starts):
            return starts
        starts = starts[score.values[starts] >= _USUAL_SHARE * _typical(score.values[starts])]
    # Each burst's position and each cell was chosen from many: the evidence must pay for those choices.
    choices = count * np.log(matcher.positions / count)
    if np.maximum(evidence[beam, delay] - 3, 0).sum() < choices + 10:
        return starts[:0]
    # That holds for Gaussian noise. Whatever the stream holds, the bursts must beat a decoy's best.
    decoy, distance = matcher.heights(user, offset, decoy=True), _least_spacing(matcher)
    own, chance = (each[_peaks(each, 0, distance)[: len(starts)]].sum() for each in (heights, decoy))
    if own < _OVER_DECOY * chance:
        return starts[:0]
    return score.summits(np.sort(starts)) if matcher.steps > 1 else np.sort(starts)
