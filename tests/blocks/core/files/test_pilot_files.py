import numpy as np
import pytest
from scipy.io import savemat

from scattermap.blocks import InputError, System
from scattermap.blocks.core.files.pilot_files import read_pilots

REAL = [[1, -1, 0.5, 1], [-1, 1, 1, -0.5]]
COMPLEX = [[1 + 2j, -1j, 0.5], [1, 1j, -1 - 0.5j]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("text", "chips"),
    [
        ("1,-1,0.5,1\n-1,1,1,-0.5", REAL),
        ("sep=;\r\n1;-1;0,5;1;\r\n;;;;\r\n-1;1;1;-0,5;\r\n", REAL),
        ("# from savetxt\n1.0e+00 -1.0e+00 5.0e-01 1\n-1 +1 1 -.5\n", REAL),
        ('Pilots 2024\n\nuser,c0,c1,c2,c3\nA,"1","−1",0.5,1\nB,-1,1,1,-0.5\n', REAL),
        (",0,1,2,3\n0,1,-1,0.5,1\n1,-1,1,1,-0.5\n", REAL),
        ("#,c0,c1,c2,c3\n2,-1,1,1,-0.5\n1,1,-1,0.5,1\n", REAL),
        ("# user c0 c1 c2 c3\n17 1 -1 0.5 1\n5 -1 1 1 -0.5\n", REAL),
        ("0,1,2,3\n1,-1,0.5,1\n-1,1,1,-0.5\n", REAL),
        ("1\t-1\t0.5\t1\n-1\t1\t1\t-0.5\n", REAL),
        (" (1+2j), (-0-1j), (0.5+0j)\n (1+0j), 1j, (-1-0.5j)\n", COMPLEX),
        ("1 + 2i,-i,0.5\n1,i,-1-0.5i\n", COMPLEX),
        ("1 + 2i   0 - 1i   0.5\n1   0 + 1i   -1 - 0.5i\n", COMPLEX),
    ],
)
def test_reads_csv_as_people_save_it(tmp_path, text, chips, encoding):
    (tmp_path / "p.csv").write_bytes(text.encode(encoding))
    assert read_pilots(tmp_path / "p.csv").tolist() == chips


def test_reads_array_files(tmp_path):
    np.save(tmp_path / "p.npy", np.asfortranarray(COMPLEX))
    np.savez(tmp_path / "p.npz", codes=COMPLEX, rate=1e6, angles=[1, 2])
    savemat(tmp_path / "p.mat", {"pilots": COMPLEX, "other": np.ones((2, 2)), "note": "text"})
    for name in ("p.npy", "p.npz", "p.mat"):
        system = System(users=2, taps=2, burst_length=2, fast_length=2, pilots=str(tmp_path / name))
        assert system.chips.tolist() == COMPLEX


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,1,1\n1,1\n", "line 2 has 2 values"),
        ("1,1,1\n1,x,1\n", "line 2, column 2: 'x'"),
        ("1,x,y\n1,1,1\n1,1,1\n", "line 1, column 2: 'x'"),
        ("1,,1\n1,1,1\n", "line 1, column 2"),
        ("#DIV/0!,1,1\n1,1,1\n", "line 1, column 1: '#DIV/0!'"),
        ("1 1 1\n#N/A 1 1\n1 1 1\n", "line 2, column 1: '#N/A'"),
        ("#REF!,1,1\n#REF!,1,1\n", "line 1, column 1"),
        ("#WERT!;#WERT!;#WERT!\n1;1;1\n", "line 1, column 1"),
        ("x,y,z,1\n1,1,1,1\n1,1,1,1\n", "line 1, column 1: 'x'"),
        ("c0,c1,c2\n1,?,1\n1,?,1\n", "line 2, column 2"),
        ("1 V,1,1\n1 V,1,1\n", "line 1, column 1"),
        ("90°,0°\n0°,90°\n", "line 1, column 1"),
        ("n/a,n/a\n1,1\n", "line 1, column 1"),
        ("1,1\n-,-\n1,1\n", "line 2, column 1"),
        ("1,nan,1\n", "user 0 .* NaN"),
        ("", "no rows of numbers"),
        (np.ones((2, 2, 2)), "two axes"),
        (np.array([[None]]), "object"),
        (np.full((2, 2), 1e200), "absurd"),
    ],
)
def test_bad_pilots_name_the_cause(tmp_path, content, cause):
    path = tmp_path / ("p.csv" if isinstance(content, str) else "p.npy")
    path.write_text(content) if isinstance(content, str) else np.save(path, content)
    with pytest.raises(InputError, match=f"{path.name}.*{cause}"):
        read_pilots(path)
