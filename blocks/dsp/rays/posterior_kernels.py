"""The numba kernels that read the rays' posterior from the tables of `power_kernels`."""

import numpy as np

from scattermap.blocks.dsp.numerics import simd
from scattermap.blocks.dsp.numerics.compiled import kernel
from scattermap.blocks.dsp.rays.power_kernels import LANES, in_parts
from scattermap.blocks.dsp.rays.sample_kernels import subtract

_load = simd.loader(LANES)

# Rays that share less of their power than this neither add up nor cancel. It is a sinc's second sidelobe.
LEAST_OVERLAP = 0.02


@kernel
def explain(
    tables: np.ndarray,
    bursts: np.ndarray,
    starts: np.ndarray,
    seen: np.ndarray,
    rows: np.ndarray,
    waveforms: np.ndarray,
    overlaps: np.ndarray,
    rays: np.ndarray,
    judges: np.ndarray,
    power: np.ndarray,
    users: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take the rays' posterior means from the `bursts`. Returns their evidence, energies and absorption.

    The first arguments are those of `fill_views`. `rays` and `judges` go with `rows`, and the rest by ray.
    """
    views, count, size = bursts.shape[:3]
    evidence, energies = np.zeros((len(power), count)), np.zeros((len(power), 2))
    absorbed = np.zeros((views, size, size), np.complex128)
    for view in range(views):
        own = slice(starts[view], starts[view + 1])
        prior = power[rays[own]]
        means = posterior_means(tables[view], prior, rays[own], judges[own], evidence)
        add_beam_energies(means, users[rays[own]], seen[own], rows[own], overlaps, rays[own], energies)
        subtract(bursts[view], means, seen[own], waveforms, rows[own])
        posterior_spread(tables[view], count, prior, seen[own], rows[own], overlaps, absorbed[view])
    return evidence, energies, absorbed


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
    out: np.ndarray,
) -> None:
    """Add to `out` (d, d) the covariance of the rays' posterior error, summed over a burst.

    The amplitudes' posterior covariance is P - P M P, for P = diag(power). Its lower triangle gives half.
    """
    size, parts = seen.shape[1], in_parts(seen)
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
    for m in range(size):
        for n in range(size):
            out[m, n] += complex(spread[m, 0, n] + spread[n, 0, m], spread[m, 1, n] - spread[n, 1, m])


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
    size, amplitudes, parts = len(means), in_parts(means), in_parts(seen)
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
    """u_i^H u_j for two rows of `in_parts`."""
    real = imag = simd.zeros_like(_load(parts, (i, 0, 0)))
    for n in range(0, parts.shape[2], LANES):
        u, v = _load(parts, (i, 0, n)), _load(parts, (i, 1, n))
        x, y = _load(parts, (j, 0, n)), _load(parts, (j, 1, n))
        real, imag = real + u * x + v * y, imag + u * y - v * x
    return complex(simd.total(real), simd.total(imag))
