import literal
import numpy as np
import pytest
from emulated import emulator, scenario, snr, taps

from scattermap.blocks import Bursts, Frame, InputError, Statistics, Truth
from scattermap.blocks.channels import synthesis

MANY = {"antennas": 24, "users": 1, "taps": 8, "fast_length": 1, "fast_bursts": 4000}


def path(delay=2, angle_deg=10.0, spread_deg=0.0, **keys):
    return {"delay": delay, "angle_deg": angle_deg, "spread_deg": spread_deg, **keys}


def arrays(frames):
    return [value for frame in frames for value in vars(frame).values() if isinstance(value, np.ndarray)]


def same(frames, others):
    return all(np.array_equal(a, b) for a, b in zip(arrays(frames), arrays(others), strict=True))


def test_a_sweep_is_truth_then_search_then_fast_bursts():
    source = emulator()
    list(source.produce())
    truth, statistics, search, fast = frames = list(source.produce())
    assert [type(frame) for frame in frames] == [Truth, Statistics, Bursts, Bursts]
    assert (search.role, search.samples.shape) == ("search", (75, 100, 32))
    assert (fast.role, fast.samples.shape) == ("fast", (20, 100, 32))
    assert {frame.sweep for frame in (*frames, statistics.covariances)} == {1}
    assert (truth.sample_index, search.sample_index, fast.sample_index) == (95 * 32, 95 * 32, 170 * 32)
    source.connected = {"bursts"}
    assert [type(frame) for frame in source.produce()] == [Bursts, Bursts]


def test_bursts_are_the_true_channel_on_complex_pilots_plus_noise():
    sweep = emulator({"noise_power": 3.0, "snr_db": 50}, pilots="qpsk", fast_length=20).sweep(0)
    chips = sweep.system.chips
    pilots = np.array(
        [[literal.pilot(chips[user], 32, tap, 20).conj() for tap in range(32)] for user in range(8)]
    )
    noise = sweep.fast_bursts().samples - np.einsum("bkla,klt->bat", taps(sweep), pilots)
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(3, rel=0.02)


def test_every_burst_has_its_own_fading_and_noise():
    for params in ({"snr_db": 80}, {"active_users": 0}):
        frames = [*emulator(params).produce(), *emulator(params, seed=1).produce()]
        rows = np.vstack([each.samples.reshape(-1, 3200) for each in frames if isinstance(each, Bursts)])
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        assert np.abs(np.triu(rows @ rows.conj().T, 1)).max() < 0.7


def test_a_path_has_the_papers_covariance_and_the_statistics_say_so(tmp_path):
    params = {"scenario": scenario(tmp_path, [path(spread_deg=12.0)]), "snr_db": 10}
    sweep = emulator(params, **MANY).sweep(0)
    rays = np.array([literal.steering(angle, 24) for angle in 4 + 12 * (np.arange(2000) + 0.5) / 2000])
    expected = 10 * rays.T @ rays.conj() / 2000
    drawn = taps(sweep)[:, 0, 2]
    assert np.linalg.norm(drawn.T @ drawn.conj() / 4000 - expected) < 0.05 * np.linalg.norm(expected)
    covariances = sweep.statistics().covariances
    assert covariances.index.tolist() == [[0, 2]]
    assert np.allclose(covariances.dense()[0], expected, atol=1e-4)
    assert sweep.system.angles_deg[covariances.spectrum[0] > 0][[0, -1]].tolist() == [4, 16]


@pytest.mark.parametrize("k_factor_db", [None, 0.0, 10.0])
def test_a_rician_path_fades_as_its_k_factor_says(tmp_path, k_factor_db):
    keys = {} if k_factor_db is None else {"k_factor_db": k_factor_db}
    sweep = emulator({"scenario": scenario(tmp_path, [path(**keys)]), "snr_db": 0}, **MANY).sweep(0)
    power = np.abs(taps(sweep)[:, 0, 2] @ literal.steering(10, 24).conj()) ** 2
    k = 0 if k_factor_db is None else 10 ** (k_factor_db / 10)
    assert power.mean() == pytest.approx(1, rel=0.05)
    assert power.var() == pytest.approx((1 + 2 * k) / (1 + k) ** 2, rel=0.15)


def test_a_fractional_delay_leaks_as_a_sinc_and_paths_on_one_tap_add(tmp_path):
    name = scenario(tmp_path, [path(3.3)], [path(1), path(1, -20.0, power_db=-3.0)])
    sweep = emulator({"scenario": name, "snr_db": 0}, **MANY | {"users": 2}).sweep(0)
    leak = taps(sweep)[0, 0, :, 0]
    assert np.allclose(leak / leak[3], np.sinc(np.arange(8) - 3.3) / np.sinc(0.3), atol=1e-5)
    assert snr(sweep) == pytest.approx([1, 1], rel=0.06)
    assert sweep.truth().path_power == pytest.approx([1, 0.666, 0.334], abs=1e-3)
    traces = 24 * sweep.statistics().covariances.lags[:, 0].real
    assert traces == pytest.approx([*np.abs(leak) ** 2 / np.sum(np.abs(leak) ** 2), 1], rel=1e-4)


def test_near_far_steps_up_from_group_0_and_can_be_retuned():
    source = emulator({"snr_db": 10, "near_far_db": 5}, fast_bursts=200)
    assert 10 * np.log10(snr(source.sweep(0))) == pytest.approx(np.repeat([10, 15, 20, 25], 2), abs=0.4)
    source.retune(snr_db=0, active_users=3)
    with pytest.raises(InputError, match="neither a file nor a shipped name; did you mean 'table1'"):
        source.retune(scenario="tabel1")
    assert snr(source.sweep(0)) == pytest.approx([1, 1, 10**0.5, 0, 0, 0, 0, 0], rel=0.1)
    assert source.sweep(0).truth().groups.tolist() == [0, 0, 1, -1, -1, -1, -1, -1]


@pytest.mark.parametrize("name", ["table1", "street"])
def test_a_restarted_source_goes_on_with_the_same_frames(name):
    first, second = (emulator({"scenario": name}, payload=40, antennas=16) for _ in range(2))
    sweeps = [list(first.produce()) for _ in range(3)]
    second.resume(Frame(sweep=1))
    assert same(second.produce(), sweeps[2])
    assert not same(sweeps[1], sweeps[2])


def test_variants_see_the_same_channels():
    base = emulator().sweep(3)
    variant = emulator({"snr_db": 10}, fast_length=8, burst_length=16, payload=64).sweep(3)
    assert np.allclose(taps(base), 10 * taps(variant), atol=1e-4)
    assert np.allclose(next(base.search_channels())[1], 10 * next(variant.search_channels())[1], atol=1e-4)


def test_cutting_a_sweep_into_frames_changes_no_sample(monkeypatch):
    (whole,) = emulator().sweep(0).search_bursts()
    monkeypatch.setattr(synthesis, "FRAME_VALUES", 2**16)
    parts = list(emulator().sweep(0).search_bursts())
    assert [(part.first_subsector, part.sample_index) for part in parts] == [
        (4 * n, 640 * n) for n in range(4)
    ]
    assert np.allclose(np.concatenate([part.samples for part in parts]), whole.samples, atol=1e-4)


def test_table_1_is_shipped_in_full():
    truth = emulator(users=16).sweep(0).truth()
    assert truth.groups.tolist() == np.repeat(range(4), 4).tolist()
    assert np.bincount(truth.path_index[:, 0]).tolist() == [3] * 4 + [2] * 12
    eighth = truth.path_index[:, 0] == 7
    assert truth.path_index[eighth, 1].tolist() == [2, 11]
    assert truth.path_angle_deg[eighth].tolist() == [27.15, 15]
    assert truth.path_spread_deg[eighth].tolist() == [3.5, 2.5]
    assert truth.path_power[eighth] == pytest.approx([500, 500])


def test_the_two_user_example_has_the_papers_powers():
    truth = emulator({"scenario": "two-users", "snr_db": 40}, users=2).sweep(0).truth()
    assert truth.path_index.tolist() == [[0, 2], [0, 10], [1, 5], [1, 8]]
    assert np.bincount(truth.path_index[:, 0], truth.path_power) == pytest.approx([1e4, 1e5])


@pytest.mark.parametrize(("users", "sizes"), [(1, [1]), (6, [2, 2, 1, 1]), (8, [2] * 4), (160, [40] * 4)])
def test_any_number_of_users_is_drawn_evenly_by_the_seed(users, sizes):
    truths = [emulator(users=users, seed=seed, fast_bursts=1).sweep(0).truth() for seed in range(4)]
    assert np.bincount(truths[0].groups).tolist() == sizes
    assert users > 16 or np.all(np.diff(truths[0].groups) >= 0)
    assert len({truth.path_angle_deg.tobytes() for truth in truths}) > 1
    assert (
        len(np.unique(np.column_stack([truths[0].path_angle_deg, truths[0].path_index[:, 1]]), axis=0))
        > 2 * users
    )


def test_delays_past_the_taps_wrap_with_a_warning(caplog):
    source = emulator(taps=4, antennas=8, chains=2, fast_bursts=1000)
    source.start()
    assert "wrap around" in caplog.text
    assert snr(source.sweep(0)) == pytest.approx([1000] * 8, rel=0.1)


def test_a_scenario_without_users_is_noise_alone(tmp_path):
    truth, statistics, search, _ = emulator({"scenario": scenario(tmp_path)}).produce()
    assert truth.groups.tolist() == [-1] * 8
    assert not len(statistics.covariances.index)
    assert np.mean(np.abs(search.samples) ** 2) == pytest.approx(1, rel=0.02)


def test_doppler_follows_speed_and_carrier_across_sweeps(tmp_path):
    name = scenario(tmp_path, *[{"speed_mps": 3.0, "paths": [path()]}] * 400)
    sizes = {"users": 400, "antennas": 2, "chains": 1, "taps": 4, "fast_bursts": 1, "pilots": "qpsk"}

    def correlation(**params):
        source = emulator({"scenario": name, "snr_db": 0, **params}, **sizes)
        first, second = (source.sweep(number, subsectors=1).fast_channel for number in (7, 8))
        return np.vdot(first, second).real / np.vdot(first, first).real

    # J0(2 pi f_D t) has its first minimum, -0.40, where its argument is 3.83.
    carrier_hz = 3.83 / (2 * np.pi * 0.02) * 3e8 / 3
    assert correlation(carrier_hz=carrier_hz) == pytest.approx(-0.40, abs=0.1)
    assert correlation(carrier_hz=carrier_hz / 3.83) == pytest.approx(0.77, abs=0.1)
    assert correlation(speed_mps=0) == pytest.approx(1)


def test_paths_drift_and_turn_back_at_the_edge_of_the_sector(tmp_path):
    name = scenario(tmp_path, {"drift_deg": 0.5, "paths": [path(1, 40.0), path(2, 0.0, drift_deg=-0.1)]})
    source = emulator({"scenario": name}, users=1)
    assert source.sweep(6).truth().path_angle_deg == pytest.approx([43, -0.6])
    assert source.sweep(12).truth().path_angle_deg == pytest.approx([43.5, -1.2])
    drawn = taps(source.sweep(6))[0, 0, 1]
    assert abs(np.vdot(drawn, literal.steering(43, 100))) == pytest.approx(np.linalg.norm(drawn), rel=1e-4)
    source.retune(drift_deg=1.0)
    assert source.sweep(2).truth().path_angle_deg == pytest.approx([42, -2])


def test_the_timetable_repeats_each_period(tmp_path):
    visitor = {"joins": 2, "leaves": 5, "drift_deg": 1.0, "paths": [path()]}
    commuter = {"leaves": 1, "joins": 3, "paths": [path(0), path(4, blocked=[[4, 6]])]}
    source = emulator({"scenario": scenario(tmp_path, visitor, commuter, period=8)}, users=2, antennas=8)
    sweeps = [source.sweep(number) for number in range(8, 16)]
    heard = np.array([taps(sweep).any(axis=(0, 3)).sum(axis=1) for sweep in sweeps])
    assert heard.T.tolist() == [[0, 0, 1, 1, 1, 0, 0, 0], [2, 0, 0, 2, 1, 1, 2, 2]]
    assert [len(sweep.truth().path_index) for sweep in sweeps] == heard.sum(axis=1).tolist()
    assert np.array_equal([sweep.truth().groups >= 0 for sweep in sweeps], heard > 0)
    assert [sweep.truth().path_angle_deg[0] for sweep in sweeps[2:5]] == pytest.approx([12, 13, 14])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_scenario_saved_on_windows_is_read(tmp_path, encoding):
    file = tmp_path / "cell.toml"
    file.write_bytes("# 10°\r\n[[users]]\r\npaths = [{delay = 3, angle_deg = 10}]\r\n".encode(encoding))
    assert emulator({"scenario": str(file)}, users=1).sweep(0).truth().path_index.tolist() == [[0, 3]]


@pytest.mark.parametrize(
    ("user", "keys", "message"),
    [
        ([path(sprad_deg=1)], {}, r"users\[0\].paths\[0\].sprad_deg: unknown key; did you mean 'spread_deg'"),
        ([path(angle_deg=float("nan"))], {}, "angle_deg: should be a finite number"),
        ([path(blocked=[[5, 2]])], {}, "from < to"),
        ([], {}, "paths: List should have at least 1 item"),
        ([path()], {"version": 3}, "format version 3 is unknown"),
        ([path(spread_deg=180)], {}, "past the limit"),
    ],
)
def test_a_bad_scenario_names_the_file_and_the_cause(tmp_path, user, keys, message):
    with pytest.raises(InputError, match=f"scenario.toml: .*{message}"):
        emulator({"scenario": scenario(tmp_path, user, **keys)}, antennas=2048)
