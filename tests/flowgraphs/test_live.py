"""The `live` receiver, whole: detection, tracking, channels with fractional delays, and hard inputs."""

import numpy as np
import pytest
from emulated import scenario

from scattermap.blocks import Beams, Bursts, Event, FastBursts, InputError, Sweep, System
from scattermap.blocks.beams.rate_beams import RateBeams
from scattermap.blocks.covariances.ray_ccm import RayCcm
from scattermap.blocks.detectors.tracker import Tracker
from scattermap.blocks.dsp.link.filters import mmse
from scattermap.blocks.dsp.link.rate import sum_rate
from scattermap.blocks.estimators.joint_estimator import JointEstimator
from scattermap.blocks.frontend.combiner import Combiner
from scattermap.blocks.scanners.ray_scanner import RayScanner
from scattermap.blocks.sources.emulator import Emulator
from scattermap.flowgraphs import Flowgraph, Result, run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SMALL = {"antennas": 32, "users": 4, "taps": 8}


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def scores(settings, sweeps=1, name="live", on_frame=None):
    graph = Flowgraph.load(name)
    graph.override(settings.split())
    graph.remove("paths")
    return run(graph, sweeps=sweeps, in_process=True, on_frame=on_frame).scores


class Receiver:
    """The receiver's blocks, fed bursts that all sub-sectors share."""

    def __init__(self, system, **scanner):
        self.scanner, self.estimator = RayScanner(system, **scanner), JointEstimator(system)
        self.rest = Combiner(system), Tracker(system), RayCcm(system), RateBeams(system)
        for block in (self.scanner, self.estimator, *self.rest):
            block.start()
        self.events, self.next = [], 0

    def sweep(self, samples):
        combiner, tracker, ccm, beams = self.rest
        self.profile = self.scanner.process(combiner.process(Bursts(sweep=self.next, samples=samples)))
        *events, self.map = tracker.process(self.profile)
        self.events += [(event.sweep, event.what, event.user) for event in events]
        self.covariances = ccm.process(self.map)
        self.beams = beams.process(self.covariances)
        self.next += 1
        return self

    def estimate(self, samples):
        combined = self.beams.weights.conj().T @ samples
        return self.estimator.process(FastBursts(samples=combined, beams=self.beams)).channel


def channels(rng, system, paths, bursts=5):
    """(burst, user, tap, antenna) for Rayleigh rays of (user, delay, angle, SNR in dB)."""
    taps = np.zeros((bursts, system.users, system.taps, system.antennas), complex)
    for user, delay, angle, snr_db in paths:
        shape = np.outer(np.sinc(np.arange(system.taps) - delay), system.steering(angle))
        taps[:, user] += 10 ** (snr_db / 20) * gaussian(rng, bursts, 1, 1) * shape
    return taps


def received(rng, system, taps, noise=1.0):
    signal = np.einsum("bkln,klt->bnt", taps, system.training(system.burst_length), optimize=True)
    return signal + noise * gaussian(rng, *signal.shape)


def cell(rng, system, paths, noise=1.0):
    return received(rng, system, channels(rng, system, paths), noise)


@pytest.mark.parametrize(("snr_db", "least_pd"), [(0, 0.9), (30, 0.98)])
def test_one_sweep_finds_the_sixteen_users_of_table_one(snr_db, least_pd):
    trials = [scores(f"system.users=16 source.snr_db={snr_db} system.seed={seed}") for seed in range(3)]
    mean = {name: np.mean([each[name] for each in trials]) for name in ("pd", "false_taps", "pfa")}
    assert mean["pd"] >= least_pd and mean["false_taps"] <= 1.5 and mean["pfa"] <= 6e-3


def test_it_beats_the_paper_on_the_papers_own_scenario():
    live, paper = (scores("system.users=16 source.snr_db=10", 4, name) for name in ("live", "paper"))
    assert live["nmse_db"] < paper["nmse_db"] - 3 and live["sum_rate"] > paper["sum_rate"]


@pytest.mark.parametrize("snr_db", [10, 25])
def test_it_matches_the_informed_receiver_on_overlapping_clusters(snr_db):
    rng, system = np.random.default_rng(snr_db), System()
    paths = [(user, rng.uniform(3, 9), rng.uniform(-44, 44), snr_db) for user in range(4)]
    for user in np.repeat(range(4, 8), 4):
        delay, angle = rng.uniform(2, 28), rng.uniform(-48, 48)
        paths += [(user, delay, rng.normal(angle, 2.5), snr_db - 17) for _ in range(12)]
    taps = channels(rng, system, paths, 105)
    bursts, known, tested = received(rng, system, taps), taps[25:65], taps[65:]
    receiver = Receiver(system)
    for sweep in np.split(bursts[:25], 5):
        receiver.sweep(sweep)

    flat = known.reshape(-1, system.antennas)
    informed = np.linalg.eigh(flat.T @ flat.conj())[1][:, -8:]
    behind = (known @ informed.conj()).reshape(40, -1, 8)
    covariances = np.einsum("bpi,bpj->pij", behind, behind.conj()) / 40
    estimate = mmse(system.training(32).reshape(-1, 32), covariances, np.eye(8))
    ours, theirs = tested @ receiver.beams.weights.conj(), tested @ informed.conj()
    our_error = np.linalg.norm(receiver.estimate(bursts[65:]) - ours) / np.linalg.norm(ours)
    their_estimates = estimate(informed.conj().T @ bursts[65:]).reshape(theirs.shape)
    assert receiver.map.active.all()
    assert sum_rate(ours, 1.0) > 0.95 * sum_rate(theirs, 1.0)
    assert our_error < np.linalg.norm(their_estimates - theirs) / np.linalg.norm(theirs)


@pytest.mark.parametrize(("shared", "sizes"), [(True, {}), (False, {}), (False, {"phase_bits": 2})])
def test_noise_is_marked_at_the_stated_rate(shared, sizes):
    rng, system = np.random.default_rng(0), System(antennas=48, **sizes)
    combiner, scanner, tracker = Combiner(system), RayScanner(system, memory=2), Tracker(system)
    for block in (combiner, scanner, tracker):
        block.start()
    role, count = ("shared", 5) if shared else ("search", 5 * len(system.search.basis))
    noise = (Bursts(sweep=n, role=role, samples=7 * gaussian(rng, count, 48, 32)) for n in range(20))
    profiles = [scanner.process(combiner.process(each)) for each in noise]
    assert profiles[-1].noise_power == pytest.approx(49, rel=0.04)
    for rate in (1e-2, 1e-3):
        tracker.retune(false_alarm=rate)
        frames = [frame for profile in profiles for frame in tracker.process(profile)]
        assert not any(isinstance(frame, Event) for frame in frames)
        assert np.mean([frame.mask for frame in frames]) == pytest.approx(rate, rel=0.25)


def test_a_strong_neighbour_with_many_taps_hides_nothing_and_makes_no_ghost():
    rng, system = np.random.default_rng(1), System(users=4)
    paths = [(0, tap, 10.1, 35) for tap in range(0, 24, 2)] + [(1, 5, 10.6, 10), (2, 3.3, -20.1, 50)]
    # In one sweep the weak user fades out of reach on about one seed in six.
    receiver = Receiver(system)
    for _ in range(3):
        receiver.sweep(cell(rng, system, paths))
    assert receiver.map.active.tolist() == [True, True, True, False]
    assert receiver.map.mask[1, np.searchsorted(system.angles_deg, 10.6), 5]


def test_an_interferer_with_no_pilot_is_not_taken_for_a_user():
    rng, system = np.random.default_rng(2), System(**SMALL)
    receiver = Receiver(system)
    for _ in range(4):
        jammer = 100 * system.steering(12.3)[:, None] * gaussian(rng, 5, 1, 32)
        receiver.sweep(cell(rng, system, [(1, 2, 4.0, 10)]) + jammer)
    assert receiver.events == [(0, "appeared", 1)]


def test_covariances_learn_over_the_memory():
    system = System(**SMALL)
    direction = system.steering(20.0)

    def error(memory):
        rng, receiver, errors = np.random.default_rng(3), Receiver(system, memory=memory), []
        for _ in range(24):
            found = receiver.sweep(cell(rng, system, [(0, 2, 20.0, 20)])).covariances.dense().sum(axis=0)
            errors.append(np.linalg.norm(found / 100 - np.outer(direction, direction.conj())))
        return np.mean(errors[8:])

    # The mean of n Rayleigh powers errs by 0.8 / sqrt(n): 0.13 for 40 bursts, and 0.36 for 5.
    assert error(8) < min(0.3, 0.75 * error(1))


@pytest.mark.parametrize(("snr_db", "memory"), [(0, 5), (30, 5), (30, 20)])
def test_users_are_served_within_two_sweeps_and_dropped_within_five(snr_db, memory):
    rng, system = np.random.default_rng(4), System(**SMALL)
    receiver, steady = Receiver(system, memory=memory), [(0, 1, -20.0, snr_db)]
    for sweep in range(18):
        receiver.sweep(cell(rng, system, steady + [(2, 4.5, -17.0, snr_db)] * (6 <= sweep < 12)))
        assert (receiver.beams.groups >= 0).tolist() == receiver.map.active.tolist()
        assert receiver.beams.groups[0] == 0
    assert [event[1:] for event in receiver.events] == [("appeared", 0), ("appeared", 2), ("lost", 2)]
    assert receiver.events[1][0] in (6, 7) and 12 <= receiver.events[2][0] <= 16


def test_a_user_that_fades_for_a_sweep_keeps_its_beam():
    rng, system = np.random.default_rng(5), System(**SMALL, chains=2)
    receiver, paths = Receiver(system), [(0, 1, -20.0, 25), (1, 3, 15.0, 25)]
    for count in (2, 2, 1, 2):
        weights = receiver.sweep(cell(rng, system, paths[:count])).beams.weights
        assert np.linalg.norm(system.steering(15.0).conj() @ weights) > 0.95
    assert [event[1] for event in receiver.events] == ["appeared"] * 2


def test_drifting_users_keep_their_marks_and_their_groups():
    groups = set()

    def note(_, frame):
        if isinstance(frame, Beams):
            groups.add(tuple(frame.groups))

    assert scores("source.drift_deg=0.1", 25, on_frame=note)["pd"] >= 0.95
    assert groups == {(0, 0, 1, 1, 2, 2, 3, 3)}


def test_a_long_drift_leaves_no_trail_and_keeps_the_informed_rate():
    system = System(users=4)
    emulator, receiver, informed = Emulator(system, drift_deg=0.2), Receiver(system), RateBeams(system)
    informed.start()
    rates, widths = [], []
    for number in range(50):
        sweep = emulator.sweep(number)
        receiver.sweep(sweep.fast_bursts().samples[:5])
        if number >= 40:
            widths.append(receiver.map.mask.sum(axis=1).max() * system.angle_step_deg)
            both = receiver.beams, informed.process(sweep.statistics().covariances)
            rates.append([sum_rate(sweep.truth().behind(each.weights, 32), 1.0) for each in both])
    assert np.divide(*np.sum(rates, axis=0)) > 0.95
    # A cluster of 3 degrees drifts by 1 within the memory, and is marked 3 wider on each side. A trail adds
    # 10.
    assert np.mean(widths) < 12


def test_a_drifting_path_is_not_split_between_two_delays():
    assert scores("system.payload=32 system.fast_bursts=1", 50, "mobile")["false_taps"] < 0.5


def test_a_result_lists_the_covariances_of_the_marked_taps():
    rng, system = np.random.default_rng(9), System(**SMALL)
    receiver = Receiver(system).sweep(cell(rng, system, [(1, 3.5, 10.0, 10)]))
    result = Result.of(system, receiver.map, receiver.covariances, receiver.beams)
    assert result.ccm_index.tolist() == np.argwhere(result.mask.any(axis=1)).tolist()
    assert 0 < len(result.ccm) < len(receiver.covariances.index)


def test_a_line_of_sight_between_taps_is_estimated_with_few_unknowns(tmp_path):
    path = {"delay": 3.3, "angle_deg": 10.14, "spread_deg": 0.01, "k_factor_db": 60.0}
    found = scores(f"system.users=1 source.snr_db=30 source.scenario={scenario(tmp_path, [path])}", 3)
    # One unknown would give -45 dB, and one for each tap -30 dB. The rays around the path make about eight
    # unknowns, and ten seeds gave -35.2 to -36.3 dB.
    assert found["nmse_db"] < -34


def test_it_follows_steps_of_gain_and_noise_and_gaps_in_the_sweeps():
    rng, system = np.random.default_rng(6), System(**SMALL)
    receiver = Receiver(system)
    steps = [(1, 50, 0), (1, 10, 0), (30, 10, 0), (1e-6, 40, 0), (1e6, 20, 100), (1, 20, -50), (1, 20, 3)]
    for gain, snr_db, gap in steps:
        receiver.next += gap
        for _ in range(2):
            receiver.sweep(gain * cell(rng, system, [(0, 1, -20.0, snr_db), (3, 5, 7.0, snr_db)]))
            assert receiver.profile.noise_power == pytest.approx(gain**2, rel=0.2)
            assert np.argwhere(receiver.map.mask.any(axis=1)).tolist() == [[0, 1], [3, 5]]
            assert receiver.profile.bursts <= 25
    assert len(receiver.events) == 2


@pytest.mark.parametrize("seed", range(3))
def test_the_scale_of_the_input_changes_nothing(seed):
    system = System(seed=seed)
    bursts = Emulator(system).sweep(0).fast_bursts().samples[:5]
    plain = Receiver(system).sweep(bursts)
    # Any other factor also rounds the samples, which tips a ray that is on the edge in one sweep of twenty.
    for scale in (2.0**-20, 2.0**20):
        scaled = Receiver(system).sweep(bursts * scale)
        np.testing.assert_array_equal(scaled.map.mask, plain.map.mask)
        np.testing.assert_allclose(scaled.map.power, plain.map.power * scale**2, rtol=1e-6)


@pytest.mark.parametrize("given", [None, 1e-30])
@pytest.mark.parametrize("paths", [[], [(0, 1, -20.0, 0), (1, 2.4, 3.0, 0), (1, 6, 30.0, -10)]])
def test_zero_and_noiseless_bursts_give_finite_results(paths, given):
    rng, system = np.random.default_rng(7), System(**SMALL, noise_power=given)
    receiver = Receiver(system)
    for _ in range(3):
        bursts = cell(rng, system, paths, noise=0)
        receiver.sweep(bursts)
        assert np.isfinite(receiver.map.power).all() and np.isfinite(receiver.estimate(bursts)).all()
        np.testing.assert_allclose(np.linalg.norm(receiver.beams.weights, axis=0), np.ones(8))
        assert np.flatnonzero(receiver.map.active).tolist() == sorted({path[0] for path in paths})


@pytest.mark.parametrize(
    ("settings", "most_nmse_db"),
    [
        ("system.antennas=8 system.chains=2", -25),
        ("system.antennas=256", -28),
        ("system.users=1", -30),
        ("system.chains=16 system.pilots=qpsk", -30),
        ("system.burst_length=16 system.fast_length=16", -25),
        ("system.search_bursts=1", -22),
        ("system.spacing=0.35 system.noise_power=1", -30),
        ("system.phase_bits=4 system.subarrays=true", -22),
        ("source.snr_db=60", -50),
        ("source.snr_db=10 source.near_far_db=15", -40),
        ("scanner.type=scanner scanner.method=amf", -30),
        ("scanner.method=amf", -30),
        ("detector.type=cfar", -30),
        ("ccm.type=ccm", -30),
        ("beams.type=eigenbeams", -30),
        ("beams.groups=[0,0,0,0,2,2,2,2]", -30),
        ("estimator.method=rr-mmse", -15),
        ("estimator.method=ba-ls", -5),
        ("estimator.method=ls", -1),
    ],
)
def test_other_sizes_and_blocks(settings, most_nmse_db):
    found = scores(settings, 2)
    assert found["users_found"] == 1 and found["pd"] >= 0.9 and found["nmse_db"] < most_nmse_db


def test_the_method_can_change_while_running_and_only_the_fit_has_state():
    system = System(**SMALL)
    scanner = RayScanner(system, method="mf")
    scanner.start()
    sweep = Sweep(samples=gaussian(np.random.default_rng(8), len(system.search.basis), 5, 8, 32))
    for method in ("rays", "amf", "rays"):
        scanner.retune(method=method)
        assert hasattr(scanner.process(sweep), "fitted") == (method == "rays") != scanner.stateless


def test_sizes_past_the_limit_and_wrong_groups_are_refused():
    with pytest.raises(InputError, match="past the limit"):
        RayScanner(System(antennas=4096, users=160, angles=90))
    with pytest.raises(InputError, match="groups"):
        RateBeams(System(), groups=[0, 1])
