"""Each fault is named, and sound input raises no doubt."""

import numpy as np
import pytest
from known_paths import bench, gaussian, received, room, table_of

SYSTEM = bench()
PATHS = [(0, -20, 2.3, 25), (0, 35, 6.1, 19), (1, 11, 3.6, 25), (2, -41, 1.8, 25)]


def late(samples, rng):
    samples[:, 5] = np.roll(samples[:, 5], 1, axis=-1)
    return samples


def dead(samples, rng):
    samples[:, 2] = gaussian(rng, *samples[:, 2].shape)
    return samples


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda samples, rng: samples * np.exp(2j * np.pi * rng.random((8, 1))), "uncalibrated"),
        (lambda samples, rng: samples[:, [2, 3, 0, 1, 6, 7, 4, 5]], "source.channel_order=[2,3,0,1,6,7,4,5]"),
        (lambda samples, rng: 1j * samples.conj(), "source.swap_iq"),
        (lambda samples, rng: samples.real.clip(-12, 12) + 1j * samples.imag.clip(-12, 12), "clipped"),
        (lambda samples, rng: samples + 40 * gaussian(rng, 10, 1, 63), "an interferer"),
        (late, "antenna 5 (from 0) is 1 chip late"),
        (dead, "antenna 2 (from 0) is dead"),
    ],
    ids=["phases", "order", "iq", "clipping", "interferer", "late", "dead"],
)
def test_a_fault_gets_one_warning_that_names_it(spoil, words, caplog):
    rng = np.random.default_rng(0)
    (warning,) = table_of(SYSTEM, spoil(received(rng, SYSTEM, PATHS, 10)[0], rng), range(3)).warnings
    assert words in warning and caplog.messages == [warning]


def test_a_panel_with_unknown_phases_is_uncalibrated():
    rng, system = np.random.default_rng(0), bench(array="panel:4x4", taps=8, burst_length=32)
    samples = received(rng, system, [(0, 20, 2, 20, -10), (1, -30, 3, 20, 5)], 10, fading=True)[0]
    assert not table_of(system, samples, range(2)).warnings
    (warning,) = table_of(system, samples * np.exp(2j * np.pi * rng.random((16, 1))), range(2)).warnings
    assert "uncalibrated" in warning


def test_pilots_that_cannot_separate_the_users_are_named():
    rng, chips = np.random.default_rng(0), SYSTEM.chips.copy()
    chips[1] = np.roll(chips[0], 3)
    copied = bench(pilots=chips)
    assert "users 0 and 1" in table_of(copied, received(rng, copied, PATHS, 5)[0], range(3)).warnings[0]
    crowded = bench(antennas=4, chains=4, users=16, burst_length=16)
    table = table_of(crowded, received(rng, crowded, room(rng, 16), 5)[0], range(16))
    assert "more users than the pilots can separate" in table.warnings[0]


@pytest.mark.parametrize("antennas", [4, 8, 32])
def test_sound_rooms_raise_no_doubt(antennas):
    system = bench(antennas=antennas, chains=min(antennas, 8))
    for seed, level_db in enumerate([-25, -15, -5, 5, 25, -20, -10, 15]):
        rng = np.random.default_rng(seed)
        users = 1 + seed % 3
        paths = [(*path[:3], path[3] + level_db) for path in room(rng, users)]
        samples = received(rng, system, paths, 10, fading=seed % 2)[0]
        assert not table_of(system, samples * (1 + 0.08 * gaussian(rng, antennas, 1)), range(users)).warnings


def test_a_standing_wave_is_no_dead_antenna():
    for seed in range(6):
        samples = received(np.random.default_rng(seed), SYSTEM, [(0, 0, 3, 30), (0, 20, 3, 30)], 5)[0]
        assert not table_of(SYSTEM, samples, [0]).warnings
