"""The scanner and the tracker on input that is made here: still channels, other arrays, and OFDM."""

import numpy as np
import pytest
from ofdm import noise, srs_config, srs_resource

from scattermap.blocks import Bursts, InputError, Profile, Sweep, System
from scattermap.blocks.detectors.tracker import Tracker
from scattermap.blocks.frontend.combiner import Combiner
from scattermap.blocks.scanners.ray_scanner import RayScanner

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ROLLOFF = 0.35


def tracked(system, *sweeps, role="shared", rolloff=0.0, **tracker):
    """The last map, and the users that were present in any."""
    blocks = Combiner(system), RayScanner(system), Tracker(system, **tracker)
    for block in blocks:
        block.start()
    ever = np.zeros(system.users, bool)
    for number, samples in enumerate(sweeps):
        sweep = blocks[0].process(Bursts(sweep=number, samples=samples, role=role, rolloff=rolloff))
        *_, found = blocks[2].process(blocks[1].process(sweep))
        ever |= found.present
    return found, ever.tolist()


def raised_cosine(times):
    return np.sinc(times) * np.cos(np.pi * ROLLOFF * times) / (1 - (2 * ROLLOFF * times) ** 2)


def still_room(rng, antennas, strongest_db, length=32, taps=32):
    """Three of four users, each with a direct path and an echo, as one noiseless burst (antenna, time)."""
    chips = rng.choice([-1.0, 1.0], (4, taps - 1 + length))
    sizes = {"antennas": antennas, "chains": antennas, "first_angle_deg": -60, "sector_deg": 120}
    system = System(users=4, taps=taps, burst_length=length, fast_length=length, pilots=chips, **sizes)
    times = np.arange(length)[:, None] + taps - 1 - np.arange(chips.shape[1])
    burst = np.zeros((antennas, length), complex)
    for user, snr_db in enumerate((strongest_db, 25, 25)):
        first = rng.uniform(2, 3)
        for delay, amplitude in ((first, 1), (first + rng.uniform(1, 4), 0.5)):
            phases = np.pi * np.arange(antennas) * np.sin(rng.uniform(-0.85, 0.85)) + rng.uniform(0, 7)
            gain = amplitude * 10 ** (snr_db / 20) / antennas**0.5
            burst += gain * np.outer(np.exp(1j * phases), raised_cosine(times - delay) @ chips[user])
    return system, burst


def clipped(samples):
    limit = 2 * samples.real.std()
    return samples.real.clip(-limit, limit) + 1j * samples.imag.clip(-limit, limit)


FAULTS = {
    "none": lambda rng, y: y,
    "image": lambda rng, y: y + 10 ** (-30 / 20) * y.conj(),
    "phase noise": lambda rng, y: y * np.exp(0.01j * rng.normal(size=(len(y), 1, y.shape[2])).cumsum(axis=2)),
    "unknown phases": lambda rng, y: y * np.exp(2j * np.pi * rng.random((y.shape[1], 1))),
    "clipping": lambda rng, y: clipped(y),
}


@pytest.mark.parametrize("antennas", [4, 8])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_still_room_gives_its_users_and_no_other(antennas, fault):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        system, burst = still_room(rng, antennas, 25 if fault == "clipping" else 50)
        samples = FAULTS[fault](rng, burst + noise(rng, 40, *burst.shape))
        found, ever = tracked(system, samples, rolloff=ROLLOFF)
        assert ever == [True, True, True, False] and not found.mask[3].any()


def test_a_user_that_the_framer_did_not_hear_shows_only_if_it_is_strong():
    rng = np.random.default_rng(0)
    system, burst = still_room(rng, 8, 50)
    samples = system.search.weights[:, None].conj().swapaxes(2, 3) @ (burst + noise(rng, 5, *burst.shape))
    sweep = Sweep(samples=samples, shared=True, rolloff=ROLLOFF, heard=[0, 1, 0, 0])
    scanner, tracker = RayScanner(system), Tracker(system)
    for block in (scanner, tracker):
        block.start()
    *_, found = tracker.process(scanner.process(sweep))
    assert found.present.tolist() == found.mask.any(axis=(1, 2)).tolist() == [True, True, False, False]


def test_one_long_burst_on_an_uncalibrated_array_gives_its_users():
    rng = np.random.default_rng(0)
    system, burst = still_room(rng, 8, 40, length=313, taps=8)
    samples = FAULTS["unknown phases"](rng, burst + noise(rng, 1, *burst.shape))
    found, ever = tracked(system, samples, rolloff=ROLLOFF)
    assert ever == [True, True, True, False] and found.noise_power == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize("role", ["shared", "search"])
@pytest.mark.parametrize(
    ("array", "azimuth", "elevation"),
    [("panel:6x6", -31, 17), ("panel:2x4x2", 22, -9), ("circle:5,radius=0.4", 179, 0)],
)
def test_the_rays_give_a_paths_covariance_on_any_array(array, azimuth, elevation, role):
    rng, system = np.random.default_rng(1), System(array=array, users=3, taps=8)
    aperture, bursts = system.aperture, 10 * (len(system.search.basis) if role == "search" else 1)
    az, el = np.deg2rad([azimuth, elevation])
    towards = [np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)]
    slant = np.deg2rad(aperture.slant_deg)
    response = np.exp(2j * np.pi * aperture.positions @ towards) * (np.cos(slant) + 0.7j * np.sin(slant))
    response /= np.linalg.norm(response)
    burst = 10 * np.outer(response, np.sinc(np.arange(8) - 3.4) @ system.training(32)[1])
    phases = np.exp(2j * np.pi * rng.random((2, bursts // 2, 1, 1)))
    found, ever = tracked(system, *(phases * burst + noise(rng, 2, bursts // 2, *burst.shape)), role=role)
    rays = found.fitted
    held = rays.power @ np.abs(rays.responses(system).conj() @ response) ** 2
    assert ever == [False, True, False]
    # The grid keeps 90% of a path, and its neighbours' powers are corrected only roughly.
    assert held > 0.85 * rays.power.sum() and 50 < held < 200
    assert rays.power @ rays.delay_taps / rays.power.sum() == pytest.approx(3.4, abs=0.15)
    assert found.mask[1, system.looks.nearest(azimuth, elevation), 3]


@pytest.mark.parametrize("array", ["panel:4x4", "panel:2x4x2"])
def test_noise_is_marked_at_the_stated_rate_on_a_panel(array):
    rng, system = np.random.default_rng(2), System(array=array, users=16)
    bursts = 5 * len(system.search.basis)
    found, ever = tracked(system, *noise(rng, 3, bursts, 16, 32), role="search", false_alarm=0.02)
    # The 16 x 32 pilots have 32 dimensions, so one map's rate scatters by some 15%.
    assert not any(ever) and found.mask.mean() == pytest.approx(0.02, rel=0.5)


@pytest.mark.parametrize("snr_db", [50, 200])
def test_strong_polarised_paths_do_not_hide_in_the_background(snr_db):
    rng, system = np.random.default_rng(7), System(array="panel:2x4x2", chains=4, users=3, taps=8)
    paths = system.steering(np.array([-20.0, 35.0]))[:, :, None] * system.training(32)[[0, 1], [1, 5], None]
    samples = np.tensordot(noise(rng, 5, 2), paths, 1) + 10 ** (-snr_db / 20) * noise(rng, 5, 16, 32)
    found, ever = tracked(system, samples)
    assert ever == [True, True, False] and found.power.min() >= 0


def test_a_strong_cyclic_shift_makes_no_user_of_its_silent_neighbours():
    rng = np.random.default_rng(3)
    system = System(antennas=8, srs=srs_config(srs_resource(ports=4, c_srs=12), prbs=66, khz=120))
    sent = system.ofdm.config.grid(0)
    tones = np.arange(792) / 792
    grid = sum(
        gain * system.steering(angle)[:, None, None] * sent[user] * np.exp(-2j * np.pi * tones * delay)
        for user, angle, delay, gain in ((0, 10.3, 0.4, 100), (2, 12.0, 20.6, 1))
    )
    bursts = [system.ofdm.from_grids({0: grid + noise(rng, *grid.shape)}, 0) for _ in range(5)]
    found, ever = tracked(system, np.array(bursts))
    assert ever == [True, False, True, False] and found.noise_power == pytest.approx(1, rel=0.15)


def test_one_snapshot_of_one_subcarrier_gives_its_paths_and_a_silent_user_no_noise_power():
    rng, system = np.random.default_rng(4), System(antennas=64, users=3, subcarriers=1)
    estimates = noise(rng, 1, 3, 64, 1) * np.array([1, 1, 0])[:, None, None]
    estimates[0, 0, :, 0] += (
        10 * np.exp(1j * np.pi * np.outer(np.arange(64), np.sin(np.deg2rad([0, 7])))) @ [1, 1j]
    )
    found, ever = tracked(system, system.ofdm.from_estimates(estimates))
    rays = found.fitted
    assert ever == [True, False, False] and 0.5 < found.noise_power < 2
    shares = [rays.power[np.abs(rays.azimuth_deg - angle) < 1].sum() / rays.power.sum() for angle in (0, 7)]
    assert min(shares) > 0.25 and sum(shares) > 0.95


@pytest.mark.parametrize("array", ["line:16", "panel:4x4"])
def test_behind_another_scanner_the_tracker_follows_false_alarm_and_says_what_it_cannot_do(array, caplog):
    rng, system = np.random.default_rng(5), System(array=array, users=2)
    profile = Profile(power=rng.exponential(size=(2, system.angles, 32)), noise_power=1.0)
    marks = []
    for rate in (0.1, 1e-20):
        tracker = Tracker(system, false_alarm=rate)
        tracker.start()
        for _ in range(2):
            *_, found = tracker.process(profile)
        marks.append(found.mask.mean())
    assert 0.05 < marks[0] < 0.11 and marks[1] == 0
    assert ["no known law on noise" in each.message for each in caplog.records] == [True, True]


def test_an_array_with_too_many_directions_is_refused_before_any_work():
    with pytest.raises(InputError, match="past the limit"):
        RayScanner(System(array="panel:64x64", angles=1024, users=1, taps=1))


@pytest.mark.parametrize("arrives", [6, 7, 8])
def test_a_new_path_of_a_steady_user_and_a_new_user_show_at_once_in_any_turn(arrives):
    rng, system = np.random.default_rng(arrives), System(antennas=8, chains=8, users=3, taps=8, angles=45)

    def path(user, tap, angle_deg, amplitude):
        return (
            amplitude
            * noise(rng, 5, 1, 1)
            * np.outer(system.steering(angle_deg), system.training(32)[user, tap])
        )

    steady = [path(0, 1, -20, 10) + path(1, 2, 10, 10) + noise(rng, 5, 8, 32) for _ in range(arrives + 1)]
    before, _ = tracked(system, *steady)
    assert before.present.tolist() == [True, True, False] and not before.mask[0, :, 6].any()
    assert before.mask[0, :, 1].any() and before.mask[1, :, 2].any()
    assert tracked(system, *steady[:-1], steady[-1] + path(0, 6, 30, 2))[0].mask[0, :, 6].any()
    assert tracked(system, *steady[:-1], steady[-1] + path(2, 4, 30, 1.2))[0].present[2]
