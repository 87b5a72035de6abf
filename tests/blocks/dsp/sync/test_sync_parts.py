import numpy as np
import pytest
from rooms import noise
from streams import error_db, textbook_pulse

from scattermap.blocks.dsp.sync import kernels, timing
from scattermap.blocks.dsp.sync.beamspace import basis_for
from scattermap.blocks.dsp.sync.clipping import clipped_share
from scattermap.blocks.dsp.sync.sampling import Backlog, Sampling
from scattermap.blocks.dsp.sync.sent import Signal
from scattermap.blocks.dsp.sync.tones import Tones, new_tone


@pytest.mark.parametrize("seed", range(4))
def test_the_banded_fit_is_weighted_least_squares(seed):
    rng = np.random.default_rng(seed)
    atoms, signal = noise(rng, 30, 41).astype(np.complex64), noise(rng, 300, 16).astype(np.complex64)
    first, weights = np.sort(rng.integers(-10, 280, 30)), rng.uniform(0.1, 1, 300).astype(np.float32)
    dense = np.zeros((400, 30), complex)
    for column, (low, atom) in enumerate(zip(first, atoms, strict=True)):
        dense[50 + low :, column][:41] = atom
    dense, root = dense[50:350], np.sqrt(weights)[:, None]

    gains, share = kernels.solve(atoms, first, weights, kernels.correlate(atoms, first, weights, signal))
    assert error_db(gains, np.linalg.lstsq(root * dense, root * signal)[0]) < -80
    assert np.allclose(share, weights @ np.abs(dense) ** 2 / np.sum(np.abs(atoms) ** 2, axis=1), rtol=1e-4)
    assert np.allclose(kernels.energies(signal, weights), weights**2 @ np.abs(signal) ** 2, rtol=1e-4)
    total = signal.copy()
    kernels.accumulate(atoms, first, gains, total)
    assert error_db(total, signal + dense @ gains) < -100


@pytest.mark.parametrize(("rate", "offset"), [(2, 0.0), (2.7, 0.04)])
def test_the_matched_filter_is_the_literal_sum(rate, offset):
    samples, start = noise(np.random.default_rng(0), 200, 3), 11.37
    positions, times = start + rate * np.arange(50), np.arange(200)
    turned = samples * np.exp(-2j * np.pi * offset * (times - positions.mean()) / rate)[:, None]
    literal = textbook_pulse((positions[:, None] - times) / rate) @ turned / rate
    assert error_db(Sampling(rate).chips(samples, np.array([start]), 50, offset)[0], literal) < -45


def test_an_atom_is_the_shaped_pilot_and_has_its_slope():
    pilots = noise(np.random.default_rng(0), 2, 20)
    signal = Signal(pilots, 4, Sampling(2.5))
    atoms, slopes, first = signal.atoms(np.array([1]), np.array([1.3]), np.array([20.41]), 0.03)

    def literal(delay):
        times = (first[0, 0] + np.arange(signal.width)) / 2.5 - 20.41
        shaped = (
            textbook_pulse(times[:, None] - delay - np.arange(20)) @ pilots[1] / np.linalg.norm(pilots[1])
        )
        return shaped * np.exp(2j * np.pi * 0.03 * (times - 11))

    assert error_db(atoms[0, 0], literal(1.3)) < -45
    assert error_db(slopes[0, 0], (literal(1.301) - literal(1.299)) / 0.002) < -25


def test_a_backlog_reads_across_chunks_and_as_zeros_beyond_them():
    backlog, values = Backlog(1, first=10), np.arange(1, 10, dtype=np.complex64)[:, None]
    for chunk in np.split(values, [2, 2, 7]):
        backlog.append(chunk)
    backlog.forget(13)
    assert backlog.read(11, 21)[:, 0].tolist() == [0, 0, 4, 5, 6, 7, 8, 9, 0, 0]


@pytest.mark.parametrize("ppm", [0, -20, 700])
def test_irregular_bursts_give_the_drift_to_its_stated_precision(ppm):
    rng = np.random.default_rng(1)
    true = (0.3 + np.cumsum(rng.integers(70, 200, 60))) / (1 - 1e-6 * ppm)
    times, line = timing.smoothed(true + rng.normal(0, 0.02, 60), np.full(60, 0.02**-2), timing.Line())
    assert line.drift.precision == pytest.approx(np.var(true) * 60 / 0.02**2, rel=0.01)
    assert abs(line.drift.value - 1e-6 * ppm) < 4 * line.drift.precision**-0.5
    # A line has two figures, so it keeps 2 / 60 of the noise on average.
    assert np.mean((times - true) ** 2) < 6 * 0.02**2 * 2 / 60


def test_bursts_that_keep_to_no_line_keep_their_own_times():
    measured = 128 * np.arange(30) + np.random.default_rng(0).random(30)
    times, line = timing.smoothed(measured, np.full(30, 1e4), timing.Line())
    assert line.scattered and np.abs(times - measured).max() < 0.01


def test_a_lone_line_is_found_and_fitted_but_a_comb_is_not():
    rng, none, times = np.random.default_rng(0), np.empty(0), np.arange(4096)
    comb = (np.tile(noise(rng, 128, 4), (32, 1)) + noise(rng, 4096, 4)).astype(np.complex64)
    assert new_tone(comb, none, 1024) is None
    assert new_tone(comb + 1, none, 1024) == 0
    tone = 30 * np.outer(np.exp(2j * np.pi * 0.1234 * times), noise(rng, 4))
    found = new_tone(comb + tone, none, 1024)
    tones = Tones(np.array([found]), 4096, 1024, 4)
    assert error_db(tones.waveform(tones.fitted_to(tone.astype(np.complex64), np.ones(4096))), tone) < -55


@pytest.mark.parametrize("gain", [1, 0.3 * np.exp(0.7j)])
def test_clipping_is_counted_behind_any_calibration(gain):
    parts = np.random.default_rng(0).normal(size=(8000, 6))
    limits = np.repeat([0.5, 2.8, 9], 2)
    samples = (np.clip(parts, -limits, limits).view(complex) * gain).astype(np.complex64)
    expected = np.mean((np.abs(parts) > limits).reshape(-1, 3, 2).any(axis=2), axis=0)
    assert clipped_share(samples) == pytest.approx(expected, rel=0.4)
    assert clipped_share((np.round(30 * parts).view(complex) * gain).astype(np.complex64)).max() < 0.002


@pytest.mark.parametrize("calibrated", [True, False])
def test_a_large_arrays_beams_gather_a_path_whether_or_not_it_is_a_plane_wave(calibrated):
    rng = np.random.default_rng(0)
    response = np.exp(2j * np.pi * (np.arange(40) * 0.2 if calibrated else rng.random(40)))
    basis = basis_for((noise(rng, 3000, 1) * response + noise(rng, 3000, 40)).astype(np.complex64))
    powers = np.abs(response @ basis) ** 2
    assert powers.max() > 0.95 * powers.sum()
    assert np.allclose(basis.conj().T @ basis / np.vdot(basis[0], basis[0]), np.eye(40), atol=1e-5)
