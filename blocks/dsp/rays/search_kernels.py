"""The numba kernels that look for new rays, by the criterion in `search`.

`cells` are (ray, 3) as `Rays.cells`, and distances are in beamwidths.
"""

import numpy as np

from scattermap.blocks.dsp.numerics.compiled import kernel
from scattermap.blocks.dsp.numerics.simd import item
from scattermap.blocks.dsp.rays.directions import Neighbourhoods, squared_distance
from scattermap.blocks.dsp.rays.grid import STEPS_PER_TAP

# A cluster's reach around a ray: the first sidelobe in angle, and the first two in delay.
CLUSTER_BEAMWIDTHS = 1.5
CLUSTER_STEPS = 2 * STEPS_PER_TAP
# The power that a sinc pulse shows 0, 1 and 2 steps of delay away.
PULSE_LOBE = tuple(np.sinc(np.arange(3) / STEPS_PER_TAP) ** 2)
# Rays that are closer leave no room for one between them, and ones further apart do not stand in for it.
NARROWEST_GAP, WIDEST_GAP = 0.7, 3.0
# Two cells whose statistics agree to float32's rounding are both peaks.
TIE = 1.0001


@kernel
def _apart(places: np.ndarray, period: float, one: int, other: int) -> float:
    return np.sqrt(
        squared_distance(places, one, places[other, 0], places[other, 1], places[other, 2], period)
    )


@kernel
def in_cluster(
    user: int, delay: int, direction: int, sure: np.ndarray, places: np.ndarray, period: float
) -> int:
    """How many of the `sure` cells have this cell within a cluster's reach."""
    count = 0
    for ray in range(len(sure)):
        if sure[ray, 0] == user and abs(sure[ray, 1] - delay) <= CLUSTER_STEPS:
            count += _apart(places, period, direction, sure[ray, 2]) <= TIE * CLUSTER_BEAMWIDTHS
    return count


@kernel
def cluster_counts(cells: np.ndarray, sure: np.ndarray, places: np.ndarray, period: float) -> np.ndarray:
    """(ray,) `in_cluster` for each of `cells`."""
    counts = np.zeros(len(cells), np.int64)
    for ray in range(len(cells)):
        counts[ray] = in_cluster(cells[ray, 0], cells[ray, 1], cells[ray, 2], sure, places, period)
    return counts


@kernel
def _is_peak(
    ratio: np.ndarray, columns: np.ndarray, absorbed: np.ndarray, adjacent: Neighbourhoods, g: int, half: int
) -> bool:
    """Only the root of what was absorbed is made up for: all of it would favour a known ray's own cell."""
    own = TIE * ratio[g, columns[half]] ** 2
    for entry in range(adjacent.starts[g], adjacent.starts[g + 1]):
        h = adjacent.members[entry]
        for other in range(max(half - 1, 0), min(half + 2, len(columns))):
            if ratio[h, columns[other]] ** 2 * (1 - absorbed[g, half]) > own * (1 - absorbed[h, other]):
                return False
    return True


@kernel
def _passes(ratio: np.ndarray, row: int, first: int, last: int, level: float) -> bool:
    """Whether any of a row's columns from `first` to `last` passes the `level`."""
    count = np.int32(0)
    for column in range(first, last + 1):
        count += np.int32(item(ratio, (row, column)) > level)
    return bool(count > 0)


@kernel
def peaks(
    users: np.ndarray,
    ratio: np.ndarray,
    columns: np.ndarray,
    looks: np.ndarray,
    penalties: np.ndarray,
    least_gains: np.ndarray,
    known: np.ndarray,
    absorption: np.ndarray,
    sure: np.ndarray,
    polarizations: int,
    places: np.ndarray,
    period: float,
    adjacent: Neighbourhoods,
    cluster: Neighbourhoods,
    lobe: np.ndarray,
) -> np.ndarray:
    """(peak, 4) the cell of each local maximum of the scan, and the likely gain from a new ray there.

    A `known` ray takes the share `absorption` of the background from its own cell, and less along its main
    `lobe`, which has a value for each entry of `cluster`. penalties: (direction, 2) alone and in a cluster.
    Only the `users`' peaks whose gain passes `least_gains` (user,) are listed.
    """
    directions, halves = len(ratio), columns.shape[1]
    absorbed, taken = np.zeros((directions, halves), np.float32), np.zeros((directions, halves), np.uint8)
    is_touched = np.zeros(directions, np.bool_)
    found, count = np.empty((256, 4)), 0
    for user in users:
        for row in np.flatnonzero(is_touched):
            absorbed[row], taken[row], is_touched[row] = 0, 0, False
        for ray in range(len(known)):
            if known[ray, 0] == user:
                delay, centre = known[ray, 1], known[ray, 2]
                for half in range(max((delay - 1) // 2, 0), min(delay // 2 + 2, halves)):
                    height = absorption[ray] * PULSE_LOBE[abs(2 * half - delay)]
                    for entry in range(cluster.starts[centre], cluster.starts[centre + 1]):
                        g = cluster.members[entry]
                        absorbed[g, half] = max(absorbed[g, half], height * lobe[entry])
                        is_touched[g] = True
                taken[centre, delay // 2] += delay % 2 == 0
        for ray in range(len(known)):
            # A known ray's own cell must not outshine its neighbours.
            if known[ray, 0] == user and taken[known[ray, 2], known[ray, 1] // 2] >= polarizations:
                absorbed[known[ray, 2], known[ray, 1] // 2] = 0
        own = columns[user]
        for g in range(directions):
            # n (z - 1 - ln z) < n (z - 1)^2 / 2 spares most cells the logarithm.
            least = np.float32(1 + np.sqrt(2 * (penalties[g, 1] + least_gains[user]) / looks[g]))
            if not is_touched[g] and not (
                _passes(ratio, g, own[1], own[-2], least) or _passes(ratio, g, own[0], own[-1], least)
            ):
                continue
            for half in range(halves):
                value, left = ratio[g, np.uint64(own[half])], np.float32(1) - absorbed[g, half]
                if value <= least * left or taken[g, half] >= polarizations:
                    continue
                gain = looks[g] * (value / left - 1 - np.log(value / left))
                if gain <= penalties[g, 1] + least_gains[user] or not _is_peak(
                    ratio, own, absorbed, adjacent, g, half
                ):
                    continue
                gain -= penalties[g, min(in_cluster(user, 2 * half, g, sure, places, period), 1)]
                if gain > least_gains[user]:
                    if count == len(found):
                        found = np.concatenate((found, found))
                    found[count, 0], found[count, 1], found[count, 2] = user, 2 * half, g
                    found[count, 3] = gain
                    count += 1
    return found[:count]


@kernel
def _nearest_at(cells: np.ndarray, ray: int, shift: int, places: np.ndarray, period: float) -> float:
    """The distance to the nearest ray of the same user that comes `shift` steps of delay later."""
    nearest = 1e9
    for other in range(len(cells)):
        if cells[other, 1] == cells[ray, 1] + shift and cells[other, 0] == cells[ray, 0]:
            nearest = min(nearest, _apart(places, period, cells[ray, 2], cells[other, 2]))
    return nearest


@kernel
def between_delays(
    cells: np.ndarray, snr: np.ndarray, least_snr: float, places: np.ndarray, period: float
) -> np.ndarray:
    """(candidate, 4) the free delays between a strong ray and a neighbour of its user, with its SNR.

    Two rays stand in for one between them, so the scan sees little there, but only to -20 dB or worse. What
    they leave is the same in every burst, and would be taken for other users' pilots.
    """
    found, count = np.empty((4 * len(cells), 4)), 0
    for ray in range(len(cells)):
        if cells[ray, 1] % 2 or snr[ray] <= least_snr:
            continue
        for side in (-1, 1):
            quarter = _nearest_at(cells, ray, side, places, period)
            half = _nearest_at(cells, ray, 2 * side, places, period)
            whole = _nearest_at(cells, ray, 4 * side, places, period)
            # A neighbour is one in the main lobe, and a place is taken by a ray within a quarter of it.
            for shift, free, wanted in (
                (1, quarter, half * TIE < 1 or quarter < 2 * TIE),
                (2, half, whole * TIE < 1),
            ):
                if wanted and free > TIE / 4:
                    found[count, 0], found[count, 1] = cells[ray, 0], cells[ray, 1] + shift * side
                    found[count, 2], found[count, 3] = cells[ray, 2], snr[ray]
                    count += 1
    return found[:count]


@kernel
def between_directions(
    cells: np.ndarray,
    snr: np.ndarray,
    least_snr: float,
    places: np.ndarray,
    period: float,
    cluster: Neighbourhoods,
) -> np.ndarray:
    """(candidate, 4) the directions halfway between strong rays of one user and delay, and a score for each.

    The rays around a gap can take up its power, at the cost of false rays further out. The scan then sees
    little there, and a drifting cluster would grow a trail. What two rays miss of one between them grows as
    the fourth power of their distance. The `cells` come sorted by user and delay.
    """
    found, count, start = np.empty((4 * len(cells), 4)), 0, 0
    while start < len(cells):
        stop = start + 1
        while stop < len(cells) and cells[stop, 0] == cells[start, 0] and cells[stop, 1] == cells[start, 1]:
            stop += 1
        for one in range(start, stop):
            for other in range(one + 1, stop):
                a, b, strongest = cells[one, 2], cells[other, 2], max(snr[one], snr[other])
                width = _apart(places, period, a, b)
                if (
                    strongest <= least_snr
                    or not NARROWEST_GAP <= width <= TIE * WIDEST_GAP
                    or count == len(found)
                ):
                    continue
                along = places[b, 0] - places[a, 0]
                x = places[a, 0] + (along - (period * np.rint(along / period) if period else 0)) / 2
                y, z = (places[a, 1] + places[b, 1]) / 2, (places[a, 2] + places[b, 2]) / 2
                is_gap = True
                for third in range(start, stop):
                    is_gap &= TIE * squared_distance(places, cells[third, 2], x, y, z, period) >= width**2 / 4
                if is_gap:
                    middle, nearest = a, 1e9
                    for g in cluster.members[cluster.starts[a] : cluster.starts[a + 1]]:
                        square = squared_distance(places, g, x, y, z, period)
                        if TIE * square < nearest:
                            middle, nearest = g, square
                    found[count, 0], found[count, 1], found[count, 2] = cells[one, 0], cells[one, 1], middle
                    found[count, 3] = strongest * width**4
                    count += 1
        start = stop
    return found[:count]
