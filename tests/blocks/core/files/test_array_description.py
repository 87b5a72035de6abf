import numpy as np
import pytest
from scipy.io import savemat

from scattermap.blocks import InputError, System

PLACES = np.array([[0.4, 0, 0], [0, 0.4, 0], [-0.4, 0, 0.25]])
CARRIER_HZ = 299_792_458 / 0.1


def system_of(folder, text, encoding="utf-8", **settings):
    (folder / "array.csv").write_text(text, encoding)
    return System.parse({"array": folder / "array.csv", **settings}, "system")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x,y,z\n0.4,0,0\n0,0.4,0\n-0.4,0,0.25\n", "utf-8-sig"),
        ("0.4 0 0\n0 0.4 0\n-0.4 0 0.25\n", "utf-8"),
        ("Roof array\n\nZ (mm);Antenna;X (mm);Y (mm)\n25;3;-40;0\n0;1;40,0;0\n0;2;0;40\n", "cp1252"),
        ("x_m\ty_m\tz_m\tnote\n0.04\t0\t0\tnorth\n0\t0.04\t0\t\n-0.04\t0\t0.025\t\n", "utf-16"),
    ],
)
def test_positions_are_read_as_people_save_them(tmp_path, text, encoding):
    system = system_of(tmp_path, text, encoding, carrier_hz=CARRIER_HZ)
    assert np.allclose(system.aperture.positions, PLACES) and system.antennas == system.chains == 3


def test_named_arrays_and_an_edited_file_are_read(tmp_path):
    savemat(
        tmp_path / "a.mat", {"positions_m": PLACES / 10, "slant_deg": [0, 90, 0], "carrier_hz": CARRIER_HZ}
    )
    array = System(array=tmp_path / "a.mat").aperture
    assert np.allclose(array.positions, PLACES) and array.polarizations == 2
    assert system_of(tmp_path, "y\n0\n0.5\n").aperture.is_line
    assert system_of(tmp_path, "y\n0\n0.5\n1.2\n").antennas == 3


def test_short_forms_place_and_order_their_ports():
    panel = System(array="Panel: 2 x 3 x 2, spacing=0.5x0.8").aperture
    assert np.allclose(
        panel.positions[[0, 1, 2, 6]], [[0, -0.5, 0.4], [0, -0.5, -0.4], [0, 0, 0.4], [0, -0.5, 0.4]]
    )
    assert panel.slant_deg.tolist() == [-45] * 6 + [45] * 6
    assert System(array="panel:1x2x2,slant=0x90").aperture.slant_deg.tolist() == [0, 0, 90, 90]
    circle = System(array="circle:4,radius=4cm", carrier_hz=CARRIER_HZ).aperture
    assert np.allclose(circle.positions, [[0.4, 0, 0], [0, 0.4, 0], [-0.4, 0, 0], [0, -0.4, 0]])
    assert np.linalg.norm(
        np.diff(System(array="circle:7").aperture.positions, axis=0), axis=1
    ) == pytest.approx(0.5)
    assert System(array="line:6,spacing=0.3").spacing == 0.3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,z\n0,0,0\n0,5.35,0\n0,0,5.35\n", "millimetres"),
        ("x,y,z\n0,0,0\n0,0.043,0\n0,0,0.043\n", "in metres"),
        ("x_mm,y_mm,z_mm\n0,0,0\n0,5.35,0\n", "set system.carrier_hz"),
        ("x,y,z\n0,0,0\n0,0.5,0\n0,0.5,0\n", "antennas 1 and 2 .* same place"),
        ("x,y,z\n0,0,0\n0,#REF!,0\n", "line 3"),
        ("x,y,z,tilt\n0,0,0,45\n0,0,0,-45\n", "'tilt' is unknown"),
        ("0,0\n0.5,0\n", "x, y, z"),
        ("azimuth_deg,re_0,im_0,re_1\n0,1,0,1\n1,1,0,1\n2,1,0,1\n3,1,0,1\n", "each antenna needs"),
    ],
)
def test_a_bad_table_names_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"array.csv.*{message}"):
        system_of(tmp_path, text)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("panel:8", "size is not understood"),
        ("panel:900x900", "limit"),
        ("circle:5,raduis=1", "did you mean 'radius'"),
        ("circle:5,radius=-1", "not understood"),
        ("circle:5,radius=60", "millimetres"),
        ("cirlce:5", "neither a file nor a short form"),
    ],
)
def test_a_bad_short_form_names_the_cause(form, message):
    with pytest.raises(InputError, match=message):
        System.parse({"array": form}, "system")


def turntable(azimuth_deg, elevation_deg=0.0):
    """Six coupled antennas with unequal gains, and a common phase that jumps from angle to angle."""
    rng = np.random.default_rng(0)
    coupling = np.eye(6) + 0.2 * (rng.normal(size=(6, 6)) + 1j * rng.normal(size=(6, 6)))
    ideal = System(array=rng.uniform(-0.6, 0.6, (6, 3))).steering(azimuth_deg, elevation_deg)
    return ideal @ coupling * np.exp(2j * np.pi * rng.random((*ideal.shape[:-1], 1)))


def mismatch(system, azimuth_deg, elevation_deg=0.0):
    true = turntable(azimuth_deg, elevation_deg)
    seen = np.sum(system.steering(azimuth_deg, elevation_deg).conj() * true, axis=-1)
    return np.max(1 - np.abs(seen) ** 2 / np.sum(np.abs(true) ** 2, axis=-1))


@pytest.mark.parametrize("form", ["complex", "parts", "polar"])
def test_a_measured_table_is_interpolated_all_the_way_round(tmp_path, form):
    azimuths = np.arange(0, 361, 10.0)
    values = turntable(azimuths)
    names, parts = {
        "complex": (["a{}"], [values]),
        "parts": (["re_{}", "im_{}"], [values.real, values.imag]),
        "polar": (
            ["gain {} (dB)", "phase {} (deg)"],
            [20 * np.log10(abs(values)), np.angle(values, deg=True)],
        ),
    }[form]
    rows = [["azimuth_deg", *(name.format(n) for n in range(6) for name in names)]]
    rows += [[az, *row.ravel()] for az, row in zip(azimuths, np.stack(parts, axis=-1), strict=True)]
    system = system_of(tmp_path, "\n".join(",".join(map(str, row[::-1])) for row in rows))
    assert system.look_grid.all_round and system.antennas == 6
    assert mismatch(system, np.linspace(-190, 190, 333)) < 1e-5


def test_a_measured_grid_bounds_the_search_and_must_be_fine_enough(tmp_path):
    azimuths, elevations = np.arange(-60, 61, 10.0), np.arange(-30, 11, 10.0)
    table = {"azimuth_deg": azimuths, "elevation_deg": elevations}
    np.savez(tmp_path / "m.npz", **table, responses=turntable(azimuths[:, None], elevations))
    system = System(array=tmp_path / "m.npz")
    assert (system.first_angle_deg, system.sector_deg, system.elevation_deg) == (-60, 120, (-30, 10))
    assert mismatch(system, system.angles_deg, system.elevations_deg) < 1e-4
    with pytest.raises(InputError, match="measured only at"):
        System.parse({"array": tmp_path / "m.npz", "sector_deg": 150})
    np.savez(tmp_path / "coarse.npz", azimuth_deg=azimuths, responses=System(antennas=16).steering(azimuths))
    with pytest.raises(InputError, match="twice in each beamwidth"):
        System.parse({"array": tmp_path / "coarse.npz"})
