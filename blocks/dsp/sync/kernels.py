"""The inner loops of the framer: the matched filter, and least squares over overlapping waveforms.

A signal is (time, channel) complex64, with the channels padded to a multiple of `CHANNEL_GROUP`. An atom is
a short waveform that begins at the sample `first`. The weighted least-squares gains of atoms a_i solve

    G g = b,    G_ij = sum_t w(t) conj(a_i(t)) a_j(t),    b_i = sum_t w(t) conj(a_i(t)) y(t).

With the atoms in the order of their starts G is banded, and so is its Cholesky factor (Golub and Van Loan,
Matrix Computations, section 4.3). The cost is therefore linear in the number of bursts.
"""

import numpy as np

from scattermap.blocks.dsp.numerics.compiled import kernel
from scattermap.blocks.dsp.numerics.simd import loader, store, zeros_like

CHANNEL_GROUP = 8
_LANES = 2 * CHANNEL_GROUP
# Added to G's diagonal, as a share of it. G is summed in single precision, whose rounding is about a tenth.
_RIDGE = 1e-6

_load = loader(_LANES)


@kernel
def filter_at(
    signal: np.ndarray, starts: np.ndarray, count: int, step: float, table: np.ndarray, turn: float
) -> np.ndarray:
    """(start, count, channel) the filter's output at the fractional samples start + step * (0, 1, ...).

    `table` (phase, tap) has a row for each fraction of a sample, 0 and 1 included, and 4 n taps. First a
    carrier of `turn` cycles a sample is removed; its phase midway between the ends is kept.
    """
    channels, phases, taps = signal.shape[1], len(table) - 1, table.shape[1]
    out = np.empty((len(starts), count, channels), np.complex64)
    window = np.empty((int((count - 1) * step) + taps + 2, channels), np.complex64)
    parts, out_parts, rotation = window.view(np.float32), out.view(np.float32), np.exp(-2j * np.pi * turn)
    for burst, start in enumerate(starts):
        low = int(np.floor(start)) - taps // 2 + 1
        phasor = np.exp(-2j * np.pi * turn * (low - start - (count - 1) * step / 2))
        for time in range(len(window)):
            if 0 <= low + time < len(signal):
                factor, row, target = np.complex64(phasor), signal[low + time], window[time]
                for channel in range(channels):
                    target[channel] = row[channel] * factor
            else:
                window[time] = 0
            phasor *= rotation
        for index in range(count):
            position = start - np.floor(start) + index * step
            base = int(position)
            phase = int((position - base) * phases + 0.5)
            for lane in range(0, 2 * channels, _LANES):
                a = b = c = d = zeros_like(_load(parts, (0, 0)))
                for tap in range(0, taps, 4):
                    a += _load(parts, (base + tap, lane)) * table[phase, tap]
                    b += _load(parts, (base + tap + 1, lane)) * table[phase, tap + 1]
                    c += _load(parts, (base + tap + 2, lane)) * table[phase, tap + 2]
                    d += _load(parts, (base + tap + 3, lane)) * table[phase, tap + 3]
                store(out_parts, (burst, index, lane), a + b + c + d)
    return out


@kernel
def interpolate(
    table: np.ndarray, user: np.ndarray, fraction: np.ndarray, carrier: np.ndarray, phasor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(atom, time) each `user`'s waveform, late by a `fraction` of a sample, and its slope in that.

    `table` is (user, phase, time). Both are multiplied by `carrier` (time,) and `phasor` (atom,).
    """
    phases, width = table.shape[1] - 1, table.shape[2]
    atoms, slopes = np.empty((len(user), width), np.complex64), np.empty((len(user), width), np.complex64)
    for row in range(len(user)):
        phase = min(int(fraction[row] * phases), phases - 1)
        rest, steps = np.complex64(fraction[row] * phases - phase), np.complex64(phases)
        before, after = table[user[row], phase], table[user[row], phase + 1]
        atom, slope, constant = atoms[row], slopes[row], phasor[row]
        for time in range(width):
            factor, change = carrier[time] * constant, after[time] - before[time]
            atom[time] = (before[time] + rest * change) * factor
            slope[time] = steps * change * factor
    return atoms, slopes


@kernel
def correlate(atoms: np.ndarray, first: np.ndarray, weights: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """(atom, channel) b_i."""
    parts = signal.view(np.float32)
    real = np.empty((len(atoms), signal.shape[1]), np.complex64)
    imaginary = np.empty_like(real)
    real_parts, imaginary_parts = real.view(np.float32), imaginary.view(np.float32)
    for row, low in enumerate(first):
        for lane in range(0, parts.shape[1], _LANES):
            a = b = zeros_like(_load(parts, (0, 0)))
            for time in range(max(low, 0), min(low + atoms.shape[1], len(signal))):
                values, atom = _load(parts, (time, lane)) * weights[time], atoms[row, time - low]
                a += values * atom.real
                b += values * atom.imag
            store(real_parts, (row, lane), a)
            store(imaginary_parts, (row, lane), b)
    return real - np.complex64(1j) * imaginary


@kernel
def accumulate(atoms: np.ndarray, first: np.ndarray, gains: np.ndarray, signal: np.ndarray) -> None:
    """Add the atoms, times their `gains` (atom, channel), to `signal`."""
    parts = signal.view(np.float32)
    direct, turned = gains.view(np.float32), (np.complex64(1j) * gains).view(np.float32)
    for row, low in enumerate(first):
        for lane in range(0, parts.shape[1], _LANES):
            a, b = _load(direct, (row, lane)), _load(turned, (row, lane))
            for time in range(max(low, 0), min(low + atoms.shape[1], len(signal))):
                atom = atoms[row, time - low]
                store(parts, (time, lane), _load(parts, (time, lane)) + a * atom.real + b * atom.imag)


@kernel
def energies(signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(channel,) the sum over time of |weights * signal|²."""
    parts = signal.view(np.float32)
    out = np.zeros((1, parts.shape[1]), np.float32)
    for lane in range(0, parts.shape[1], _LANES):
        total = _load(out, (0, lane))
        for time in range(len(parts)):
            values = _load(parts, (time, lane)) * weights[time]
            total += values * values
        store(out, (0, lane), total)
    return out[0, ::2] + out[0, 1::2]


@kernel
def _band(
    atoms: np.ndarray, first: np.ndarray, weights: np.ndarray, oldest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """band[i, j - oldest[i]] = G_ij for j from `oldest[i]` to i, and each atom's energy without weights."""
    count, width = atoms.shape
    band = np.zeros((count, (np.arange(count) - oldest).max() + 1), np.complex128)
    parts, energy = atoms.view(np.float32), np.empty(count)
    direct, turned = np.empty(2 * width, np.float32), np.empty(2 * width, np.float32)
    for row, low in enumerate(first):
        own, total = parts[row], np.float32(0)
        for time in range(width):
            weight = weights[low + time] if 0 <= low + time < len(weights) else np.float32(0)
            real, imaginary = own[2 * time], own[2 * time + 1]
            direct[2 * time], direct[2 * time + 1] = weight * real, weight * imaginary
            turned[2 * time], turned[2 * time + 1] = -weight * imaginary, weight * real
            total += real * real + imaginary * imaginary
        energy[row] = total
        for column in range(oldest[row], row + 1):
            other = parts[column, 2 * (low - first[column]) :]
            real = imaginary = np.float32(0)
            for index in range(len(other)):
                real += direct[index] * other[index]
                imaginary += turned[index] * other[index]
            band[row, column - oldest[row]] = complex(real, imaginary)
    return band, energy


@kernel
def solve(
    atoms: np.ndarray, first: np.ndarray, weights: np.ndarray, matches: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gains (atom, channel) for b = `matches`, and each atom's mean weight. `first` ascends."""
    oldest = np.searchsorted(first, first - atoms.shape[1] + 1)
    band, energy = _band(atoms, first, weights, oldest)
    gains, share = matches.astype(np.complex128), np.empty(len(atoms))
    for row, low in enumerate(oldest):
        factor, own = band[row], gains[row]
        share[row] = factor[row - low].real / energy[row]
        left = factor[row - low].real + _RIDGE * energy[row] * (share[row] + _RIDGE)
        least = _RIDGE * left
        for column in range(low, row):
            other, value, skipped = band[column], factor[column - low], low - oldest[column]
            for index in range(column - low):
                value -= factor[index] * np.conj(other[skipped + index])
            factor[column - low] = value = value * other[column - oldest[column]].real
            left -= value.real**2 + value.imag**2
            known = gains[column]
            for channel in range(len(own)):
                own[channel] -= value * known[channel]
        # The diagonal is kept as its inverse.
        factor[row - low] = inverse = 1 / np.sqrt(max(left, least))
        for channel in range(len(own)):
            own[channel] *= inverse
    for row in range(len(atoms) - 1, -1, -1):
        low, own = oldest[row], gains[row]
        for channel in range(len(own)):
            own[channel] *= band[row, row - low].real
        for column in range(low, row):
            value, earlier = np.conj(band[row, column - low]), gains[column]
            for channel in range(len(own)):
                earlier[channel] -= value * own[channel]
    return gains.astype(np.complex64), share


def load() -> None:
    """Call each kernel once."""
    signal, first = np.zeros((1, CHANNEL_GROUP), np.complex64), np.zeros(1, np.int64)
    one, weights = np.ones(1, np.complex64), np.ones(1, np.float32)
    filter_at(signal, np.zeros(1), 1, 1.0, np.zeros((2, 4), np.float32), 0.0)
    energies(signal, weights)
    atoms = interpolate(np.ones((1, 2, 1), np.complex64), first, np.zeros(1), one, one)[0]
    accumulate(
        atoms, first, solve(atoms, first, weights, correlate(atoms, first, weights, signal))[0], signal
    )
