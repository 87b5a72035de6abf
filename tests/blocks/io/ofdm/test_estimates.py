import numpy as np
import pytest
from ofdm import estimates, noise, opened
from scipy.io import savemat

from scattermap.blocks import InputError

RNG = np.random.default_rng(0)
CLEAN = estimates(RNG, [(0, -20, 1.3, 10), (0, 12, 5.6, 3), (1, 30, 0.4, 10)], 12, 8, 64)
NOISE = 0.1 * noise(RNG, *CLEAN.shape)
H = CLEAN + NOISE
GUARDS = [0, 1, 2, 3, 4, 5, 32, 59, 60, 61, 62, 63]
USED = ~np.isin(np.arange(64), GUARDS)
SIONNA = H.transpose(2, 1, 0, 3)[None, None, :, :, None]


def test_the_window_holds_the_paths_and_little_more():
    sounding, _, notes = opened(H)
    assert -6 <= sounding.first_delay <= -1
    assert 7 <= sounding.first_delay + sounding.taps - 1 <= 16
    assert not notes
    late, _, _ = opened(H * np.exp(-2j * np.pi * np.arange(64) * 30 / 64))
    assert (late.first_delay, late.taps) == (sounding.first_delay + 30, sounding.taps)


@pytest.mark.parametrize(
    ("stored", "axes"),
    [
        (H.transpose(3, 1, 0, 2), "subcarriers,users,snapshots,antennas"),
        (H.reshape(3, 4, 2, 2, 4, 64), "snapshots snapshots users antennas antennas subcarriers"),
        (np.stack([H.real, H.imag], -1), "time,user,antenna,frequency,parts"),
        (H.T, """["subcarriers", "antennas", "users", "snapshots"]"""),
        (SIONNA, ""),
        (SIONNA.transpose(0, 3, 4, 1, 2, 5, 6), "sionna"),
        (np.array([SIONNA[0].real, SIONNA[0].imag]), "sionna"),
        (H.transpose(1, 2, 3, 0)[:, None], "deepmimo"),
        (H.transpose(2, 1, 3, 0), "quadriga"),
        (H.transpose(1, 2, 3, 0), "quadriga"),
    ],
)
def test_any_layout_gives_the_same_bursts(tmp_path, stored, axes):
    np.save(tmp_path / "h.npy", stored)
    _, bursts, notes = opened(tmp_path / "h.npy", axes=axes)
    assert np.array_equal(bursts, opened(H)[1])
    assert not notes


def test_matlab_drops_the_last_axis_of_one_snapshot(tmp_path):
    savemat(tmp_path / "h.mat", {"H": H[0].swapaxes(0, 1), "fc": 3.5e9})
    assert np.allclose(
        opened(tmp_path / "h.mat", axes="antennas,users,subcarriers,snapshots")[1], opened(H[:1])[1]
    )


@pytest.mark.parametrize("filling", [0, np.nan, NOISE], ids=["zeros", "NaN", "noise"])
def test_null_subcarriers_are_found(filling):
    sounding, bursts, notes = opened(np.where(USED, H, filling))
    assert np.array_equal(sounding.tones[1].subcarriers, np.flatnonzero(USED))
    assert np.isfinite(bursts).all()
    assert not notes


@pytest.mark.parametrize(
    "channel", [H, H * USED, H * (np.arange(64) != 32)], ids=["whole", "guards", "no DC"]
)
def test_a_band_with_dc_first_is_put_in_order(channel):
    _, found, notes = opened(np.fft.ifftshift(channel, -1))
    _, told, none = opened(np.fft.ifftshift(channel, -1), dc_first=True)
    assert np.array_equal(found, opened(channel)[1])
    assert np.array_equal(told, found)
    assert "dc_first" in notes[0]
    assert not none


def test_a_files_frequencies_may_be_in_any_order(tmp_path):
    picked = np.random.default_rng(1).permutation(64)[:40]
    np.savez(tmp_path / "h.npz", H=H[..., picked], frequencies_hz=5e9 + 312.5e3 * picked)
    sounding, bursts, _ = opened(tmp_path / "h.npz")
    ray = sounding.waveforms(
        1, np.array([0.4 / 20e6 / sounding.delay_unit_s - sounding.first_delay]), sounding.length
    )[0]
    own = bursts[..., sounding.slot_of(1, 0)[1]]
    assert np.sum(np.abs(bursts @ ray.conj()) ** 2) / np.vdot(ray, ray).real > 0.98 * np.sum(np.abs(own) ** 2)


@pytest.mark.parametrize("most", [0.3, 5])
def test_each_estimates_own_timing_error_is_taken_out(most):
    late = np.random.default_rng(2).uniform(-most, most, (12, 2, 1, 1))
    errors = np.exp(-2j * np.pi * late * np.arange(64) / 64)

    def scatter(**options):
        power = np.sum(np.abs(opened(H * USED * errors, **options)[1]) ** 2, axis=1)
        return np.sum(power.var(axis=0)) / np.sum(power.mean(axis=0) ** 2)

    assert scatter() < min(1e-3, scatter(align=False) / 10)
    assert np.array_equal(opened(H)[1], opened(H, align=False)[1])


def test_doubts_are_noted():
    assert "may be swapped" in opened(H.swapaxes(0, 1))[2][0]
    assert "outside the delays" in opened(H, {"delay_window": [-2, 1]})[2][0]


@pytest.mark.parametrize(
    ("stored", "system", "options", "cause"),
    [
        (H[:, 0], {}, {}, "axes=snapshots,antennas,subcarriers or"),
        (H.swapaxes(2, 3), {"antennas": 8}, {}, "axes=snapshots,users,subcarriers,antennas"),
        (H.real, {}, {}, "estimates are complex"),
        (H, {}, {"axes": "sionna"}, "not Sionna's"),
        (H, {}, {"axes": "users,subcarriers"}, "have antennas"),
        (H, {"users": 3}, {}, "has 2 users"),
        (H[:, :, :1], {}, {}, "needs an array"),
        (0 * H, {}, {}, "only zeros"),
        (np.where(np.arange(12)[:, None, None, None] == 5, np.inf, H), {}, {}, "snapshot 5"),
    ],
)
def test_bad_estimates_are_refused(stored, system, options, cause):
    with pytest.raises(InputError, match=cause):
        opened(stored, system, **options)


def holds(sounding, first, last):
    return sounding.first_delay <= first and last < sounding.first_delay + sounding.taps


@pytest.mark.parametrize(
    "kept",
    [np.r_[0:64:2], np.r_[1:64:3], 32 + np.r_[-28:-1:2, -1:28:2, 28]],
    ids=["comb 2", "comb 3", "Wi-Fi groups"],
)
def test_on_a_comb_the_window_holds_the_delays_and_not_their_aliases(kept):
    sounding, _, notes = opened(H * np.isin(np.arange(64), kept))
    assert holds(sounding, 0.4, 5.6) and not notes
    assert sounding.taps <= 64 // np.gcd.reduce(np.diff(kept))


@pytest.mark.parametrize("late", [32, 40])
def test_a_late_path_does_not_move_the_first_by_a_period(late):
    channel = estimates(np.random.default_rng(3), [(0, 20, 0, 10), (0, -15, late, 10)], 12, 8, 64)
    assert holds(opened(channel + NOISE[:, :1])[0], 0, late)


def test_the_window_leaves_room_for_a_path_that_only_a_beam_shows():
    rng = np.random.default_rng(4)
    channel = estimates(rng, [(0, 7, 0.2, 10), (0, -29, 20.5, 0.5)], 1, 32, 64)
    assert holds(opened(channel + noise(rng, *channel.shape))[0], 0.2, 20.5)


def test_a_leak_at_dc_is_left_out():
    sounding, _, notes = opened(H + 30 * (np.arange(64) == 32))
    assert np.setdiff1d(np.arange(64), sounding.tones[0].subcarriers).tolist() == [32]
    assert not notes
