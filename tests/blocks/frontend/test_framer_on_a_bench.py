"""Free-running transmitters and dirty front ends."""

import time

import numpy as np
import pytest
from rooms import EVERYTHING, FREE, LENGTH, PERIOD, line, make_room, noise
from streams import chunked, textbook_pulse

from scattermap.blocks import Bursts, Samples, System
from scattermap.blocks.core.frames.transmitters import Transmitters
from scattermap.blocks.dsp.sync import newest
from scattermap.blocks.frontend.framer import Framer
from scattermap.flowgraphs import acquire

SETTINGS = {"oversampling": 2, "max_offset": 0.05}


def framed(system, frames, **params):
    """All bursts, the last report on the transmitters, and the block."""
    framer = Framer(system, **params)
    framer.connected = {"samples", "bursts", "transmitters"}
    framer.start()
    out = [each for frame in frames for each in framer.process(frame)] + framer.finish()
    framer.close()
    bursts = np.concatenate([each.samples for each in out if isinstance(each, Bursts)])
    return bursts, [each for each in out if isinstance(each, Transmitters)][-1], framer


def framed_room(room):
    return framed(room.system, chunked(room.samples, 3000), **SETTINGS)


def received(pilot, delay):
    """What a burst holds of a path: the pulse is matched with itself numerically."""
    grid = np.arange(-160, 161) / 8
    lags = np.arange(31, LENGTH)[:, None] - np.arange(LENGTH) - delay
    return textbook_pulse(lags[..., None] - grid) @ textbook_pulse(grid) / 8 @ pilot


def true_fit(room, bursts, shared=False, response=line):
    """Each true path's gain (path, burst) over its true size, and what the paths leave."""
    origin = min(paths[0][0] for paths in room.paths)
    columns = [
        abs(gain) * np.outer(response(angle, bursts.shape[1]), received(pilot, delay - start)).ravel()
        for pilot, paths in zip(room.system.chips, room.paths, strict=False)
        for start in [origin if shared else paths[0][0]]
        for delay, angle, gain in paths
    ]
    flat = bursts.reshape(len(bursts), -1).T
    gains = np.linalg.lstsq(np.transpose(columns), flat)[0]
    return np.abs(gains), (flat - np.transpose(columns) @ gains).T.reshape(bursts.shape)


def assert_only_paths_and_noise(room, bursts, **options):
    gains, left = true_fit(room, bursts, **options)
    # The weakest echo has 32 dB in a burst, so its size errs by 2% RMS. The noise is known to 1.5%.
    assert np.abs(gains - 1).max() < 0.12
    assert np.mean(np.abs(left) ** 2) * 256 / (256 - len(gains)) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(
    "room",
    [{"free": FREE}, {"free": ["offsets"]}, EVERYTHING, EVERYTHING | {"image_db": -30}],
    ids=["free-running", "own offsets", "everything", "everything and an image"],
)
def test_each_user_is_measured_and_put_at_the_origin(room):
    room = make_room(3, **room)
    bursts, report, _ = framed_room(room)
    assert report.found.tolist() == [True, True, True, False] and report.clock.tolist() == [0, 1, 2, -1]
    assert np.abs(report.offset[:3] - room.offsets).max() < 1e-4
    assert np.abs(report.clock_ppm[:3] - room.ppm).max() < 2
    assert np.abs((report.start[:3] - room.first_paths + 64) % PERIOD - 64).max() < 0.05
    assert_only_paths_and_noise(room, bursts)


@pytest.mark.parametrize(
    "room",
    [{"levels_db": (25, 0, 0)}, {"tone_db": 20}, {"packets_db": 15}, {"dc_db": 0}, {"data": 40}],
    ids=lambda room: next(iter(room)),
)
def test_users_on_one_clock_keep_their_common_origin_and_lose_the_interference(room, caplog):
    room = make_room(4, **room)
    bursts, report, _ = framed_room(room)
    assert report.clock.tolist() == [0, 0, 0, -1] and not caplog.text
    assert_only_paths_and_noise(room, bursts, shared=True)


@pytest.mark.parametrize("late", [31, 35, 38])
def test_a_start_near_the_end_of_the_taps_loses_no_path(late):
    room = make_room(11, starts=[0, late], levels_db=(0, 0), bursts=15)
    bursts, report, _ = framed_room(room)
    assert report.clock.tolist() == [0, 1, -1]
    assert_only_paths_and_noise(room, bursts)


def test_a_clock_error_alone_sets_a_user_apart():
    room = make_room(3, free=["ppm"])
    assert np.ptp(room.ppm) > 15
    report = framed_room(room)[1]
    # The first 16 bursts measure a difference in drift to about 1.3 ppm, and five times that parts two users.
    assert len(set(report.clock[:3])) > 1 and np.abs(report.clock_ppm[:3] - room.ppm).max() < 6.5


def test_a_user_beyond_the_searched_offsets_is_named(caplog):
    room = make_room(2, free=FREE, bursts=15)
    sizes = np.sort(np.abs(room.offsets))
    assert sizes[2] - sizes[1] > 0.015
    report = framed(room.system, chunked(room.samples, 3000), oversampling=2, max_offset=sizes[1])[1]
    assert report.found.sum() == 2
    assert f"user {np.abs(room.offsets).argmax()} (from 0) has a carrier offset" in caplog.text


def test_retimed_noise_is_white_so_that_no_pilot_gains_at_any_delay():
    room = make_room(5, free=FREE, bursts=150)
    left = true_fit(room, framed_room(room)[0])[1].reshape(-1, 32)
    values = np.linalg.eigvalsh(left.conj().T @ left / len(left))
    # Marchenko and Pastur's edges for 1200 x 32 are 0.70 and 1.35. The true fit takes up to a quarter more.
    assert values[0] > 0.55 and values[-1] < 1.4


def test_a_weak_echo_survives_being_retimed():
    room = make_room(6, free=FREE, snr_db=30)
    echo = make_room(6, free=FREE, snr_db=30, extra_echo=(1, 9.4, 50.0, -28))
    gains = true_fit(echo, framed_room(echo)[0])[0]
    assert len(gains) == 7 and np.sqrt(np.mean(gains[4] ** 2)) == pytest.approx(1, abs=0.1)
    assert true_fit(echo, framed_room(room)[0])[0][4].mean() < 0.2


def test_a_jammer_that_never_pauses_is_not_hidden_from_the_receiver():
    room = make_room(12, free=FREE, bursts=20)
    jammer = 35 * np.outer(noise(np.random.default_rng(0), len(room.samples)), line(60))
    bursts = framed_room(room._replace(samples=room.samples + jammer))[0]
    # The matched filter passes half of its power.
    assert np.mean(np.abs(line(60).conj() @ bursts / 8) ** 2) == pytest.approx(35**2 / 2, rel=0.2)


def circle(angle_deg, antennas):
    return np.exp(2.5j * np.cos(np.radians(4 * angle_deg) - 2 * np.pi * np.arange(antennas) / antennas))


def scrambled(angle_deg, antennas):
    return line(angle_deg, antennas) * np.exp(1j * np.arange(antennas) ** 3.0)


@pytest.mark.parametrize(("response", "antennas"), [(circle, 5), (scrambled, 36)])
def test_the_array_may_be_any(response, antennas):
    room = make_room(7, free=FREE, response=response, antennas=antennas, bursts=20)
    assert_only_paths_and_noise(room, framed_room(room)[0], response=response)


@pytest.mark.parametrize(
    ("room", "warns"),
    [({"clip": 0.05}, True), ({"phase_noise": 0.01}, False), ({"image_db": -30}, False)],
    ids=["clipping", "phase noise", "image"],
)
def test_distortion_adds_no_user(room, warns, caplog):
    report = framed_room(make_room(8, levels_db=(15, 0, 0), bursts=20, **room))[1]
    assert report.found.tolist() == [True, True, True, False]
    assert ("clipping" in caplog.text) == warns


def in_turn(frames, offsets, seed):
    """Two users send one sequence in turn, then data, to an array without calibration whose channels skew."""
    rng = np.random.default_rng(seed)
    symbol = np.fft.ifft(rng.choice([-1, 1], 64) * (np.abs(np.fft.fftfreq(64) - 1e-3) < 0.42)) * 8
    pilots = np.kron(np.eye(3), np.tile(symbol, 3)[32:])
    samples = noise(rng, 75 + 1500 * frames, 8)
    for user, (offset, size) in enumerate(zip(offsets, (10, 25), strict=True)):
        sent = np.concatenate([[0] * 75, *([*pilots[user, :320], *noise(rng, 900), *[0] * 280],) * frames])
        sent *= np.exp(2j * np.pi * offset * np.arange(len(sent)))
        for antenna in range(8):
            taps = np.roll([1, 0.3, 0, 0], antenna % 3) * size * noise(rng, 4)
            samples[:, antenna] += np.convolve(sent, taps)[: len(sent)]
    return System(antennas=8, users=3, taps=8, burst_length=473, pilots=pilots), samples


@pytest.mark.parametrize(("frames", "offsets"), [(1, (0, 0)), (1, (0.004, -0.01)), (30, (0.004, -0.01))])
def test_users_who_send_one_sequence_in_turn_are_told_apart(frames, offsets):
    system, samples = in_turn(frames, offsets, seed=frames)
    bursts, report, _ = framed(system, chunked(samples, 5000))
    assert len(bursts) == frames and report.found.tolist() == [True, True, False]
    assert report.start[:2].tolist() == [75, 75]
    assert report.offset[:2] == pytest.approx(offsets, abs=1e-4)
    powers = np.mean(np.abs(bursts[..., :304].reshape(frames, 8, 2, -1)) ** 2, axis=(1, 3))
    assert np.ptp(powers / powers[0]) < 0.2


def test_a_user_who_starts_later_on_its_own_clock_is_found():
    alone = make_room(9, free=FREE, levels_db=(0, -200), bursts=120)
    both = make_room(9, free=FREE, levels_db=(0, 0), bursts=120)
    half = len(alone.samples) // 2
    samples = np.concatenate([alone.samples[:half], both.samples[half:]])
    bursts, report, framer = framed(both.system, chunked(samples, 3000), **SETTINGS)
    assert report.found.tolist() == [True, True, False] and not framer.counters["origin_moves"]
    assert len(bursts) >= 115
    assert_only_paths_and_noise(both, bursts[-50:])


@pytest.mark.parametrize("seed", range(2))
def test_everything_at_once_gives_the_table_of_paths(seed):
    room = make_room(20 + seed, **EVERYTHING)
    result = acquire(
        room.samples, room.system.pilots, settings={f"framer.{k}": v for k, v in SETTINGS.items()}
    )
    assert result.path_user.tolist() == [0, 0, 1, 1, 2, 2] and not result.mask[3].any()
    delays, angles = np.array([(d - paths[0][0], a) for paths in room.paths for d, a, _ in paths]).T
    assert np.abs(result.path_azimuth_deg - angles).max() < 1
    assert np.abs(result.path_delay - delays).max() < 0.15


@pytest.fixture(scope="module")
def long_room():
    return make_room(10, free=FREE, bursts=400)


def behind_a_radio(room, is_busy, **params):
    """The frames of bursts, each with the stream's length when it came, and the counters."""
    framer = Framer(room.system, **SETTINGS, **params)
    framer.live_input, out, deadline = True, [], time.monotonic() + 120
    framer.start()
    for number, frame in enumerate(chunked(room.samples, 10_000)):
        framer.reader_busy, end = is_busy(number), frame.sample_index + len(frame.samples)
        out += [(each, end) for each in framer.process(frame)]
        # The stream pauses while the framer's thread works, so that the machine's load does not matter.
        while framer._newest and framer._newest.working:
            assert time.monotonic() < deadline
            time.sleep(0.005)
            out += [
                (each, end) for each in framer.process(Samples(sample_index=end, samples=frame.samples[:0]))
            ]
    out += [(each, end) for each in framer.finish()]
    framer.close()
    return out, framer.counters


def test_keeping_up_hands_on_the_newest_bursts_and_counts_the_rest(long_room):
    out, counters = behind_a_radio(long_room, lambda number: number % 3, max_rate=1e9)
    assert [frame.sweep for frame, _ in out] == list(range(5))
    # A stretch and its margins are 21 periods long, and the stream gains 39 with each chunk.
    assert all(end - frame.sample_index < 21 * 2 * PERIOD for frame, end in out)
    assert counters["bursts"] == 25 and 370 <= counters["bursts"] + counters["skipped"] <= 400
    assert_only_paths_and_noise(long_room, np.concatenate([frame.samples for frame, _ in out]))


def test_keeping_up_works_on_the_pieces_between_frequent_gaps(long_room, monkeypatch):
    monkeypatch.setattr(newest, "_FOLLOW_EVERY_S", 0)
    framer, out = Framer(long_room.system, **SETTINGS, keep_up=True, max_rate=1e9), []
    framer.start()
    for frame in chunked(long_room.samples, 3000)[:8:2]:
        out += framer.process(frame)
        framer._newest._pool.submit(int).result(60)
    framer.close()
    assert_only_paths_and_noise(long_room, np.concatenate([frame.samples for frame in out]))


def test_a_reader_that_is_always_busy_gets_only_the_last_sweep(long_room):
    assert len(behind_a_radio(long_room, lambda number: True)[0]) == 1


def test_no_more_sweeps_are_handed_on_than_the_rate_allows(long_room):
    assert len(behind_a_radio(long_room, lambda number: False, max_rate=1e-3)[0]) == 2


def test_keeping_up_can_be_turned_off(long_room):
    out, counters = behind_a_radio(long_room, lambda number: True, keep_up=False)
    assert len(out) >= 79 and not counters["skipped"]
