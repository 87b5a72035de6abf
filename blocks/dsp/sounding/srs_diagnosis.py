"""Checks an SRS configuration against recorded grids, and names the setting that would fit them better.

A Zadoff-Chu sequence that is moved in frequency looks like one that is late, and one of another length can
look like a rich channel. So a resource that is found is still compared with its neighbours in each setting.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from scattermap.blocks.dsp.sounding.srs import CYCLIC_SHIFTS, PRB, SYMBOLS, Resource
from scattermap.blocks.dsp.sounding.srs_detection import (
    DETECTED,
    Heard,
    first_arrival,
    reach,
    strongest_directions,
)
from scattermap.blocks.dsp.sounding.srs_sounding import SrsSounding

# Hundreds of variants are tried, so one must have twice the usual evidence.
_CONVINCING = 2 * DETECTED
# Eight delays a tap miss a peak by 1.3% at most.
_STEPS = 8
# The next c-SRS has 6% more tones or so, and its sequence differs, which spreads the peak much further.
_BETTER = 1.05
# A block more or less moves the peak of a rich channel by a few percent, either way.
_AS_GOOD = 0.9
# Tones are taken for empty at half the band's power: noise, beside an SRS that is as strong behind the beams.
_EMPTY = 0.5
_BEAMS = 4
# The first path is the first within 6 dB of the strongest, which no side lobe is.
ARRIVAL_SHARE = 0.25
_WHOLE_SYMBOL = (-0.25, 0.25)


def _bands(resource: Resource, subcarriers: int) -> Iterator[tuple[str, Resource]]:
    """The same resource on other resource blocks."""
    variants = [(f"c-SRS {each}", replace(resource, c_srs=each)) for each in range(64)]
    variants += [(f"b-SRS {each}", replace(resource, b_srs=each)) for each in range(4)]
    variants += [(f"freqDomainShift {each}", replace(resource, shift=each)) for each in range(269)]
    seen = {resource.band}
    for name, variant in variants:
        if variant.band not in seen and variant.band[1] <= subcarriers:
            seen.add(variant.band)
            yield name, variant


def _sequences(resource: Resource) -> Iterator[tuple[str, Resource]]:
    """One grid cannot tell group hopping from a fixed group."""
    for group in range(30):
        fixed = replace(resource, sequence_id=group, hopping="neither")
        yield f"sequenceId {group} (or that plus a multiple of 30), or with group hopping", fixed
        if (hopping := replace(fixed, hopping="sequenceHopping")).hops:
            yield f"sequenceHopping and sequenceId {group} (or that plus a multiple of 30)", hopping


def _places(resource: Resource) -> Iterator[tuple[str, Resource]]:
    for first in range(SYMBOLS - resource.symbols + 1):
        if first != resource.first_symbol:
            yield f"startPosition {SYMBOLS - 1 - first}", replace(resource, first_symbol=first)
    for comb in CYCLIC_SHIFTS:
        for offset in range(comb):
            if (comb, offset) != (resource.comb, resource.comb_offset):
                name = f"transmissionComb n{comb} and " * (comb != resource.comb) + f"combOffset {offset}"
                yield name, replace(resource, comb=comb, comb_offset=offset, cyclic_shift=0)


def _cells(resource: Resource) -> set[tuple[int, int]]:
    symbols = range(resource.first_symbol, resource.first_symbol + resource.symbols)
    return set(
        product(symbols, np.concatenate([resource.subcarriers(p) for p in range(resource.ports)]).tolist())
    )


def _narrowed(grid: np.ndarray, symbols: slice) -> np.ndarray:
    beams = strongest_directions(grid[:, symbols].reshape(len(grid), -1), _BEAMS)
    return (beams @ grid.reshape(len(grid), -1)).reshape(-1, *grid.shape[1:])


def what_fits(
    sounding: SrsSounding, resource: Resource, others: Sequence[Resource], grid: np.ndarray
) -> str | None:
    """The changed setting with which the grid holds a resource that was not found. `others` are the rest."""
    variants = [("another cyclicShift, or a timing error of most of a cyclic prefix", resource)]
    variants += [
        *_sequences(resource),
        *_places(resource),
        *_bands(resource, sounding.config.carrier.subcarriers),
    ]
    return _best_of(variants, sounding, others, grid)


def other_sequence(
    sounding: SrsSounding, resource: Resource, others: Sequence[Resource], grid: np.ndarray
) -> bool:
    """Whether the resource's elements hold another base sequence."""
    variants = [("", resource), *_sequences(resource)]
    return bool(_best_of(variants, sounding, others, grid))


def _best_of(
    variants: list[tuple[str, Resource]], sounding: SrsSounding, others: Sequence[Resource], grid: np.ndarray
) -> str | None:
    """The first of the variants that fit best, among those that leave the `others` alone."""
    carrier, taken = sounding.config.carrier, set().union(*map(_cells, others))
    grid = _narrowed(grid, slice(None))
    best, fitting = 0.0, None
    for name, variant in variants:
        if taken and not taken.isdisjoint(_cells(variant)):
            continue
        heard = Heard(variant, grid)
        evidence = heard.evidence(carrier.slots_in_frame, *_WHOLE_SYMBOL)
        if evidence.max() >= _CONVINCING and (energy := _peak_energy(heard, int(evidence.argmax()))) > best:
            best, fitting = energy, name
    return fitting


def _peak_energy(heard: Heard, slot: int) -> float:
    half = 0.5 / heard.resource.comb
    return float(heard.profiles(slot, heard.delays(-half, half, 2 * _STEPS), _STEPS).max())


def better_band(
    sounding: SrsSounding, resource: Resource, grids: Sequence[tuple[int, np.ndarray]]
) -> str | None:
    """A band or a comb that fits `grids` (slot of the frame, grid) better than the resource found there."""
    symbols = slice(resource.first_symbol, resource.first_symbol + resource.symbols)
    grids = [(slot, _narrowed(grid, symbols)) for slot, grid in grids]
    power = np.sum([np.abs(grid[:, symbols]) ** 2 for _, grid in grids], axis=(0, 1, 2), dtype=float)
    own, others = resource.subcarriers(0), {(each.band, each.comb) for each in sounding.config.resources}
    best, fitting, energy = 0.0, None, [_peak_energy(Heard(resource, grid), slot) for slot, grid in grids]
    for name, variant in [*_bands(resource, sounding.config.carrier.subcarriers), *_places(resource)]:
        tones = variant.subcarriers(0)
        shared = len(np.intersect1d(own, tones, assume_unique=True))
        if (variant.band, variant.comb) in others or shared < min(len(own), len(tones)) / 2:
            continue
        if np.array_equal(tones, own):
            continue
        least = _BETTER
        if len(tones) == len(own):
            # A moved band looks only late. It shows by the tones that it lacks at one end and has at the
            # other.
            lost, gained = (power[np.setdiff1d(*pair)].mean() for pair in ((own, tones), (tones, own)))
            least = _AS_GOOD if lost < _EMPTY * min(gained, power[own].mean()) else np.inf
        gain = np.inf if np.isfinite(least) else 0
        for (slot, grid), usual in zip(grids, energy, strict=True):
            gain = min(gain, _peak_energy(Heard(variant, grid), slot) / usual) if gain > least else 0
        if gain > max(least, best):
            best, fitting = gain, name
    return fitting


def arrivals(
    sounding: SrsSounding, resource: Resource, grids: Sequence[tuple[int, np.ndarray]]
) -> list[float]:
    """The first path's delay in taps, for each port that stands out in `grids`."""
    heard = [(slot, Heard(resource, grid)) for slot, grid in grids]
    delays = heard[0][1].delays(*reach(sounding), 2)
    profiles = np.sum([each.profiles(slot, delays) for slot, each in heard], axis=0)
    mean = sum(each.energy for _, each in heard) / resource.length
    return [
        delays[first_arrival(each, ARRIVAL_SHARE)] * sounding.period
        for each in profiles
        if each.max() > 4 * mean
    ]


def no_fit(grid: np.ndarray) -> str:
    """What to tell of a grid that fits no variant."""
    power = np.mean(np.abs(grid.astype(complex)) ** 2, axis=0)
    by_symbol = power.mean(axis=1)
    # The extremes of 14 means lie about 3.4 standard errors apart on noise.
    if by_symbol.max() <= (1 + 7 / np.sqrt(grid[:, 0].size)) * by_symbol.min():
        return "no symbol holds more power than the others, so the recording may hold only noise or data"
    blocks = power[by_symbol.argmax()].reshape(-1, PRB).mean(axis=1)
    used = np.flatnonzero(blocks >= (np.median(blocks[blocks >= by_symbol.min()]) + by_symbol.min()) / 2)
    symbol = int(by_symbol.argmax())
    return (
        f"symbol {symbol} (startPosition {SYMBOLS - 1 - symbol}) holds the most power, on resource blocks "
        f"{used[0]} to {used[-1]}, but no change of one setting matches it. Check sequenceId, "
        "transmissionComb and c-SRS, and that the subcarriers ascend"
    )
