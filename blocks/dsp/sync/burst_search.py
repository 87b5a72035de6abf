"""Finding bursts in chip-rate signals behind fixed beams.

The statistic is the match of user k's whole pilot x with beam b's signal y from chip t on,
|x^H y|^2 / (|x|^2 mean|y|^2). It averages 1 on anything but the pilot, whatever the power.
A burst is where the matches of all known paths peak together.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.special import gammainccinv

NO_STARTS = np.empty(0, int)

_TRACKS = 128
_CELLS = 96
# A match above this is rarely chance.
_NOTABLE = 5.0
# False bursts for each chip of noise: anywhere, where a regular rhythm expects one, and while guessing.
_FALSE_RATE, _FALSE_RATE_EXPECTED, _FALSE_RATE_GUESSING = 1e-7, 1e-3, 1e-5
# A burst scores at least this share of what bursts usually do.
_USUAL_SHARE = 0.35
_RHYTHM_BONUS = 0.2


class Template(NamedTuple):
    """The cells in which a burst shows. Each field is (cell,)."""

    beam: np.ndarray
    user: np.ndarray
    delay: np.ndarray
    match: np.ndarray
    """The cell's mean match in a burst."""

    def take(self, cells: np.ndarray) -> Self:
        return type(self)(*(field[cells] for field in self))

    def strongest(self) -> Self:
        return self.take(np.argsort(-self.match, kind="stable")[:_CELLS])

    def without_leakage(self, ratio: float) -> Self:
        """Drop each cell that is below `ratio` of a neighbour in delay: a timing error would make it."""
        beside = (self.beam[:, None] == self.beam) & (self.user[:, None] == self.user)
        beside &= np.abs(self.delay[:, None] - self.delay) <= 2
        excess = np.maximum(self.match - 1, 0)
        return self.take(excess >= ratio * np.max(beside * excess, axis=1, initial=0))


class Matcher:
    """Matches `pilots` (user, chip) with `signals` (beam, time)."""

    def __init__(self, signals: np.ndarray, pilots: np.ndarray) -> None:
        self.length = pilots.shape[1]
        self.positions = signals.shape[1] - self.length + 1
        self._size = fft.next_fast_len(signals.shape[1])
        self._pilots = (pilots / np.linalg.norm(pilots, axis=1, keepdims=True)).astype(np.complex64)
        self._spectra = fft.fft(signals, self._size)
        energy = np.cumsum(np.pad(np.abs(signals) ** 2, ((0, 0), (1, 0))), axis=1, dtype=float)
        level = (energy[:, self.length :] - energy[:, : -self.length]) / self.length
        # The floor hides the FFT's rounding in a noiseless stream's silence.
        self._scale = (1 / np.sqrt(level + 1e-8 * level.max() + 1e-60)).astype(np.float32)

    def match(self, beam: np.ndarray, user: np.ndarray) -> np.ndarray:
        """(track, position) for each pair of `beam` (track,) and `user` (track,) or (1,)."""
        users, each = np.unique(user, return_inverse=True)
        filters = fft.fft(self._pilots[users], self._size).conj()
        correlation = fft.ifft(self._spectra[beam] * filters[each], overwrite_x=True)
        return (np.abs(correlation[:, : self.positions]) * self._scale[beam]) ** 2

    def cells(self, template: Template) -> list[np.ndarray]:
        """Each cell's match at every position, not yet shifted by its delay."""
        users = len(self._pilots)
        tracks, track = np.unique(template.beam * users + template.user, return_inverse=True)
        matches = self.match(*np.divmod(tracks, users))
        return [matches[each] for each in track]

    def best_tracks(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The (beam, user) pairs with the most notable matches, and the sum of those."""
        beams = np.arange(len(self._spectra))
        notable = np.array(
            [_notable(self.match(beams, np.array([user]))).sum(axis=1) for user in range(len(self._pilots))]
        )
        best = np.argsort(-notable, axis=None, kind="stable")[:_TRACKS]
        user, beam = np.divmod(best, len(beams))
        return beam, user, float(notable.flat[best].sum())


def _notable(match: np.ndarray) -> np.ndarray:
    return np.maximum(match - _NOTABLE, 0) ** 2


def _peaks(score: np.ndarray, threshold: np.ndarray | float, distance: int) -> np.ndarray:
    """Positions above `threshold`, strongest first, no two within `distance`."""
    above = np.flatnonzero(score > threshold)
    free, kept = np.ones(len(score), bool), []
    for position in above[np.argsort(-score[above], kind="stable")]:
        if free[position]:
            kept.append(position)
            free[max(position - distance + 1, 0) : position + distance] = False
    return np.array(kept, int)


class _Score:
    """The likelihood-weighted sum of a template's matches, less its mean on noise, for each start."""

    def __init__(self, matches: list[np.ndarray], template: Template) -> None:
        weights = np.maximum(1 - 1 / template.match, 1e-3)
        size = len(matches[0])
        self.values = np.full(size, -weights.sum())
        for match, weight, delay in zip(matches, weights, template.delay, strict=True):
            self.values[max(-delay, 0) : size - max(delay, 0)] += (
                weight * match[max(delay, 0) : size + min(delay, 0)]
            )
        self.usual = float(weights @ (template.match - 1))
        self._mean, self._variance = weights.sum(), weights @ weights

    def chance(self, false_rate: float) -> float:
        """The score that noise passes at `false_rate`, from a gamma law of the same two moments."""
        scale = self._variance / self._mean
        return float(scale * gammainccinv(self._mean / scale, false_rate) - self._mean)


def find(matcher: Matcher, template: Template, lenient: bool) -> tuple[np.ndarray, float]:
    """The start of each burst, ascending, and their median score over the template's usual one.

    `lenient` judges bursts by the best ones here, for when some of the template's users may have left.
    """
    template = template.strongest()
    score = _Score(matcher.cells(template), template)
    distance, usual = _least_spacing(matcher.length), score.usual
    if lenient:
        usual = min(usual, _typical(score.values[_peaks(score.values, 0, distance)]))
    threshold = max(score.chance(_FALSE_RATE), _USUAL_SHARE * usual)
    starts = _peaks(score.values, threshold, distance)
    if not len(starts):
        return starts, 0.0
    expected = _rhythm(starts, len(score.values))
    bonus = _RHYTHM_BONUS * usual
    on_beat = max(score.chance(_FALSE_RATE_EXPECTED) + bonus, _USUAL_SHARE * usual)
    starts = _peaks(score.values + bonus * expected, np.where(expected, on_beat, threshold), distance)
    return np.sort(starts), float(np.median(score.values[starts]) / score.usual)


def _typical(heights: np.ndarray) -> float:
    """Of descending peaks. The highest flatters itself, so the runner-up counts unless it is far lower."""
    return float(max(heights[:2].min(), 0.3 * heights[0])) if len(heights) else 0.0


def _rhythm(starts: np.ndarray, size: int) -> np.ndarray:
    """(size,) True where a burst is due among `starts`, if most of them are evenly spaced."""
    if len(starts) >= 4:
        spacings, counts = np.unique(np.diff(np.sort(starts)), return_counts=True)
        period = spacings[counts.argmax()]
        phases, votes = np.unique(starts % period, return_counts=True)
        if 2 * votes.max() > len(starts) + 1:
            chips = np.arange(size)
            among = (chips > starts.min() - period / 2) & (chips < starts.max() + period / 2)
            return among & (chips % period == phases[votes.argmax()])
    return np.zeros(size, bool)


def _least_spacing(length: int) -> int:
    # Clock drift can bring back-to-back bursts a chip closer.
    return max(length - 2, 1)


def measure(matcher: Matcher, template: Template, starts: np.ndarray) -> Template:
    """`template` with the mean matches of the bursts at `starts`."""
    means = [
        match[starts + delay].mean()
        for match, delay in zip(matcher.cells(template), template.delay, strict=True)
    ]
    return template._replace(match=np.maximum(means, 1.001))


def guess(matcher: Matcher, beam: np.ndarray, user: np.ndarray, taps: int) -> Template | None:
    """A first template on the tracks (`beam`, `user`), or None if chance explains what they show.

    The clearest burst finds the others, and their mean finds them better.
    """
    matches = matcher.match(beam, user)
    padded = np.pad(matches, ((0, 0), (taps, 2 * taps)))
    windows = sliding_window_view(padded, 3 * taps, axis=1)
    starts = np.array([np.convolve(_notable(matches).sum(axis=0), np.ones(taps))[taps - 1 :].argmax()])
    for _ in range(4):
        count = len(starts)
        mean = windows[:, starts].mean(axis=1)
        evidence = count * (mean - 1 - np.log(np.maximum(mean, 1))) - np.log(mean.size)
        evidence[mean < gammainccinv(count, 1e-3 if count == 1 else 1e-4) / count] = -np.inf
        first = np.convolve(np.maximum(evidence + 4, 0).sum(axis=0), np.ones(taps), "valid").argmax()
        track, delay = np.nonzero(np.isfinite(evidence[:, first : first + taps]))
        if not len(track):
            return None
        best = np.argsort(-mean[track, first + delay], kind="stable")[:_CELLS]
        track, delay = track[best], delay[best]
        template = Template(beam[track], user[track], delay - delay.min(), mean[track, first + delay])
        score = _Score([matches[each] for each in track], template)
        starts = _peaks(score.values, score.chance(_FALSE_RATE_GUESSING), _least_spacing(matcher.length))
        if not len(starts):
            return None
        heights = score.values[starts]
        starts = starts[heights >= _USUAL_SHARE * _typical(heights)]
    # Each burst's position and each cell was chosen from many: the evidence must pay for those choices.
    choices = count * np.log(matcher.positions / count)
    return template if np.maximum(evidence[track, first + delay] - 3, 0).sum() > choices + 10 else None
