"""The channel models off the line, against sums that are written out here."""

import numpy as np
import pytest
from scipy.io import savemat

from scattermap.blocks import InputError, SparsityMap, System
from scattermap.blocks.channels.model import Slots
from scattermap.blocks.channels.propagation import receive
from scattermap.blocks.sinks.scorer import Scorer
from scattermap.flowgraphs import Flowgraph
from tests.support import literal
from tests.support.emulated import emulator, scenario, snr, taps

DUAL = "panel:2x3x2"
SMALL = {"users": 1, "taps": 8, "burst_length": 8, "fast_length": 8}


def wave(array, azimuth_deg, elevation_deg, slant_deg):
    """(..., antenna) with TR 38.901's element."""
    az, el = np.deg2rad(azimuth_deg), np.deg2rad(elevation_deg)
    towards = np.stack([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)], axis=-1)
    loss_db = np.minimum(12 * (np.square(azimuth_deg) + np.square(elevation_deg)) / 65**2, 30)
    pickup = np.cos(np.deg2rad(array.slant_deg - slant_deg))
    return np.exp(2j * np.pi * towards @ array.positions.T) * pickup * 10 ** (-loss_db / 20)[..., None]


def test_a_polarised_cluster_has_the_covariance_of_its_integral(tmp_path):
    path = {"delay": 2, "azimuth_deg": 35.0, "spread_deg": 30.0, "elevation_deg": -15.0}
    path |= {"elevation_spread_deg": 12.0, "slant_deg": 20.0, "xpr_db": 6.0, "k_factor_db": 0.0}
    params = {"scenario": scenario(tmp_path, [path], version=2), "snr_db": 0}
    sweep = emulator(params, array=DUAL, element="38.901", fast_bursts=4000, **SMALL).sweep(0)
    array, steps = sweep.system.aperture, (np.arange(60) + 0.5) / 60 - 0.5
    az, el = (each.ravel() for each in np.meshgrid(35 + 30 * steps, -15 + 12 * steps))
    crossed = 1 / (1 + 10**0.6)
    rays = [wave(array, az, el, 20) * (1 - crossed) ** 0.5 / 60, wave(array, az, el, 110) * crossed**0.5 / 60]
    rays = np.vstack([*rays, wave(array, 35, -15, 20)])
    expected = rays.T @ rays.conj() / np.sum(np.abs(rays) ** 2)
    assert np.abs(sweep.statistics().covariances.dense()[0] - expected).max() < 1e-4
    drawn = taps(sweep)[:, 0, 2]
    # A sample covariance of unit trace has a mean square error of at most 1 / bursts.
    assert np.linalg.norm(drawn.T @ drawn.conj() / 4000 - expected) < 3 / 4000**0.5


def test_search_bursts_off_the_line_are_the_taps_convolved_with_the_pilots(tmp_path):
    rng = np.random.default_rng(0)
    np.savez(
        tmp_path / "s.npz", a=literal.gaussian(rng, 1, 12, 2, 1, 3, 2), tau=rng.uniform(0, 5e-8, (1, 2, 3))
    )
    for params in ({"scenario": "mast"}, {"channel": str(tmp_path / "s.npz")}):
        source = emulator(params | {"snr_db": 100}, array=DUAL, users=2, subsectors=2, fast_bursts=400)
        sweep = source.sweep(1)
        signal = receive(next(sweep.search_channels())[1], sweep.scene.entries, sweep.search_chips, 32)
        assert np.mean(np.abs(next(sweep.search_bursts()).samples - signal) ** 2) == pytest.approx(1, rel=0.1)
        assert snr(sweep) == pytest.approx(1e10, rel=0.2)


def test_a_ray_list_plays_elevation_and_polarisation(tmp_path):
    text = "user,delay_ns,azimuth_deg,zenith_deg,slant_deg,power_db\n1,0,20,100,10,0\n1,30,-130,70,80,25\n"
    (tmp_path / "rays.csv").write_text(text)
    params = {"channel": str(tmp_path / "rays.csv"), "verbatim": True}
    sweep = emulator(params, array=DUAL, element="38.901", **SMALL).sweep(0)
    array = sweep.system.aperture
    expected = np.array([wave(array, 20, -10, 10), wave(array, -130, 20, 80) * 10 ** (25 / 20)])
    assert np.allclose(taps(sweep)[0, 0, [0, 3]], expected * 1000**0.5 / np.linalg.norm(expected), atol=1e-3)
    truth = sweep.truth()
    assert np.allclose([truth.path_angle_deg, truth.path_elevation_deg], [[20, -50], [-10, 20]])


def test_a_user_that_no_antenna_can_hear_is_refused(tmp_path):
    name = scenario(tmp_path, [{"delay": 0, "angle_deg": 0.0, "slant_deg": 90.0}])
    with pytest.raises(InputError, match="across that of every antenna"):
        emulator({"scenario": name}, array="panel:2x4", **SMALL)


@pytest.mark.parametrize(
    ("array", "true", "elsewhere"), [("panel:4x4", (20, -12), (20, 12)), ("circle:5", (179.8, 0), (0.2, 0))]
)
def test_the_scorer_wants_both_angles_right(tmp_path, array, true, elsewhere):
    path = {"delay": 3, "angle_deg": true[0], "elevation_deg": true[1]}
    sweep = emulator({"scenario": scenario(tmp_path, [path])}, array=array, **SMALL).sweep(0)
    system = sweep.system
    for place, found in ((true, 1), (elsewhere, 0)):
        mask = np.zeros((1, system.angles, 8), bool)
        apart = ((system.angles_deg - place[0] + 180) % 360 - 180) ** 2 + (
            system.elevations_deg - place[1]
        ) ** 2
        mask[0, apart.argmin(), 3] = True
        frames = {"truth": sweep.truth(), "map": SparsityMap(power=mask, mask=mask, noise_power=1.0)}
        metrics = Scorer(system)._metrics(frames)
        assert (metrics["pd"][0], metrics["pfa"][0]) == (found, 1 - found)


def test_a_channel_file_brings_its_array(tmp_path):
    array, path = System(array=DUAL).aperture, str(tmp_path / "s.npz")
    a = literal.gaussian(np.random.default_rng(0), 1, 12, 8, 1, 2, 1)
    np.savez(
        path, a=a, tau=np.zeros((1, 8, 2)), positions_wavelengths=array.positions, slant_deg=array.slant_deg
    )
    for name in ("live", "panel"):
        graph = Flowgraph.load(name)
        graph.set("source.channel", path)
        played = graph.check().system.aperture
        assert np.array_equal(played.positions, array.positions) and played.polarizations == 2
    assert "other positions" in emulator({"channel": path}, antennas=12).model.warnings[0]


@pytest.fixture
def traced():
    """A ray tracer's output: each antenna numbers the paths its own way, and has its own delays."""
    rng = np.random.default_rng(2)
    delays = np.array([1.3, 3.6, 5.1])[:, None] + np.array([0.02, -0.05, 0.06])[:, None] * np.arange(6)
    gains = literal.gaussian(rng, 3, 6)
    gains[2, 0], delays[2, 0] = 0, -1e8
    order = rng.permuted(np.tile(np.arange(3), (6, 1)), axis=1)
    a, tau = (
        np.take_along_axis(each.T, order, axis=1).reshape(1, 6, 1, 1, 3) for each in (gains, delays / 1e8)
    )
    each_path = gains[:, None] * np.sinc(np.arange(8)[:, None] - delays[:, None])
    return {"a": a[..., None], "tau": tau, "l_min": 0, "l_max": 7}, each_path


def play(path, **params):
    return emulator({"channel": str(path), "snr_db": 0, **params}, antennas=6, chains=2, **SMALL).sweep(0)


def test_each_antenna_keeps_its_own_delays_and_each_path_fades_as_one(tmp_path, traced):
    arrays, each_path = traced
    np.savez(tmp_path / "rt.npz", **arrays)
    expected = each_path.sum(axis=0)
    assert np.allclose(
        taps(play(tmp_path / "rt.npz", verbatim=True))[0, 0], expected / np.linalg.norm(expected), atol=1e-4
    )
    faded = taps(play(tmp_path / "rt.npz")).reshape(20, -1)
    gains, error = np.linalg.lstsq(each_path.reshape(3, -1).T, faded.T)[:2]
    assert error.max() < 1e-8 and np.allclose(np.abs(gains), 1 / np.linalg.norm(each_path), rtol=1e-3)
    assert np.abs(gains.mean(axis=1)).max() < 0.8 * np.abs(gains).mean()


def test_matlabs_and_the_ray_tracers_forms_give_the_same_channel(tmp_path, traced):
    arrays, a = traced[0], traced[0]["a"]
    np.savez(tmp_path / "whole.npz", **arrays)
    np.savez(tmp_path / "pair.npz", **arrays | {"a": (a.real, a.imag)})
    np.savez(tmp_path / "parts.npz", a_real=a.real, a_imag=a.imag, tau=arrays["tau"], l_min=0, l_max=7)
    savemat(tmp_path / "short.mat", arrays | {"a": a[..., 0]})
    savemat(tmp_path / "batch.mat", arrays | {"a": a[None, ..., 0], "tau": arrays["tau"][None]})
    for name in ("pair.npz", "parts.npz", "short.mat", "batch.mat"):
        assert np.array_equal(taps(play(tmp_path / name)), taps(play(tmp_path / "whole.npz")))


def test_arrivals_are_the_channel_before_its_taps(tmp_path):
    paths = [{"delay": 1.5, "angle_deg": 10.0}, {"delay": 4.25, "angle_deg": -140.0, "spread_deg": 20.0}]
    scene = emulator({"scenario": scenario(tmp_path, paths)}, array="circle:5", **SMALL).sweep(0).scene
    slots = Slots(np.arange(3), np.zeros(3), fast=False)
    _, delays, gains = scene.arrivals(np.random.default_rng(0), slots)
    pulses = np.sinc(np.arange(8)[:, None] - delays)
    expected = np.einsum("lp,pbn->lbn", pulses / np.linalg.norm(pulses, axis=0), gains)
    assert np.allclose(scene.draw(np.random.default_rng(0), slots), expected, atol=1e-4)
