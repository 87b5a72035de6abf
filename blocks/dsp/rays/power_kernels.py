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
from scattermap.blocks.dsp.rays.sample_kernels import kernel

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
# Rays that share less of their power than this neither add up nor cancel. It is a sinc's second sidelobe.
LEAST_OVERLAP = 0.02


@kernel
def add_power(table: np.ndarray, size: int, bursts: int, slot: int, change: float, pivot: np.ndarray) -> None:
    """Update the first `size` rows of a table for `change` more power in ray `slot`. `pivot` is scratch."""
    for j in range(bursts + slot + 1):
        pivot[0, j], pivot[1, j] = table[0, slot, j], table[1, slot, j]
    for i in range(slot + 1, size):
        pivot[0, bursts + i], pivot[1, bursts + i] = table[0, i, bursts + slot], -table[1, i, bursts + slot]
    pivot[1, bursts + slot] = 0.0
    shrink = 1 / max(1 + change * pivot[0, bursts + slot], 1e-14)
    for i in range(size):
        pivot[2, i], pivot[3, i] = (
            change * shrink * pivot[0, bursts + i],
            -change * shrink * pivot[1, bursts + i],
        )
    # Whole vectors: the few entries past the diagonal are never read.
    for j in range(0, bursts + size, LANES):
        x, y = _load(pivot, (0, j)), _load(pivot, (1, j))
        for i in range(max(j - bursts, 0), size):
            re, im = simd.item(pivot, (2, i)), simd.item(pivot, (3, i))
            simd.store(table, (0, i, j), _load(table, (0, i, j)) - x * re + y * im)
            simd.store(table, (1, i, j), _load(table, (1, i, j)) - y * re - x * im)
    # Scaling the ray's own row and column, in place of subtracting, keeps their precision at high SNR.
    for j in range(bursts + slot + 1):
        table[0, slot, j], table[1, slot, j] = shrink * pivot[0, j], shrink * pivot[1, j]
    for i in range(slot + 1, size):
        table[0, i, bursts + slot] = shrink * pivot[0, bursts + i]
        table[1, i, bursts + slot] = -shrink * pivot[1, bursts + i]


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
    pivot = np.zeros((4, tables.shape[3]))
    gain, energy = np.zeros(views), np.zeros(views)
    gained = 0.0
    for view in range(views):
        for ray in range(len(power)):
            if slots[ray, view] >= 0 and power[ray] > 0:
                add_power(tables[view], sizes[view], bursts, slots[ray, view], power[ray], pivot)
    for ray in order:
        old, count = power[ray], 0
        for view in range(views):
            slot = slots[ray, view]
            if slot >= 0 and judges[ray, view]:
                seen, total = max(tables[view, 0, slot, bursts + slot], 0.0), 0.0
                for j in range(bursts):
                    total += tables[view, 0, slot, j] ** 2 + tables[view, 1, slot, j] ** 2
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
                    add_power(tables[view], sizes[view], bursts, slots[ray, view], new - old, pivot)
            power[ray] = new
            gained += step
    return gained


@kernel
def _in_parts(values: np.ndarray) -> np.ndarray:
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
    across, gram = _in_parts(seen.T), np.empty((2, size + LANES))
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
def posterior_means(
    table: np.ndarray, power: np.ndarray, rays: np.ndarray, judges: np.ndarray, evidence: np.ndarray
) -> np.ndarray:
    """(ray, burst) the amplitudes. Where the view `judges`, it adds to the `evidence` of its `rays`."""
    bursts = evidence.shape[1]
    means = np.zeros((len(power), bursts), np.complex128)
    for i in range(len(power)):
        if power[i] > 0:
            # The posterior variance over the prior one.
            left = max(1 - power[i] * table[0, i, bursts + i], 1e-14)
            prior, re, im = power[i], table[0, i], table[1, i]
            for b in range(bursts):
                means[i, b] = complex(prior * re[b], prior * im[b])
            if judges[i]:
                own, slope, offset = evidence[rays[i]], prior / left, np.log(left)
                for b in range(bursts):
                    own[b] += (re[b] ** 2 + im[b] ** 2) * slope + offset
    return means


@kernel
def posterior_spread(
    table: np.ndarray,
    bursts: int,
    power: np.ndarray,
    seen: np.ndarray,
    rows: np.ndarray,
    overlaps: np.ndarray,
) -> np.ndarray:
    """(d, d) the S that makes S + S^H the covariance of the rays' posterior error, summed over a burst.

    The amplitudes' posterior covariance is P - P M P, for P = diag(power). S takes its lower triangle.
    """
    size, parts = seen.shape[1], _in_parts(seen)
    spread = np.zeros((size, 2, parts.shape[2]))
    for i in range(len(power)):
        if power[i] == 0:
            continue
        own, re, im = overlaps[rows[i]], table[0, i, bursts:], table[1, i, bursts:]
        itself = (1 - power[i] * re[i]) / 2 * own[rows[i]].real
        for n in range(0, size, LANES):
            real, imag = _load(parts, (i, 0, n)) * itself, _load(parts, (i, 1, n)) * -itself
            for j in range(i):
                w = complex(-power[j] * re[j], -power[j] * im[j]) * own[np.uint64(rows[j])].conjugate()
                x, y = _load(parts, (j, 0, n)), _load(parts, (j, 1, n))
                real, imag = real + (x * w.real + y * w.imag), imag + (x * w.imag - y * w.real)
            for m in range(size):
                u, v = power[i] * parts[i, 0, m], power[i] * parts[i, 1, m]
                simd.store(spread, (m, 0, n), _load(spread, (m, 0, n)) + real * u - imag * v)
                simd.store(spread, (m, 1, n), _load(spread, (m, 1, n)) + imag * u + real * v)
    out = np.empty((size, size), np.complex128)
    for m in range(size):
        for n in range(size):
            out[m, n] = complex(spread[m, 0, n], spread[m, 1, n])
    return out


@kernel
def add_beam_energies(
    means: np.ndarray,
    users: np.ndarray,
    seen: np.ndarray,
    rows: np.ndarray,
    overlaps: np.ndarray,
    rays: np.ndarray,
    energies: np.ndarray,
) -> None:
    """Add to `energies[rays]` what each ray's filter gets from its user's rays, as amplitudes and as powers.

    means: (ray, burst) the rays' amplitudes. The next three are as in `fill`.
    """
    size, amplitudes, parts = len(means), _in_parts(means), _in_parts(seen)
    total, own, peak = np.zeros_like(amplitudes), np.zeros(size), np.zeros(size)
    for i in range(size):
        own[i] = _inner(amplitudes, i, i).real
        peak[i] = _inner(parts, i, i).real * overlaps[rows[i], rows[i]].real
        for j in range(i + 1 if own[i] > 0 else 0):
            if users[i] != users[j] or own[j] == 0:
                continue
            inner = _inner(parts, i, j) * overlaps[rows[i], rows[j]]
            strength = inner.real**2 + inner.imag**2
            if strength <= LEAST_OVERLAP * peak[i] * peak[j]:
                continue
            for side in range(1 if i == j else 2):
                to, of, turn = (j, i, -inner.imag) if side else (i, j, inner.imag)
                energies[rays[to], 1] += strength * own[of]
                for b in range(0, total.shape[2], LANES):
                    x, y = _load(amplitudes, (of, 0, b)), _load(amplitudes, (of, 1, b))
                    simd.store(total, (to, 0, b), _load(total, (to, 0, b)) + x * inner.real - y * turn)
                    simd.store(total, (to, 1, b), _load(total, (to, 1, b)) + y * inner.real + x * turn)
    for i in range(size):
        energies[rays[i], 0] += _inner(total, i, i).real


@kernel
def _inner(parts: np.ndarray, i: int, j: int) -> complex:
    """u_i^H u_j for two rows of `_in_parts`."""
    real = imag = simd.zeros_like(_load(parts, (i, 0, 0)))
    for n in range(0, parts.shape[2], LANES):
        u, v = _load(parts, (i, 0, n)), _load(parts, (i, 1, n))
        x, y = _load(parts, (j, 0, n)), _load(parts, (j, 1, n))
        real, imag = real + u * x + v * y, imag + u * y - v * x
    return complex(simd.total(real), simd.total(imag))
