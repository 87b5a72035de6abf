"""Frames reduced to what fits on a screen."""

from typing import Any

import numpy as np

from scattermap.blocks import Beams, Profile, SparsityMap, Symbols, System, Truth
from scattermap.blocks.dsp.sounding.modulation import constellation
from scattermap.flowgraphs.acquisition.palette import RANGE_DB, decibels
from scattermap.flowgraphs.acquisition.raster import Raster
from scattermap.flowgraphs.acquisition.result import beam_gain
from scattermap.tools.dashboard.marks import find_marks, strongest
from scattermap.tools.dashboard.packing import packed, packed_levels

TILE_CELLS = (180, 48)
SINGLE_CELLS = (720, 128)
MOST_MARKS = 96
# After the pilot's gain, since a sounding on thousands of subcarriers finds paths far below the noise.
LEAST_TOP_DB = 30
PATTERN_POINTS = 480
MOST_BEAMS = 32
MOST_SYMBOLS = 512
SYMBOL_LIMIT = 1.6


def maps(profile: Profile | SparsityMap, truth: Truth | None, system: System, users: range) -> dict[str, Any]:
    """Power over noise as bytes (user, angle, tap) on one scale, with the detections and the true paths."""
    angles, taps = SINGLE_CELLS if len(users) == 1 else TILE_CELLS
    raster = Raster.of_system(system)
    power = _peaks(_peaks(raster.by_azimuth(profile.power[users.start : users.stop]), 1, angles), 2, taps)
    levels = decibels(power.astype(float) / (profile.noise_power if profile.noise_power > 0 else 1))
    # Steps of 5 dB keep the scale from flickering, and its least top keeps noise from looking like paths.
    least = LEAST_TOP_DB - decibels(system.sounding.energy(system.burst_length).max())
    top = 5 * int(np.ceil(levels.max(initial=least, where=np.isfinite(levels)) / 5))
    return {
        "shape": levels.shape[1:],
        "range_db": [top - RANGE_DB, top],
        "levels": packed_levels(levels, top - RANGE_DB, top),
        "marks": _marks(profile, raster, users) if isinstance(profile, SparsityMap) else "",
        "truth": truth and _true_paths(truth, users),
    }


def beam_patterns(beams: Beams, system: System) -> dict[str, Any]:
    """|u(angle)^H w|² of each beam w as bytes (beam, angle)."""
    weights = beams.weights[:, :MOST_BEAMS]
    if system.aperture.is_line:
        fine = _line_gains(weights, system)
    else:
        fine = beam_gain(system, weights)[Raster.of_system(system).looks].max(axis=0).T
    gains = _peaks(fine, 1, PATTERN_POINTS)
    return {
        "range_db": [-RANGE_DB, 0],
        "levels": packed_levels(decibels(gains), -RANGE_DB, 0),
        "beam_groups": beams.beam_group[:MOST_BEAMS].tolist(),
        "user_groups": beams.groups.tolist(),
    }


def _line_gains(weights: np.ndarray, system: System) -> np.ndarray:
    """(beam, angle) read off a zero-padded FFT, since a long line has lobes between the look angles."""
    finer = -(-4 * system.antennas // PATTERN_POINTS)
    points, size = finer * PATTERN_POINTS, 2 ** (16 * system.antennas).bit_length()
    edge = system.first_angle_deg - system.angle_step_deg / 2
    angles = edge + system.sector_deg * (np.arange(points) + 0.5) / points
    bins = np.rint(size * system.spacing * np.sin(np.deg2rad(angles))).astype(int) % size
    response = np.fft.fft(weights.T, size)[:, bins]
    return np.abs(response) ** 2 / system.antennas


def constellations(frame: Symbols, system: System, users: range) -> dict[str, Any]:
    """Symbols from all over the frame as bytes (user, symbol, I and Q), and each user's mean SINR."""
    bursts, _, length = frame.symbols.shape
    picks = np.linspace(0, bursts * length, min(MOST_SYMBOLS, bursts * length), endpoint=False, dtype=int)
    burst, symbol = np.divmod(picks, max(length, 1))
    symbols = frame.symbols[burst, users.start : users.stop, symbol].T
    sinr = np.nan_to_num(frame.sinr[:, users.start : users.stop]).sum(axis=0, dtype=float) / max(bursts, 1)
    ideal = constellation(system.modulation) / SYMBOL_LIMIT
    return {
        "modulation": system.modulation,
        "ideal": np.column_stack([ideal.real, ideal.imag]).tolist(),
        "levels": packed_levels(np.stack([symbols.real, symbols.imag], -1), -SYMBOL_LIMIT, SYMBOL_LIMIT),
        "sinr_db": [float(decibels(each)) if each > 0 else None for each in sinr],
    }


def _peaks(values: np.ndarray, axis: int, most: int) -> np.ndarray:
    """At most `most` values along `axis`. Each is the largest of those it stands for, so no path is lost."""
    size = values.shape[axis]
    if size <= most:
        return values
    starts = np.arange(most + 1) * size // most
    peaks = values.take(starts[:-1], axis)
    for offset in range(1, -(-size // most)):
        np.fmax(peaks, values.take(np.minimum(starts[:-1] + offset, starts[1:] - 1), axis), out=peaks)
    return peaks


def _marks(found: SparsityMap, raster: Raster, users: range) -> str:
    """Float32 rows of (user, tap, first angle, last angle)."""
    marks = find_marks(found, raster)
    edges = np.column_stack([marks.start, marks.start + marks.length]) - 0.5
    rows = np.column_stack([marks.user, marks.tap, raster.azimuth_at(edges)])
    return _strongest_rows(rows, marks.power, users)


def _true_paths(truth: Truth, users: range) -> str:
    """Float32 rows of (user, tap, angle)."""
    return _strongest_rows(np.column_stack([truth.path_index, truth.path_angle_deg]), truth.path_power, users)


def _strongest_rows(rows: np.ndarray, power: np.ndarray, users: range) -> str:
    rows = rows[strongest(rows[:, 0], power, MOST_MARKS)]
    return packed(rows[np.isin(rows[:, 0], users)], "<f4")
