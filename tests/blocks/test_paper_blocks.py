import literal
import numpy as np
import pytest

from scattermap.blocks import Beams, Bursts, Covariances, FastBursts, InputError, Sweep, System
from scattermap.blocks.beams.eigenbeams import Eigenbeams
from scattermap.blocks.covariances.ccm import Ccm
from scattermap.blocks.detectors.cfar import Cfar
from scattermap.blocks.estimators.estimator import Estimator
from scattermap.blocks.frontend.combiner import LOOKAHEAD, Combiner
from scattermap.blocks.scanners.scanner import Scanner

SYSTEM = System(users=4, pilots="qpsk")
PATHS = [(0, 0, -20.0, 300), (0, 9, 5.0, 300), (1, 3, -20.5, 300), (1, 12, 5.5, 300), (3, 31, 30.0, 300)]
SMALL = System(antennas=16, chains=3, users=1, taps=2, burst_length=4, fast_length=4, search_bursts=2)


def started(kind, system=SYSTEM, **params):
    block = kind(system, **params)
    block.start()
    return block


def acquire(samples, system=SYSTEM, **beam_params):
    frames = [Bursts(samples=samples)]
    for kind in (Combiner, Scanner, Cfar, Ccm):
        frames.append(started(kind, system).process(frames[-1]))
    return (*frames[3:], started(Eigenbeams, system, **beam_params).process(frames[-1]))


def bursts(paths=PATHS, system=SYSTEM, count=5, seed=0, **options):
    return literal.receive(system, paths, count, np.random.default_rng(seed), **options)


def nmse_db(beams, system=SYSTEM, paths=PATHS, **params):
    samples, channel = bursts(paths, system, 50, seed=1, length=system.fast_length)
    fast = FastBursts(samples=beams.weights.conj().T @ samples, beams=beams)
    estimate = started(Estimator, system, **params).process(fast).channel
    own = (beams.groups[:, None] == beams.beam_group)[:, None, :]
    truth = channel @ beams.weights.conj() * own
    return 10 * np.log10(np.sum(np.abs(estimate * own - truth) ** 2) / np.sum(np.abs(truth) ** 2))


@pytest.fixture(scope="module")
def acquired():
    return acquire(bursts()[0])


@pytest.mark.parametrize("method", ["amf", "mf"])
def test_profile_matches_the_paper_from_the_antennas_on(method):
    samples = bursts()[0]
    sweep = started(Combiner).process(Bursts(samples=samples))
    power = started(Scanner, method=method).process(sweep).power
    for user, angle, tap in [(0, 100, 0), (1, 202, 12), (2, 0, 7), (3, 359, 31)]:
        start, look = -45 + angle // 24 * 6, -45 + angle / 4
        analog = literal.leading(start, start + 6, 100, 8)
        hybrid = (analog @ literal.leading(look - 1.5, look + 1.5, 100, 5, analog)).conj().T
        u, x = hybrid @ literal.steering(look, 100), literal.pilot(SYSTEM.chips[user], 32, tap, 32)
        expected = np.mean(
            [abs(literal.alpha(hybrid @ each, u, x, method == "amf")) ** 2 for each in samples]
        )
        assert power[user, angle, tap] == pytest.approx(expected, rel=1e-3)


def test_finds_the_paths_groups_and_noise(acquired):
    sparsity, covariances, beams = acquired
    assert all(sparsity.mask[user, round((angle + 45) * 4), tap] for user, tap, angle, _ in PATHS)
    assert covariances.index.tolist() == [[user, tap] for user, tap, *_ in PATHS]
    assert sparsity.active.tolist() == [True, True, False, True]
    assert beams.groups.tolist() == [0, 0, -1, 1]
    assert np.bincount(beams.beam_group).tolist() == [5, 3]
    assert sparsity.noise_power == pytest.approx(1, rel=0.1)


def test_covariance_is_the_mean_over_marked_cells(acquired):
    sparsity, covariances, _ = acquired
    cells = np.flatnonzero(sparsity.mask[1, :, 3])
    rays = [(sparsity.power[1, i, 3], literal.steering(SYSTEM.angles_deg[i], 100)) for i in cells]
    expected = np.mean([power * np.outer(u, u.conj()) for power, u in rays], axis=0)
    np.testing.assert_allclose(covariances.dense()[2], expected, atol=1e-5)


def test_estimators_rank_as_the_paper_says(acquired):
    wiener, aware, plain = (nmse_db(acquired[2], method=method) for method in ("rr-mmse", "ba-ls", "ls"))
    assert wiener < aware + 0.5 < -25
    assert plain > -10


def test_least_squares_reaches_its_closed_form_with_long_training(acquired):
    system = System(users=4, pilots="qpsk", fast_length=256)
    beams = acquired[2]
    samples, _ = bursts([], system, 200, length=256)
    fast = FastBursts(samples=beams.weights.conj().T @ samples, beams=beams)
    error = started(Estimator, system, method="ls").process(fast).channel[:, 3][..., beams.beam_group == 1]
    training = system.training(256)[3]
    expected = np.trace(np.linalg.inv(training @ training.conj().T)).real / 32
    assert np.mean(np.abs(error) ** 2) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("fast_length", [1, 4])
def test_any_fast_length_works(acquired, fast_length):
    assert nmse_db(acquired[2], System(users=4, pilots="qpsk", fast_length=fast_length)) < -1


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scale_leaves_the_map_unchanged(acquired, scale):
    sparsity, _, beams = acquire(bursts()[0] * scale)
    assert np.array_equal(sparsity.mask, acquired[0].mask)
    np.testing.assert_allclose(
        np.abs(np.sum(beams.weights.conj() * acquired[2].weights, axis=0)), 1, atol=1e-3
    )


@pytest.mark.parametrize("paths", [[], PATHS[:1], PATHS])
@pytest.mark.parametrize("method", ["rr-mmse", "ba-ls", "ls"])
def test_silent_and_noiseless_bursts_give_finite_results(paths, method):
    samples = bursts(paths, noise=0)[0]
    sparsity, _, beams = acquire(samples)
    fast = FastBursts(samples=beams.weights.conj().T @ samples, beams=beams)
    assert np.isfinite(sparsity.power).all()
    assert np.isfinite(started(Estimator, method=method).process(fast).channel).all()
    np.testing.assert_allclose(np.linalg.norm(beams.weights, axis=0), 1)
    assert sparsity.mask.any() == bool(paths)


def test_given_groups_are_kept():
    beams = acquire(bursts()[0], groups=[2, 0, 0, 2])[2]
    assert beams.groups.tolist() == [2, 0, -1, 2]
    assert set(beams.beam_group) == {0, 2}
    with pytest.raises(InputError, match="each of the 4 users"):
        Eigenbeams(SYSTEM, groups=[0, 1])


def test_more_groups_than_chains_serves_the_strongest():
    system = System(antennas=32, chains=2, users=3, taps=8)
    paths = [(0, 1, -30.0, 1000), (1, 2, 0.0, 100), (2, 5, 30.0, 1000)]
    beams = acquire(bursts(paths, system)[0], system, groups=[0, 1, 2])[2]
    assert beams.beam_group.tolist() == [0, 2]
    assert nmse_db(beams, system, paths) < -25


def covariances_of_one_ray(system, sweep=0):
    u = literal.steering(system.angles_deg[100], system.antennas)
    spectrum = np.eye(1, system.angles, 100)
    return Covariances(sweep=sweep, index=[[0, 0]], lags=[50 * u * u[0]], spectrum=spectrum, noise_power=1.0)


def test_one_ray_still_fills_every_chain_with_its_own_direction():
    weights = Eigenbeams(SYSTEM).process(covariances_of_one_ray(SYSTEM)).weights
    np.testing.assert_allclose(weights.conj().T @ weights, np.eye(8), atol=1e-9)
    assert abs(np.vdot(weights[:, 0], literal.steering(-20, 100))) == pytest.approx(1)


def weights_of(sweep):
    weights = literal.gaussian(np.random.default_rng(sweep), 16, 3)
    return Beams.of(covariances_of_one_ray(SMALL, sweep), SMALL, weights)


def fast_after(sweep):
    return Bursts(sweep=sweep, role="fast", samples=literal.gaussian(np.random.default_rng(9), 2, 16, 4))


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("lag", [0, 3])
def test_fast_bursts_get_their_stated_weights_however_late_those_come(delay, lag):
    combiner, served = started(Combiner, SMALL, delay=delay), []
    for step in range(8 + lag):
        served += combiner.process(fast_after(step)) if step < 8 else []
        served += combiner.process(weights_of(step - lag)) if step >= lag else []
    assert [(each.sweep, each.beams.sweep) for each in served] == [(s, max(s - delay, 0)) for s in range(8)]
    expected = served[-1].beams.weights.conj().T @ fast_after(7).samples
    np.testing.assert_allclose(served[-1].samples, expected, atol=1e-5)


def test_combiner_waits_for_weights_until_released():
    combiner = started(Combiner, SMALL)
    combiner.process(weights_of(0))
    for sweep in range(1, 1 + LOOKAHEAD):
        assert combiner.waits_for() is None
        assert not combiner.process(fast_after(sweep))
    assert combiner.waits_for() == "beams"
    assert [each.beams.sweep for each in combiner.release()] == [0] * LOOKAHEAD


def test_with_a_radio_the_newest_weights_are_used_at_once():
    combiner = started(Combiner, SMALL, wait=False)
    combiner.process(weights_of(1))
    assert combiner.process(fast_after(5))[0].beams.sweep == 1


def test_a_sweep_in_pieces_equals_the_sweep_whole_and_a_broken_one_is_skipped():
    combiner = started(Combiner, SMALL)
    count = len(SMALL.search.weights)
    samples = literal.gaussian(np.random.default_rng(0), 2 * count, 16, 4)
    whole = combiner.process(Bursts(samples=samples, role="search"))
    np.testing.assert_allclose(whole.samples[2, 1], SMALL.search.weights[2].conj().T @ samples[5], atol=1e-5)
    assert combiner.process(Bursts(sweep=1, samples=samples[:2], role="search")) is None
    for first in range(count):
        piece = Bursts(sweep=2, samples=samples[2 * first :][:2], role="search", first_subsector=first)
        pieced = combiner.process(piece)
    assert np.array_equal(pieced.samples, whole.samples)
    assert combiner.counters["incomplete_sweeps"] == 1


def test_a_sweep_of_the_wrong_size_is_refused():
    with pytest.raises(InputError, match="a sweep has shape"):
        started(Scanner).process(Sweep(samples=np.zeros((15, 5, 7, 32))))
