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
        re, im = change * shrink * pivot[0, bursts + i], -change * shrink * pivot[1, bursts + i]
        # Whole vectors: the few entries past the diagonal are never read.
        for j in range(0, bursts + i + 1, LANES):
            x, y = _load(pivot, (0, j)), _load(pivot, (1, j))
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
    pivot = np.zeros((2, tables.shape[3]))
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
def fill(
    table: np.ndarray, matched: np.ndarray, gram: np.ndarray, rows: np.ndarray, overlaps: np.ndarray
) -> None:
    """The table for white noise alone, where `matched` (ray, burst) is Phi^H Y.

    `gram` (ray, ray) comes as u_i^H u_j for the responses, and its lower triangle leaves as that of Phi^H
    Phi. `overlaps[rows[i], rows[j]]` is x_i^H x_j for the waveforms.
    """
    size, bursts = matched.shape
    for i in range(size):
        for j in range(bursts):
            table[0, i, j], table[1, i, j] = matched[i, j].real, matched[i, j].imag
        own, re, im = overlaps[rows[i]], table[0, i, bursts:], table[1, i, bursts:]
        for j in range(i + 1):
            gram[i, j] *= own[np.uint64(rows[j])]
            re[j], im[j] = gram[i, j].real, gram[i, j].imag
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
            offset = np.log(left)
            for b in range(bursts):
                re, im = table[0, i, b], table[1, i, b]
                means[i, b] = complex(power[i] * re, power[i] * im)
                evidence[rays[i], b] += judges[i] * ((re**2 + im**2) * power[i] / left + offset)
    return means


@kernel
def posterior_spread(
    table: np.ndarray, bursts: int, power: np.ndarray, rows: np.ndarray, overlaps: np.ndarray, out: np.ndarray
) -> None:
    """out = the lower triangular S that makes U (S + S^H) U^H the rays' posterior covariance in a burst.

    U has the responses as columns. The amplitudes' posterior covariance is P - P M P, for P = diag(power).
    """
    out[:] = 0
    for i in range(len(power)):
        if power[i] > 0:
            own, re, im = overlaps[rows[i]], table[0, i, bursts:], table[1, i, bursts:]
            for j in range(i):
                scale = -power[i] * power[j]
                out[i, j] = complex(scale * re[j], scale * im[j]) * own[np.uint64(rows[j])].conjugate()
            out[i, i] = (power[i] - power[i] ** 2 * re[i]) / 2 * own[rows[i]].real


@kernel
def add_beam_energies(
    means: np.ndarray,
    users: np.ndarray,
    gram: np.ndarray,
    rays: np.ndarray,
    energies: np.ndarray,
) -> None:
    """Add to `energies[rays]` what each ray's filter gets from its user's rays, as amplitudes and as powers.

    means: (ray, burst) the rays' amplitudes. gram: as `fill` leaves it.
    """
    size, bursts = means.shape
    total, own, peak = np.zeros(bursts, np.complex128), np.zeros(size), np.zeros(size)
    for i in range(size):
        peak[i] = gram[i, i].real
        for b in range(bursts):
            own[i] += means[i, b].real ** 2 + means[i, b].imag ** 2
    for i in range(size):
        if own[i] == 0:
            continue
        total[:] = 0
        for j in range(size):
            if users[i] != users[j] or own[j] == 0:
                continue
            inner = gram[i, j] if j <= i else gram[j, i].conjugate()
            strength = inner.real**2 + inner.imag**2
            if strength > LEAST_OVERLAP * peak[i] * peak[j]:
                energies[rays[i], 1] += strength * own[j]
                for b in range(bursts):
                    total[b] += inner * means[j, b]
        for b in range(bursts):
            energies[rays[i], 0] += total[b].real ** 2 + total[b].imag ** 2
