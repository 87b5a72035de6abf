import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from streams import PATHS, SMALL, chunked, drive, error_db, make_stream

from scattermap.blocks import InputError, Samples, System
from scattermap.blocks.dsp.sync import synchronizer
from scattermap.blocks.frontend.framer import Framer

LENGTH = 39


def spaced(count, idle=(0, 0), first=57):
    gaps = np.random.default_rng(1).integers(idle[0], idle[1] + 1, count)
    return first + np.cumsum(LENGTH + gaps) - LENGTH - gaps[0]


def framed(stream, frames=None, **params):
    """The position and the samples of each burst."""
    system = System(**stream.system.model_dump() | {"search_bursts": 1})
    out = drive(Framer(system, **params), frames or chunked(stream.samples, 700))
    return np.array([each.sample_index for each in out]), np.concatenate([each.samples for each in out])


@pytest.mark.parametrize("idle", [(0, 0), (25, 25), (0, 150), (900, 1500)])
def test_bursts_are_the_streams_own_samples(idle):
    stream = make_stream(spaced(40 if idle[0] < 100 else 15, idle))
    positions, bursts = framed(stream)
    assert positions.tolist() == stream.positions.tolist()
    assert np.array_equal(bursts, [stream.samples[at : at + 32].T for at in positions])


@pytest.mark.parametrize("users", [1, 12])
def test_timing_holds_far_below_the_noise_at_one_antenna(users):
    paths = [(user, (3 * user) % 8, 6.0 * user - 35) for user in range(users)]
    stream = make_stream(spaced(20, (0, 60)), snr_db=4, paths=paths, antennas=100, users=users)
    assert framed(stream)[0].tolist() == stream.positions.tolist()


def test_a_weak_earliest_user_sets_the_origin():
    system = System(**SMALL)
    sent = system.chips * np.array([[0.05], [1], [1]])
    stream = make_stream(spaced(25), snr_db=35, sent=sent)
    assert framed(stream)[0].tolist() == stream.positions.tolist()


@pytest.mark.parametrize("seed", range(4))
def test_a_fading_users_echo_is_not_taken_for_its_first_path(seed):
    paths = [(0, 0, 10.0), (0, 3, 22.0)]
    stream = make_stream(spaced(40, (20, 60)), 25, paths=paths, seed=seed, antennas=2, chains=1)
    assert np.isin(framed(stream)[0], stream.positions).sum() >= 38


def test_first_tap_leaves_room_before_the_earliest_path():
    stream = make_stream(spaced(15), paths=[(0, 3, 0.0), (1, 6, 20.0)])
    assert (framed(stream)[0] - stream.positions).tolist() == [3] * 15
    assert framed(stream, first_tap=3)[0].tolist() == stream.positions.tolist()


@pytest.mark.parametrize(
    ("oversampling", "offset", "late"),
    [
        (1, 0.0195, 0),
        (1, -0.007, 0),
        (2, 0.004, 0.5),
        (2.5, -0.015, 0.3),
        (4, 0.0, np.random.default_rng(2).random(45)),
        (2, 0.001, 0.02 * np.arange(45)),
    ],
    ids=["edge", "offset", "half-chip", "any-ratio", "each-its-own", "drifting"],
)
def test_pulses_timing_and_carrier_offset_are_undone(oversampling, offset, late):
    stream = make_stream(spaced(45, (2, 30)) + late, 45, oversampling, offset)
    positions, bursts = framed(stream, oversampling=oversampling)
    assert np.abs(positions - stream.positions).max() < 0.6
    assert error_db(bursts, stream.bursts) < -33


@pytest.mark.parametrize("offset", [0.0045, -0.006])
def test_a_chirps_offset_is_not_taken_for_a_delay(offset):
    stream = make_stream(spaced(20, (2, 30)), 30, 2, offset * 63 / 39, pilots="zadoff-chu")
    assert np.abs(framed(stream, oversampling=2)[0] - stream.positions).max() < 0.6


CHUNKED = make_stream(spaced(50, (0, 20)) + 0.3, oversampling=2, offset=0.003)


@settings(max_examples=4)
@given(st.lists(st.integers(0, len(CHUNKED.samples)), min_size=1, max_size=40))
def test_chunk_sizes_change_nothing(cuts):
    edges = [0, *sorted(cuts)]
    pieces = np.split(CHUNKED.samples, edges[1:])
    frames = [Samples(sample_index=at, samples=piece) for at, piece in zip(edges, pieces, strict=True)]
    expected = framed(CHUNKED, chunked(CHUNKED.samples, 3), oversampling=2)
    assert all(map(np.array_equal, framed(CHUNKED, frames, oversampling=2), expected))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scale_changes_nothing(scale):
    stream = make_stream(spaced(12, (0, 40)))
    assert framed(stream, chunked(stream.samples * scale, 500))[0].tolist() == stream.positions.tolist()


@pytest.mark.parametrize("known", [True, False])
def test_no_burst_is_made_across_a_gap(known):
    stream = make_stream(spaced(30), 45, oversampling=2)
    cut, resumed = stream.positions[14] + 20, stream.positions[17] + 21
    after = Samples(sample_index=resumed if known else cut, samples=stream.samples[resumed:], gap=not known)
    _, bursts = framed(stream, [Samples(samples=stream.samples[:cut]), after], oversampling=2)
    assert error_db(bursts, np.delete(stream.bursts, range(14, 18), axis=0)) < -30


def test_a_stream_may_begin_and_end_within_a_burst():
    stream = make_stream(spaced(16), snr_db=40)
    low, high = stream.positions[1] + 1, stream.positions[-2] + 32
    positions, _ = framed(stream, chunked(stream.samples[low:high], 100, low))
    assert positions.tolist() == stream.positions[2:-1].tolist()


@pytest.mark.parametrize(("staying", "lost"), [(PATHS[1:], 0), (PATHS[3:], 32)])
def test_the_origin_stays_when_the_earliest_user_leaves(monkeypatch, staying, lost):
    monkeypatch.setattr(synchronizer, "_SURVEY_AFTER", 70)
    before, after = make_stream(spaced(40)), make_stream(spaced(80), paths=staying, seed=1)
    positions, _ = framed(before, chunked(np.concatenate([before.samples, after.samples]), 999))
    sent = {*before.positions, *(after.positions + len(before.samples))}
    assert set(positions) <= sent and len(sent) - len(positions) <= lost


def test_new_users_are_found_after_the_old_ones_have_gone(caplog):
    before = make_stream(spaced(20), paths=[(0, 0, -30.0)])
    after = make_stream(spaced(40, first=4000), paths=[(1, 0, 25.0)], seed=1)
    positions, _ = framed(before, chunked(np.concatenate([before.samples, after.samples]), 999))
    assert positions.tolist() == [*before.positions, *(after.positions + len(before.samples))]
    assert "origin was chosen again" in caplog.text


@pytest.mark.parametrize(
    ("count", "params", "expected"),
    [
        (12, {}, [(0, "shared", 0, 5), (1, "shared", 0, 5)]),
        (3, {}, [(0, "shared", 0, 3)]),
        (13, {"fast": True}, [(0, "shared", 0, 5), (0, "fast", 0, 3), (1, "shared", 0, 5)]),
        (
            13,
            {"fast": True, "sweep": "search"},
            [(0, "search", 0, 5), (0, "search", 1, 5), (0, "fast", 0, 3)],
        ),
    ],
)
def test_roles(count, params, expected):
    stream = make_stream(spaced(count), subsectors=2, fast_bursts=3, fast_length=20)
    out = drive(Framer(stream.system, **params), chunked(stream.samples, 100))
    assert [(each.sweep, each.role, each.first_subsector, len(each.samples)) for each in out] == expected
    assert all(each.samples.shape[2] == (20 if each.role == "fast" else 32) for each in out)


OTHER_PILOTS = np.random.default_rng(5).choice([-1, 1], (3, LENGTH))


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (np.zeros((500, 16)), "every sample is zero"),
        (np.ones((20, 16)), "fewer than one burst"),
        (np.full((500, 16), np.nan), "NaN"),
        (np.ones((500, 8)), "8 channels, but system.antennas is 16"),
        (make_stream(spaced(30), snr_db=-100).samples, "no pilots.*channel count"),
        (make_stream(spaced(30), sent=OTHER_PILOTS).samples, "no pilots.*these pilots"),
        (make_stream(63 * np.arange(30), oversampling=2).samples, "no pilots"),
        (make_stream(63 * np.arange(30), antennas=32).samples.reshape(-1, 16), "no pilots"),
        (make_stream(spaced(30), oversampling=4).samples, "no pilots.*oversampled"),
    ],
)
def test_a_useless_stream_is_refused_with_its_cause(samples, cause):
    with pytest.raises(InputError, match=cause):
        drive(Framer(System(**SMALL)), chunked(samples, 400))


def test_losing_samples_of_a_live_source_names_the_remedy(caplog):
    stream = make_stream(spaced(15))
    framer = Framer(stream.system, keep_up=False)
    framer.live_input = True
    drive(framer, [Samples(samples=stream.samples), Samples(sample_index=9000, samples=stream.samples)])
    assert "framer.keep_up" in caplog.text


def test_no_burst_is_made_where_the_rhythm_expects_one_that_was_not_sent():
    stream = make_stream(np.delete(spaced(200, (25, 25)), [120, 170, 171]))
    assert framed(stream)[0].tolist() == stream.positions.tolist()


def test_a_live_stream_without_pilots_warns_once(caplog):
    framer = Framer(System(**SMALL | {"antennas": 4}))
    framer.start()
    for frame in chunked(np.random.default_rng(0).normal(size=(70_000, 4)), 5000):
        assert not framer.process(frame)
    assert caplog.text.count("no pilots in the last") == 1


@pytest.mark.parametrize(
    ("system", "params", "cause"),
    [
        ({}, {"oversampling": 1.2}, "at least 1.35"),
        ({}, {"first_tap": 8}, "less than system.taps"),
        ({"payload": 16}, {"fast": True}, "pilots only"),
    ],
)
def test_settings_that_cannot_work_are_refused(system, params, cause):
    with pytest.raises(InputError, match=cause):
        Framer(System(**SMALL | system), **params)


@settings(max_examples=25)
@given(
    st.integers(1, 12), st.integers(2, 40), st.integers(1, 9), st.sampled_from([1, 1.7]), st.integers(0, 99)
)
def test_awkward_sizes_give_bursts_or_a_message(taps, length, antennas, oversampling, seed):
    sizes = {"taps": taps, "burst_length": length, "fast_length": length, "antennas": antennas, "chains": 1}
    paths = [(0, 0, 5.0), (1, taps - 1, -25.0)]
    starts = seed + (taps + length + seed % 7) * np.arange(45)
    stream = make_stream(starts, 30, oversampling, paths=paths, seed=seed, **sizes)
    try:
        _, bursts = framed(stream, oversampling=oversampling, first_tap=seed % taps)
    except InputError:
        assert taps + length < 24
    else:
        assert np.isfinite(bursts).all() and bursts.shape[1:] == (antennas, length)


@pytest.mark.parametrize("looped", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_ends_of_bursts_do_not_pass_for_earlier_paths(looped, seed):
    """Each period has its own channel, so its echoes are cut off, or wrap around."""
    system, rng = System(users=2, antennas=16), np.random.default_rng(seed)
    periods = rng.normal(size=(25, 63, 16, 2)) @ [1, 1j]
    for user, tap, angle in [(0, 0, -20.0), (0, 13, 10.0), (1, 21, 12.0), (1, 27, 35.0)]:
        chips = np.roll(system.chips[user], tap) * (looped | (np.arange(63) >= tap))
        gains = 30 * rng.normal(size=(25, 3, 2)) @ [1, 1j] @ system.steering(angle + np.array([-4, 0, 4]))
        periods += chips[:, None] * gains[:, None]
    frames = drive(Framer(system), chunked(periods.reshape(-1, 16), 500))
    assert [each.sample_index for each in frames] == list(range(31, 25 * 63, 5 * 63))
