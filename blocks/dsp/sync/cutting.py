"""From a fitted stretch to bursts in which every user starts at the origin and has no carrier offset.

With one clock these are the samples behind the matched filter. With several, a burst is

    X g + W r,

where g are the gains of each clock's nearest burst, X holds their paths' waveforms at the common origin,
and r is the residual in the first clock's window. Least squares makes g's noise independent of r. So if
C is the covariance of X g's noise and R that of r, W = (I - C)^½ R^-½ makes the sum white again, at the
true level: no pilot at any delay, an absent user's included, finds more noise or less than it should.
"""

from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.sync.burst_fit import ClockFit, Fit
from scattermap.blocks.dsp.sync.sampling import padded
from scattermap.blocks.dsp.sync.stretch import LOUD, Stretch
from scattermap.blocks.dsp.sync.timing import median

# Residual this far below the bursts themselves may be their own distortion, and is no foreign packet.
_DISTORTION = 0.01
# A burst with more of its samples in a packet is left out. Up to here, its gains lose at most 1.5 dB.
_MOST_HIT = 0.3
# W amplifies no part of the residual by more than the inverse root of this.
_LEAST_RESIDUAL = 0.05
# Errors in the gains are harmless up to this share of the weakest clock's strongest path, which is -15 dB.
_HARMLESS = 0.03


class Cut(NamedTuple):
    positions: np.ndarray
    """(burst,) where the first sample after the precursors lies in the stream."""
    samples: np.ndarray
    """(burst, channel, time)."""
    spoilt: np.ndarray
    """(burst,) a packet hid too much of it."""
    heard: np.ndarray
    """(burst, user) whose pilot it holds."""
    repaired: np.ndarray
    """(burst,) the samples under a packet were replaced."""

    def take(self, bursts: np.ndarray) -> "Cut":
        return Cut(*(field[bursts] for field in self))


def _packets(stretch: Stretch, fit: Fit) -> np.ndarray:
    """(time,) the samples that hold far more than is usual at their place in the bursts."""
    hit = np.zeros(len(stretch.power), bool)
    if not np.any((stretch.weights[stretch.inner] < 1) & fit.covered[stretch.inner]):
        return hit
    usual = np.full_like(stretch.power, stretch.level)
    for part in fit.parts:
        spans = part.spans
        whole = spans[part.received > 0]
        usual[spans] = np.maximum(usual[spans], np.sort(stretch.power[whole], axis=0)[len(whole) // 4])
    bursts = stretch.smoothed_power(fit.beams - fit.residual)
    hit[stretch.inner] = (stretch.power > 2 * LOUD * usual + _DISTORTION * bursts)[stretch.inner]
    return hit


def _root(matrix: np.ndarray, power: float, least: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, least) ** power) @ vectors.conj().T


def _whitener(fit: Fit, bursts: list[int], outputs: list[np.ndarray], start: float) -> np.ndarray:
    """W for the window at the sample `start`, which takes each clock's burst of the number in `bursts`."""
    signal, count = fit.signal, outputs[0].shape[1]
    rate, columns = signal.sampling.oversampling, []
    rows: list[tuple[int, np.ndarray]] = []
    for part, chosen, output in zip(fit.parts, bursts, outputs, strict=True):
        near = np.flatnonzero(np.abs(part.first[:, 0] - start) < 2 * signal.width)
        for burst in {*near.tolist(), chosen} - {-1}:
            rows += zip(part.first[burst], part.atoms[burst], strict=True)
            columns.append(output * (burst == chosen))
    low = min(first for first, _ in rows)
    atoms = np.zeros((max(first for first, _ in rows) - low + signal.width, len(rows)), np.complex64)
    for column, (first, atom) in enumerate(rows):
        atoms[first - low : first - low + signal.width, column] = atom
    covariance = np.linalg.inv((atoms.conj().T @ atoms).astype(complex) / rate + 1e-5 * np.eye(len(rows)))
    seen = signal.sampling.chips(atoms, np.array([start - low]), count, fit.clocks[0].offset.value)[0]
    placed = np.concatenate(columns).T
    wanted, left = (np.eye(count) - each @ covariance @ each.conj().T for each in (placed, seen))
    return (_root(wanted, 0.5, 0) @ _root(left, -0.5, _LEAST_RESIDUAL)).astype(np.complex64)


def _levelled(residual: np.ndarray, channels: int, most: float) -> np.ndarray:
    """`residual` (burst, time, beam), brought down to the noise in the directions in which it is loud.

    That is other users' data or distortion. It is out of step with the re-timed pilots, and only misleads.
    A direction with more than the power `most` is left as it is. It has spoilt the gains too, and without
    the residual to show for it, their errors would pass for paths.
    """
    flat = residual.reshape(-1, residual.shape[2])[:, :channels].astype(complex)
    if len(flat) < 4 * channels:
        return residual
    values, vectors = np.linalg.eigh(flat.conj().T @ flat)
    # The eigenvalues of white noise lie within (1 ± spread)² of its level (Marchenko and Pastur, 1967).
    spread = np.sqrt(channels / len(flat))
    noise = max(values[channels // 4] / (1 - spread), 1e-12 * values[-1], 1e-60)
    loud = values > 2 * noise * (1 + spread) ** 2
    loud &= values < most * len(flat)
    if not loud.any():
        return residual
    taken = flat @ (vectors[:, loud] * (1 - np.sqrt(noise / values[loud]))) @ vectors[:, loud].conj().T
    return residual - padded(taken).reshape(residual.shape)


def _partners(part: ClockFit, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of `times`, `part`'s nearest burst, or -1 if it is silent; and whether that one is missing."""
    own = part.clock.times
    nearest = np.abs(times[:, None] - own).argmin(axis=1)
    if len(own) < 2:
        return nearest, np.zeros(len(times), bool)
    distance, spacing = np.abs(times - own[nearest]), median(np.diff(own))
    # Up to a whole spacing, a neighbour stands in for a burst that is late, or was not found.
    return np.where(distance < 3 * spacing, nearest, -1), (distance > spacing) & (distance < 3 * spacing)


def cut(stretch: Stretch, fit: Fit, owned: np.ndarray) -> Cut:
    """The first clock's bursts of the numbers `owned`."""
    signal, first = fit.signal, fit.parts[0]
    sampling, chips = signal.sampling, np.arange(signal.taps - 1, signal.length)
    starts = (first.clock.times[owned] - fit.zero + chips[0]) * sampling.oversampling
    hit, residual = _packets(stretch, fit), fit.residual
    if hit.any():
        noise = np.random.default_rng(stretch.first % 2**32).standard_normal((hit.sum(), 2 * fit.channels))
        residual = residual.copy()
        residual[hit] = padded(noise.view(complex) * np.sqrt(fit.floor / 2))

    partners, missing = zip(*(_partners(part, first.clock.times[owned]) for part in fit.parts), strict=True)
    spoilt, repaired = np.any(missing, axis=0), np.zeros(len(owned), bool)
    heard = np.zeros((len(owned), signal.users), bool)
    for part, bursts in zip(fit.parts, partners, strict=True):
        spans, sent = part.spans[bursts], bursts >= 0
        share = hit[spans].mean(axis=1) * sent
        # The first clock's burst may lack its precursors, which are not handed on.
        lacking = np.mean((spans < stretch.held.start) | (spans >= stretch.held.stop), axis=1) * sent
        spoilt |= share + lacking * (len(fit.parts) > 1) > _MOST_HIT
        repaired |= share > 0
        heard[:, part.clock.users] = sent[:, None]

    if len(fit.parts) > 1:
        outputs = [signal.received(clock.user, clock.delay, chips) for clock in fit.clocks]
        middle = len(owned) // 2
        whitener = _whitener(fit, [each[middle] for each in partners], outputs, starts[middle])
        left = sampling.chips(residual, starts, len(chips), first.clock.offset.value)
        beams, weakest = np.zeros_like(left), min(part.path_power.max() for part in fit.parts)
        beams[~spoilt] = whitener @ _levelled(left[~spoilt], fit.channels, _HARMLESS * weakest)
        for part, bursts, output in zip(fit.parts, partners, outputs, strict=True):
            beams += output.T @ (part.gains[bursts] * (bursts >= 0)[:, None, None])
        samples = stretch.at_channels(beams)
    elif stretch.untouched and not hit.any():
        samples = sampling.chips(stretch.samples, starts, len(chips), first.clock.certain_offset)
    else:
        clean = fit.beams + (residual - fit.residual) if hit.any() else fit.beams
        samples = stretch.at_channels(sampling.chips(clean, starts, len(chips), first.clock.certain_offset))
    return Cut(stretch.first + starts, samples.swapaxes(1, 2), spoilt, heard, repaired & ~spoilt)
