"""The numba kernel of the AMF and MF scans. docs/conventions.md derives its form.

For one burst Y (chain, time) with Y Y^H = C C^H, a pilot x of energy E gives z = C^-1 Y x. At each angle

    alpha = g^H z / (E - z^H P z)

where P projects on C^H times the blocking beams, and g is what P leaves of C^H times the main beam.
Both sums are real linear forms, in z and in the entries of z z^H, which all angles of a sub-sector share.
So every cell costs D^2 + 4 D multiply-adds in `_two_rows`.
"""

from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from scattermap.blocks.dsp.numerics.simd import loader, maximum, store, zeros_like

CELL_LANES = 32
ANGLE_LANES = 8
# Diagonal loading, relative to a chain's energy: it keeps noiseless and short bursts finite.
LOADING = 1e-12
# A pilot that the burst explains to within this share of its energy cancels in float32.
CANCELLING = 4e-3

_cells = loader(CELL_LANES)
_angles = loader(ANGLE_LANES)
_step = njit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc"}, _nrt=False, forceinline=True)


# These two stand in for `**` and a complex `*`, for the reason that `numerics.compiled` gives.
@_step
def _squared(re: float, im: float) -> float:
    return re * re + im * im


@_step
def _times(a: complex, b: complex) -> complex:
    return complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


@_step
def _two_rows(weights: np.ndarray, row: int, values: np.ndarray) -> tuple[Any, Any]:
    """Columns `row` and `row + 1` of weights (term, row), applied to values (term, lane)."""
    first = second = zeros_like(_cells(values, (0, 0)))
    for term in range(values.shape[0]):
        value = _cells(values, (term, 0))
        first += value * weights[term, row]
        second += value * weights[term, row + 1]
    return first, second


@_step
def _whiten(burst: np.ndarray, factor: np.ndarray, white: np.ndarray) -> bool:
    """Fill C and C^-1 Y, the latter as (re or im, chain, time). False for a silent burst."""
    chains, length = burst.shape
    energy = 0.0
    for d in range(chains):
        for t in range(length):
            white[0, d, t], white[1, d, t] = burst[d, t].real, burst[d, t].imag
            energy += _squared(white[0, d, t], white[1, d, t])
    if energy == 0:
        return False
    loading = LOADING * energy / chains
    for d in range(chains):
        for e in range(d + 1):
            re, im = 0.0, 0.0
            for t in range(length):
                re += white[0, d, t] * white[0, e, t] + white[1, d, t] * white[1, e, t]
                im += white[1, d, t] * white[0, e, t] - white[0, d, t] * white[1, e, t]
            entry = complex(re, im)
            for f in range(e):
                entry -= _times(factor[d, f], factor[e, f].conjugate())
            if e < d:
                factor[d, e] = complex(entry.real / factor[e, e].real, entry.imag / factor[e, e].real)
            else:
                factor[d, d] = np.sqrt(max(entry.real, 0.0) + loading)
    for d in range(chains):
        for e in range(d):
            re, im = factor[d, e].real, factor[d, e].imag
            for t in range(length):
                white[0, d, t] -= re * white[0, e, t] - im * white[1, e, t]
                white[1, d, t] -= re * white[1, e, t] + im * white[0, e, t]
        scale = 1 / factor[d, d].real
        for t in range(length):
            white[0, d, t] *= scale
            white[1, d, t] *= scale
    return True


@_step
def _orthogonalize(beams: np.ndarray, factor: np.ndarray, rows: np.ndarray, duals: np.ndarray) -> None:
    """Gram-Schmidt on C^H beams, for a vector of angles. All are (beam, chain, re or im, lane).

    `duals` are the rows over their squared norms, so that P is the sum of row dual^H.
    """
    count, chains = beams.shape[:2]
    zero = zeros_like(_angles(beams, (0, 0, 0, 0)))
    for r in range(count):
        for d in range(chains):
            re = im = zero
            for e in range(d, chains):
                x, y, c = _angles(beams, (r, e, 0, 0)), _angles(beams, (r, e, 1, 0)), factor[e, d]
                re, im = re + x * c.real + y * c.imag, im + y * c.real - x * c.imag
            store(rows, (r, d, 0, 0), re)
            store(rows, (r, d, 1, 0), im)
        for s in range(r):
            re = im = zero
            for d in range(chains):
                x, y = _angles(rows, (r, d, 0, 0)), _angles(rows, (r, d, 1, 0))
                u, v = _angles(duals, (s, d, 0, 0)), _angles(duals, (s, d, 1, 0))
                re, im = re + u * x + v * y, im + u * y - v * x
            for d in range(chains):
                u, v = _angles(rows, (s, d, 0, 0)), _angles(rows, (s, d, 1, 0))
                store(rows, (r, d, 0, 0), _angles(rows, (r, d, 0, 0)) - u * re + v * im)
                store(rows, (r, d, 1, 0), _angles(rows, (r, d, 1, 0)) - u * im - v * re)
        norm = zero
        for d in range(chains):
            x, y = _angles(rows, (r, d, 0, 0)), _angles(rows, (r, d, 1, 0))
            norm = norm + x * x + y * y
        inverse = 1.0 / maximum(norm, 1e-300)
        for d in range(chains):
            store(duals, (r, d, 0, 0), _angles(rows, (r, d, 0, 0)) * inverse)
            store(duals, (r, d, 1, 0), _angles(rows, (r, d, 1, 0)) * inverse)


@_step
def _forms(rows: np.ndarray, duals: np.ndarray, linear: np.ndarray, quadratic: np.ndarray) -> None:
    """The float32 weights of g^H z, as (term, re or im of each lane), and of z^H P z, as (term, lane)."""
    main, chains = rows.shape[0] - 1, rows.shape[1]
    for d in range(chains):
        for lane in range(ANGLE_LANES):
            x, y = rows[main, d, 0, lane], rows[main, d, 1, lane]
            linear[2 * d, 2 * lane], linear[2 * d, 2 * lane + 1] = x, -y
            linear[2 * d + 1, 2 * lane], linear[2 * d + 1, 2 * lane + 1] = y, x
    for d in range(chains if main else 0):
        for e in range(d + 1):
            re = im = zeros_like(_angles(rows, (0, 0, 0, 0)))
            for r in range(main):
                x, y = _angles(rows, (r, d, 0, 0)), _angles(rows, (r, d, 1, 0))
                u, v = _angles(duals, (r, e, 0, 0)), _angles(duals, (r, e, 1, 0))
                re, im = re + x * u + y * v, im + y * u - x * v
            store(quadratic, (e * chains + d, 0), im + im)
            store(quadratic, (d * chains + e, 0), re + re if e < d else re)


@_step
def _correlate(weights: np.ndarray, pilots: np.ndarray, z: np.ndarray, products: np.ndarray) -> Any:
    """Fill z (re or im of each chain, lane) and, unless it is empty, the entries of z z^H. Gives |z|^2."""
    chains = z.shape[0] // 2
    explained = zeros_like(_cells(z, (0, 0)))
    for d in range(chains):
        x, y = _two_rows(weights, 2 * d, pilots)
        store(z, (2 * d, 0), x)
        store(z, (2 * d + 1, 0), y)
        explained = explained + x * x + y * y
    for d in range(chains if len(products) else 0):
        x, y = _cells(z, (2 * d, 0)), _cells(z, (2 * d + 1, 0))
        for e in range(d):
            u, v = _cells(z, (2 * e, 0)), _cells(z, (2 * e + 1, 0))
            store(products, (d * chains + e, 0), x * u + y * v)
            store(products, (e * chains + d, 0), y * u - x * v)
        store(products, (d * chains + d, 0), x * x + y * y)
    return explained


@_step
def _add_cells(
    linear: np.ndarray,
    quadratic: np.ndarray,
    z: np.ndarray,
    products: np.ndarray,
    energy: Any,
    total: np.ndarray,
) -> None:
    """Add |alpha|^2 to total (angle, lane), two angles at a time."""
    for m in range(0, total.shape[0], 2):
        group, lane = m // ANGLE_LANES, m % ANGLE_LANES
        blocked = _two_rows(quadratic[group], lane, products)
        for i in range(2):
            re, im = _two_rows(linear[group], 2 * (lane + i), z)
            left = energy - (blocked[1] if i else blocked[0])
            store(total, (m + i, 0), _cells(total, (m + i, 0)) + (re * re + im * im) / (left * left))


@_step
def _add_exact_cell(
    white: np.ndarray,
    pilot: np.ndarray,
    rows: np.ndarray,
    duals: np.ndarray,
    z: np.ndarray,
    total: np.ndarray,
) -> None:
    """One pilot's |alpha|^2 in float64, added to total (angle,)."""
    energy = 0.0
    for t in range(len(pilot)):
        energy += _squared(pilot[t].real, pilot[t].imag)
    for d in range(len(z)):
        value = 0j
        for t in range(len(pilot)):
            value += _times(complex(white[0, d, t], white[1, d, t]), pilot[t])
        z[d] = value
    main = rows.shape[1] - 1
    for m in range(len(total)):
        group, lane = m // ANGLE_LANES, m % ANGLE_LANES
        left = energy
        for r in range(main + 1):
            along, dual = 0j, 0j
            for d in range(len(z)):
                along += _times(complex(rows[group, r, d, 0, lane], -rows[group, r, d, 1, lane]), z[d])
                dual += _times(complex(duals[group, r, d, 0, lane], -duals[group, r, d, 1, lane]), z[d])
            if r < main:
                left -= along.real * dual.real + along.imag * dual.imag
            else:
                left = max(left, 1e-14 * energy)
                total[m] += _squared(along.real, along.imag) / (left * left)


@_step
def _correlator(white: np.ndarray, weights: np.ndarray) -> None:
    """C^-1 Y as weights on a pilot's real parts and then, if it is complex, on its imaginary parts."""
    chains, length = white.shape[1:]
    for t in range(length):
        for d in range(chains):
            weights[t, 2 * d], weights[t, 2 * d + 1] = white[0, d, t], white[1, d, t]
    for t in range(len(weights) - length):
        for d in range(chains):
            weights[length + t, 2 * d], weights[length + t, 2 * d + 1] = -white[1, d, t], white[0, d, t]


@intrinsic
def _take_next(typing: Any, taken: Any) -> Any:
    """taken[0], which is raised by one in the same atomic step."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count = context.make_array(taken)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", count, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(taken), generate


@njit(cache=True, nogil=True, error_model="numpy")
def scan_subsectors(
    samples: np.ndarray,
    taken: np.ndarray,
    edges: np.ndarray,
    group_edges: np.ndarray,
    beams: np.ndarray,
    pilots: np.ndarray,
    split_pilots: np.ndarray,
    energies: np.ndarray,
    power: np.ndarray,
) -> None:
    """Scan sub-sectors until none is left. Threads share them through `taken`, and never wait for the GIL.

    Sub-sector p has the angles edges[p]:edges[p + 1], and the groups group_edges[p]:group_edges[p + 1].
    """
    for _ in range(len(samples)):
        p = _take_next(taken)
        if p >= len(samples):
            break
        own = beams[group_edges[p] : group_edges[p + 1]]
        _scan_subsector(samples[p], own, pilots, split_pilots, energies, edges[p], edges[p + 1], power)


@njit(error_model="numpy")
def _scan_subsector(
    bursts: np.ndarray,
    beams: np.ndarray,
    pilots: np.ndarray,
    split_pilots: np.ndarray,
    energies: np.ndarray,
    start: int,
    stop: int,
    power: np.ndarray,
) -> None:
    """Fill power[:, start:stop] (user, angle, tap) with the mean |alpha|^2 over bursts (burst, chain, time).

    beams: (group of angles, beam, chain, re or im, lane), the main beam last. With it alone, this is the MF.
    pilots: (cell, time). split_pilots: (block of cells, term, lane). energies: (block of cells, lane).
    """
    chains, length = bursts.shape[1:]
    groups, adaptive = len(beams), beams.shape[1] > 1
    blocks, angles = len(split_pilots), stop - start
    factor, white = np.empty((chains, chains), np.complex128), np.empty((2, chains, length))
    rows, duals = np.empty(beams.shape), np.empty(beams.shape)
    weights = np.empty((split_pilots.shape[1], 2 * chains), np.float32)
    linear = np.empty((groups, 2 * chains, 2 * ANGLE_LANES), np.float32)
    quadratic = np.empty((groups, chains * chains, ANGLE_LANES), np.float32)
    z, exact_z = np.empty((2 * chains, CELL_LANES), np.float32), np.empty(chains, np.complex128)
    products = np.empty((chains * chains if adaptive else 0, CELL_LANES), np.float32)
    energy = np.empty(CELL_LANES, np.float32)
    total = np.zeros((blocks, angles + angles % 2, CELL_LANES), np.float32)

    for burst in bursts:
        if not _whiten(burst, factor, white):
            continue
        _correlator(white, weights)
        for group in range(groups):
            _orthogonalize(beams[group], factor, rows[group], duals[group])
            _forms(rows[group], duals[group], linear[group], quadratic[group])
        for block in range(blocks):
            store(energy, (0,), _correlate(weights, split_pilots[block], z, products))
            for lane in range(CELL_LANES):
                if adaptive and energy[lane] > (1 - CANCELLING) * energies[block, lane]:
                    pilot = pilots[block * CELL_LANES + lane]
                    _add_exact_cell(white, pilot, rows, duals, exact_z, total[block, :angles, lane])
                    energy[lane] = np.inf
                else:
                    energy[lane] = energies[block, lane]
            _add_cells(linear, quadratic, z, products, _cells(energy, (0,)), total[block])
    _write_mean(total, np.float32(1 / len(bursts)), start, stop, power)


@_step
def _write_mean(total: np.ndarray, scale: float, start: int, stop: int, power: np.ndarray) -> None:
    users, _, taps = power.shape
    for user in range(users):
        tap = 0
        while tap < taps:
            block, lane = divmod(user * taps + tap, CELL_LANES)
            run = min(taps - tap, CELL_LANES - lane)
            for m in range(stop - start):
                if run == CELL_LANES:
                    store(power, (user, start + m, tap), _cells(total, (block, m, 0)) * scale)
                else:
                    for i in range(run):
                        power[user, start + m, tap + i] = total[block, m, lane + i] * scale
            tap += run
