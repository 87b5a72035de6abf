import pytest

from scattermap.blocks import InputError
from scattermap.blocks.core.files.tables import read_named_columns

NAMES = {"x": "x", "y": "y", "slant": "slant|pol.*"}


def read(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    columns = read_named_columns(tmp_path / "t.csv", NAMES)
    return {name: (column.values.tolist(), column.unit) for name, column in columns.items()}


@pytest.mark.parametrize(
    "text",
    [
        "x_mm,y_mm,slant_deg\n0,1.5,45\n2,3,-45\n",
        "Panel 2\nX (mm);Y [mm];Polarisation in degrees\n0;1,5;45\n2;3;−45\n",
        "x,y,slant\n0 mm,1.5mm,45°\n2,3 mm,-45º\n",
        "0 mm 1.5 mm 45 deg\n2 mm 3 mm -45 deg\n",
        "# x (mm) y (mm) slant (deg)\n0 1.5 45\n2 3 -45\n",
        "x,y,slant\nmm,mm,deg\n0,1.5,45\n2,3,-45\n",
        "element,y_mm,x_mm,slant_deg,note\n2,3,2,-45,\n1,1.5,0,45,2nd cable\n",
        "antenna,x_mm,y_mm,slant_deg\nA1,0,1.5,45\nA2,2,3,-45\n",
        "| x_mm | y_mm | slant_deg |\n|---|---|---|\n| 0 | 1.5 | 45 |\n| 2 | 3 | -45 |\n",
    ],
)
def test_units_come_from_headings_or_cells(tmp_path, text):
    assert read(tmp_path, text) == {"x": ([0, 2], "mm"), "y": ([1.5, 3], "mm"), "slant": ([45, -45], "deg")}


def test_a_first_row_that_counts_is_kept(tmp_path):
    assert read(tmp_path, "n,x,y,slant\n0,1,2,3\n1,5,5,5\n")["x"] == ([1, 5], "")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,slant\n0,0,V\n0,1,H\n", "line 2, column 3: 'V'"),
        ("x,y,slnat\n0,0,45\n", "'slnat' is unknown; did you mean 'slant'"),
        ("x,y,tilt\n0,0,45 grad\n", "line 2, column 3"),
        ("x,y\n0,1 mm\n0,1 cm\n", "line 3.*in cm.*in mm"),
        ("x,y\n0,1,2\n0,1,2\n", "3 values.*2 headings"),
        ("x,y\n0,nan\n", "NaN"),
        ("x,y\nlost,lost\n0,1\n", "line 2, column 1"),
        ("x,X\n0,1\n", "two columns"),
    ],
)
def test_what_cannot_be_read_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
