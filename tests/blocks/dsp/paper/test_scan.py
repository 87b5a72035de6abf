import os
import sys
import threading
from contextlib import closing

import literal
import numpy as np
import pytest

from scattermap.blocks.dsp.numerics.threads import Helpers, usable_cores
from scattermap.blocks.dsp.paper.scan import Scan
from scattermap.blocks.dsp.sounding.pilots import delayed

EDGES = np.array([0, 9, 10, 13])


def scene(chains, beams, users, taps, length, snr_db, real_pilots=False):
    rng = np.random.default_rng(chains * 100 + beams)
    chips = literal.gaussian(rng, users, taps - 1 + length)
    chips = np.sign(chips.real) if real_pilots else 3 * chips
    looks = np.linalg.qr(literal.gaussian(rng, EDGES[-1], chains, beams))[0]
    seen = literal.gaussian(rng, EDGES[-1], chains)
    training = delayed(chips, taps, length)
    samples = literal.gaussian(rng, 3, 2, chains, length)
    samples += 10 ** (snr_db / 20) * literal.gaussian(rng, 3, 2, chains, 1) * training[-1, -1]
    return chips, training, looks, seen, samples.astype(np.complex64)


def scanned(scan, samples):
    power, fill = scan.prepare(samples)
    fill()
    return power


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize(
    ("chains", "beams", "users", "taps", "length", "snr_db", "real_pilots"),
    [
        (8, 5, 2, 32, 32, 20, True),
        (8, 5, 3, 5, 32, 60, False),
        (1, 1, 1, 1, 2, 0, False),
        (2, 2, 7, 7, 9, 10, False),
        (3, 2, 1, 40, 13, 40, True),
        (17, 6, 2, 3, 12, 10, False),
    ],
)
def test_matches_the_printed_formula(chains, beams, users, taps, length, snr_db, real_pilots, adaptive):
    chips, training, looks, seen, samples = scene(chains, beams, users, taps, length, snr_db, real_pilots)
    expected = np.zeros((users, EDGES[-1], taps))
    for user, angle, tap in np.ndindex(expected.shape):
        digital, x = looks[angle].conj().T, literal.pilot(chips[user], taps, tap, length)
        for burst in samples[np.searchsorted(EDGES, angle, "right") - 1]:
            alpha = literal.alpha(digital @ burst, digital @ seen[angle], x, adaptive)
            expected[user, angle, tap] += abs(alpha) ** 2 / 2
    power = scanned(Scan(training, EDGES, looks, seen, adaptive), samples)
    np.testing.assert_allclose(power, expected, rtol=1e-3)


def test_threads_change_nothing():
    _, training, looks, seen, samples = scene(8, 5, 3, 20, 32, 20)
    scan = Scan(training, EDGES, looks, seen, True)
    with closing(Helpers(3)) as helpers:
        for _ in range(20):
            power, fill = scan.prepare(samples)
            with helpers.sharing(fill):
                pass
            assert np.array_equal(power, scanned(scan, samples))


def test_each_subsector_is_scanned_once():
    _, training, looks, seen, samples = scene(8, 5, 3, 20, 32, 20)
    power, fill = Scan(training, EDGES, looks, seen, True).prepare(samples)
    fill()
    power[:] = 0
    fill()
    assert not power.any()


@pytest.mark.skipif(sys.platform != "linux" or usable_cores() < 2, reason="needs Linux and two cores")
def test_a_helper_is_kept_off_one_core_and_the_caller_is_left_free():
    cores, allowed, both = os.sched_getaffinity(0), {}, threading.Barrier(2, timeout=60)

    def work():
        both.wait()
        allowed[threading.get_ident()] = os.sched_getaffinity(0)

    with closing(Helpers(2)) as helpers:
        for _ in range(2):
            with helpers.sharing(work):
                pass
    assert allowed.pop(threading.get_ident()) == cores
    assert [len(cores - each) for each in allowed.values()] == [1]


def test_a_noiseless_path_gives_its_power_and_silence_gives_zero():
    _, training, looks, seen, _ = scene(8, 5, 2, 4, 16, 0)
    samples = np.zeros((3, 1, 8, 16), complex)
    samples[0, 0] = 2 * np.outer(seen[4], training[1, 2])
    power = scanned(Scan(training, EDGES, looks, seen, True), samples)
    assert np.isfinite(power).all()
    assert power[1, 4, 2] == pytest.approx(4, rel=1e-2)
    assert not power[:, 9:].any()


def test_a_wrong_shape_never_reaches_the_kernel():
    _, training, looks, seen, samples = scene(8, 5, 2, 4, 16, 0)
    with pytest.raises(ValueError, match="the scan needs"):
        scanned(Scan(training, EDGES, looks, seen, True), samples[:, :, :7])
