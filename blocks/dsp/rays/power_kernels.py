"""The numba kernels that fit the rays' powers.

A view's `table` (2, ray, burst + ray) holds, as real and imaginary parts, [Q | M] with
Q = Phi^H Sigma^-1 Y and the lower triangle of M = Phi^H Sigma^-1 Phi. Phi has a column for each ray that the
view models, and Sigma is a burst's covariance. A change of one ray's power is a rank-one change of the table.

With s = M_rr and q = Q_r taken without ray r, its power p adds sum |q|^2 p / (1 + p s) - B ln(1 + p s) to the
log-likelihood of B bursts. This is the fast sparse Bayesian learning of Tipping and Faul (AISTATS 2003),
summed over the bursts and the views.
"""

import numpy as np

from scattermap.blocks.dsp.numerics import simd
from scattermap.blocks.dsp.numerics.compiled import kernel
from scattermap.blocks.dsp.rays.sample_kernels import correlate

# The float64 values in the widest registers.
LANES = 8
_load = simd.loader(LANES)

# A change of power that gains less log-likelihood than this is not worth its update: a thirtieth of the
# least penalty.
LEAST_GAIN = 0.1
# Taking power away magnifies rounding errors, by at most this much in a step: its square is 1e5,
# which leaves float64 eleven digits.
STEEPEST_FALL = 300.0
# Each ray has this much of its response to itself, or rounding errors could pass for new rays.
# It is about ten times float32's resolution.
NUGGET = 1e-6
# A pass over a table is bound by the cache, not by its arithmetic, until it makes about this many changes.
DEFERRED = 4


@kernel
def _catch_up(
    row: np.ndarray, column: int, stop: int, pivots: np.ndarray, weights: np.ndarray, waiting: int
) -> None:
    """Make the `waiting` changes in a copy (part, column) of the row whose diagonal is at `column`."""
    for k in range(waiting):
        re, im = weights[k] * pivots[k, 0, column], -weights[k] * pivots[k, 1, column]
        for j in range(0, stop, LANES):
            x, y = _load(pivots, (k, 0, j)), _load(pivots, (k, 1, j))
            simd.store(row, (0, j), _load(row, (0, j)) - x * re + y * im)
            simd.store(row, (1, j), _load(row, (1, j)) - y * re - x * im)


@kernel
def _flush(table: np.ndarray, size: int, bursts: int, pivots: np.ndarray, weights: np.ndarray) -> None:
    """Make all DEFERRED changes in the first `size` rows, and set their `weights` to zero."""
    scaled = np.empty((size, DEFERRED, 2))
    for i in range(size):
        for k in range(DEFERRED):
            scaled[i, k, 0] = weights[k] * simd.item(pivots, (k, 0, bursts + i))
            scaled[i, k, 1] = -weights[k] * simd.item(pivots, (k, 1, bursts + i))
    # Whole vectors: the few entries past the diagonal are never read.
    for j in range(0, bursts + size, LANES):
        x = (
            _load(pivots, (0, 0, j)),
            _load(pivots, (1, 0, j)),
            _load(pivots, (2, 0, j)),
            _load(pivots, (3, 0, j)),
        )
        y = (
            _load(pivots, (0, 1, j)),
            _load(pivots, (1, 1, j)),
            _load(pivots, (2, 1, j)),
            _load(pivots, (3, 1, j)),
        )
        for i in range(max(j - bursts, 0), size):
            real, imag = _load(table, (0, i, j)), _load(table, (1, i, j))
            for k in range(DEFERRED):
                re, im = simd.item(scaled, (i, k, 0)), simd.item(scaled, (i, k, 1))
                real, imag = real - x[k] * re + y[k] * im, imag - y[k] * re - x[k] * im
            simd.store(table, (0, i, j), real)
            simd.store(table, (1, i, j), imag)
    weights[:] = 0


@kernel
def add_power(
    table: np.ndarray,
    size: int,
    bursts: int,
    slot: int,
    change: float,
    pivots: np.ndarray,
    weights: np.ndarray,
    waiting: int,
) -> int:
    """Update the first `size` rows of a table for `change` more power in ray `slot`.

    The true table is the stored one less weight p^H p, for the `waiting` first of `pivots` (change, part,
    column) and `weights`. This change joins them, and their new number is returned.
    """
    pivot, column = pivots[waiting], bursts + slot
    for j in range(0, column + 1, LANES):
        simd.store(pivot, (0, j), _load(table, (0, slot, j)))
        simd.store(pivot, (1, j), _load(table, (1, slot, j)))
    for i in range(slot + 1, size):
        pivot[0, np.uint64(bursts + i)] = simd.item(table, (0, i, column))
        pivot[1, np.uint64(bursts + i)] = -simd.item(table, (1, i, column))
    _catch_up(pivot, column, bursts + size, pivots, weights, waiting)
    pivot[1, column] = 0.0
    shrink = 1 / max(1 + change * pivot[0, column], 1e-14)
    # Scaling the ray's own row and column, in place of subtracting, keeps their precision at high SNR.
    for j in range(0, column + 1, LANES):
        simd.store(table, (0, slot, j), _load(pivot, (0, j)) * shrink)
        simd.store(table, (1, slot, j), _load(pivot, (1, j)) * shrink)
    for i in range(slot + 1, size):
        table[0, np.uint64(i), np.uint64(column)] = shrink * simd.item(pivot, (0, bursts + i))
        table[1, np.uint64(i), np.uint64(column)] = -shrink * simd.item(pivot, (1, bursts + i))
    for k in range(waiting + 1):
        pivots[k, 0, column] = pivots[k, 1, column] = 0.0
    weights[waiting] = change * shrink
    if waiting + 1 < DEFERRED:
        return waiting + 1
    _flush(table, size, bursts, pivots, weights)
    return 0


@kernel
def likelihood(power: float, gain: np.ndarray, energy: np.ndarray, count: int, bursts: int) -> float:
    """What a ray of `power` adds to the log-likelihood, from s and sum |q|^2 in each of `count` views."""
    total = 0.0
    for i in range(count):
        total += power * energy[i] / (1 + power * gain[i]) - bursts * np.log1p(power * gain[i])
    return total


@kernel
def best_power(power: float, gain: np.ndarray, energy: np.ndarray, count: int, bursts: int) -> float:
    """The power that maximizes `likelihood`, by Fisher scoring from `power`."""
    for _ in range(4):
        excess = weight = 0.0
        for i in range(count):
            damping = 1 / (1 + power * gain[i]) ** 2
            excess += damping * (energy[i] / bursts - gain[i])
            weight += damping * gain[i] ** 2
        power = excess / weight if excess > 0 and weight > 0 else 0.0
    return power


@kernel
def ascend(
    tables: np.ndarray,
    slots: np.ndarray,
    judges: np.ndarray,
    sizes: np.ndarray,
    bursts: int,
    power: np.ndarray,
    penalty: np.ndarray,
    ceiling: np.ndarray,
    order: np.ndarray,
) -> float:
    """Coordinate ascent on the log-likelihood less each ray's `penalty`; returns the gain.

    `tables` come for Sigma without any ray, and leave for the new `power`. slots: (ray, view) the ray's row
    in each view's table, or -1. judges: (ray, view) the views whose likelihood counts for the ray's power.
    The rays are visited in `order`, and none passes its `ceiling`.
    """
    views = len(sizes)
    pivots, weights = np.zeros((views, DEFERRED, 2, tables.shape[3])), np.zeros((views, DEFERRED))
    waiting, row = np.zeros(views, np.int64), np.empty((2, tables.shape[3]))
    gain, energy = np.zeros(views), np.zeros(views)
    gained = 0.0
    for view in range(views):
        for ray in range(len(power)):
            if slots[ray, view] >= 0 and power[ray] > 0:
                waiting[view] = add_power(
                    tables[view],
                    sizes[view],
                    bursts,
                    slots[ray, view],
                    power[ray],
                    pivots[view],
                    weights[view],
                    waiting[view],
                )
    for ray in order:
        old, count = power[ray], 0
        for view in range(views):
            slot = slots[ray, view]
            if slot >= 0 and judges[ray, view]:
                column, total = bursts + slot, 0.0
                seen = tables[view, 0, slot, column]
                for k in range(waiting[view]):
                    seen -= weights[view, k] * (
                        pivots[view, k, 0, column] ** 2 + pivots[view, k, 1, column] ** 2
                    )
                for j in range(0, bursts, LANES):
                    simd.store(row, (0, j), _load(tables, (view, 0, slot, j)))
                    simd.store(row, (1, j), _load(tables, (view, 1, slot, j)))
                _catch_up(row, column, bursts, pivots[view], weights[view], waiting[view])
                for j in range(bursts):
                    total += row[0, j] ** 2 + row[1, j] ** 2
                seen = max(seen, 0.0)
                without = 1 / max(1 - old * seen, 1e-14)
                gain[count], energy[count] = seen * without, total * without**2
                count += 1
        new = min(best_power(old, gain, energy, count, bursts), ceiling[ray])
        worth = likelihood(new, gain, energy, count, bursts) - penalty[ray]
        if worth <= 0:
            new = worth = 0.0
        step = worth - (likelihood(old, gain, energy, count, bursts) - penalty[ray] if old > 0 else 0.0)
        if step > LEAST_GAIN or (new == 0 and old > 0):
            for i in range(count):
                new = max(new, old / STEEPEST_FALL - 1 / max(gain[i], 1e-300))
            for view in range(views):
                if slots[ray, view] >= 0:
                    waiting[view] = add_power(
                        tables[view],
                        sizes[view],
                        bursts,
                        slots[ray, view],
                        new - old,
                        pivots[view],
                        weights[view],
                        waiting[view],
                    )
            power[ray] = new
            gained += step
    for view in range(views):
        if waiting[view]:
            _flush(tables[view], sizes[view], bursts, pivots[view], weights[view])
    return gained


@kernel
def in_parts(values: np.ndarray) -> np.ndarray:
    """Complex (row, column) as (row, part, column), with zeros up to whole vectors."""
    rows, columns = values.shape
    parts = np.zeros((rows, 2, columns + -columns % LANES))
    for i in range(rows):
        for j in range(columns):
            parts[i, 0, j], parts[i, 1, j] = values[i, j].real, values[i, j].imag
    return parts


@kernel
def fill(
    table: np.ndarray, matched: np.ndarray, seen: np.ndarray, rows: np.ndarray, overlaps: np.ndarray
) -> None:
    """The table for white noise alone, where `matched` (ray, burst) is Phi^H Y.

    seen: (ray, d) the responses. `overlaps[rows[i], rows[j]]` is x_i^H x_j for the waveforms.
    """
    size, bursts = matched.shape
    across, gram = in_parts(seen.T), np.empty((2, size + LANES))
    for i in range(size):
        for j in range(bursts):
            table[0, i, j], table[1, i, j] = matched[i, j].real, matched[i, j].imag
        for j in range(0, i + 1, LANES):
            real = imag = simd.zeros_like(_load(gram, (0, 0)))
            for n in range(len(across)):
                x, y, u = _load(across, (n, 0, j)), _load(across, (n, 1, j)), seen[i, n]
                real, imag = real + (x * u.real + y * u.imag), imag + (y * u.real - x * u.imag)
            simd.store(gram, (0, j), real)
            simd.store(gram, (1, j), imag)
        own, re, im = overlaps[rows[i]], table[0, i, bursts:], table[1, i, bursts:]
        for j in range(i + 1):
            entry = complex(gram[0, j], gram[1, j]) * own[np.uint64(rows[j])]
            re[j], im[j] = entry.real, entry.imag
        table[0, i, bursts + i] *= 1 + NUGGET
        for j in range(bursts + i + 1, min(bursts + i + LANES, table.shape[2])):
            table[0, i, j] = table[1, i, j] = 0


@kernel
def fill_views(
    tables: np.ndarray,
    bursts: np.ndarray,
    starts: np.ndarray,
    seen: np.ndarray,
    rows: np.ndarray,
    waveforms: np.ndarray,
    overlaps: np.ndarray,
) -> None:
    """`fill` each view's table. Its rays are those from `starts[view]` on, in `seen` and `rows`."""
    for view in range(len(tables)):
        own = slice(starts[view], starts[view + 1])
        matched = correlate(bursts[view], seen[own], waveforms, rows[own])
        fill(tables[view], matched, seen[own], rows[own], overlaps)
