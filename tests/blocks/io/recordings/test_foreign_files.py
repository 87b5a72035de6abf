"""Files as other people's recorders leave them."""

import json
import subprocess

import h5py
import numpy as np
import pytest
from gnuradio_rig import python_with_gnuradio
from recording_files import Read, interleaved, noise, save_mat73, save_sigmf
from scipy.io import savemat

from scattermap.blocks import InputError

STREAM, WIDE = noise(300, 4), noise(300, 12)


@pytest.mark.parametrize("name", ["ch{}.cf32", "rx.sc16.{}", "b{}_2024.npy", "m{}.mat", "s{}.sigmf-data"])
def test_a_file_for_each_channel_is_read_in_the_order_of_the_numbers(tmp_path, name):
    for channel, samples in enumerate(WIDE.T):
        path = tmp_path / name.format(channel)
        match path.suffix:
            case ".npy":
                np.save(path, samples)
            case ".mat":
                savemat(path, {"rx": samples, "fs": 1e6})
            case ".sigmf-data":
                save_sigmf(path, samples[:, None])
            case _:
                path.write_bytes(interleaved(samples, "ci16" if "sc16" in name else "cf32"))
    for given in (sorted(tmp_path.iterdir()), tmp_path / "*"):
        read = Read(given)
        assert read.equals(WIDE)
        assert not read.notes


def test_files_that_do_not_make_the_array_are_named(tmp_path):
    paths = [tmp_path / f"ch{number}.cf32" for number in (0, 1, 3)]
    for number, path in enumerate(paths):
        WIDE[:, 2 * number : 2 * number + 2].copy().tofile(path)
    with pytest.raises(InputError, match=r"3 files hold 3 channels.*file_channels"):
        Read(paths, antennas=6)
    with pytest.raises(InputError, match="named twice"):
        Read([*paths, paths[0]])
    read = Read(paths, antennas=6, file_channels=2)
    assert read.equals(WIDE[:, :6])
    assert "is a channel missing" in read.notes[0]


def cells(*values):
    array = np.empty(len(values), object)
    for number, value in enumerate(values):
        array[number] = value
    return array


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    ("content", "name"),
    [
        ({"capture": {"fs": 1e6, "note": "text", "rx": STREAM, "pilots": noise(2, 19)}}, "capture.rx"),
        ({"a": {"b": {"none": [], "rx": STREAM.T}}}, "a.b.rx"),
        ({"c": cells("text", STREAM)}, "c{2}"),
        ({"c": cells(*STREAM.T)}, "c"),
        ({"runs": np.array([(1.0,), (STREAM,)], [("rx", object)])}, "runs(2).rx"),
    ],
)
def test_reads_what_structs_and_cells_hold(tmp_path, content, name, compressed):
    savemat(tmp_path / "x.mat", content, do_compression=compressed)
    assert Read(tmp_path / "x.mat").equals(STREAM)
    assert Read(tmp_path / "x.mat", variable=name).equals(STREAM)


def test_reads_a_cell_for_each_channel_in_version_7_3(tmp_path):
    save_mat73(tmp_path / "x.mat", **{f"#refs#/{n}": STREAM[:, [n]] for n in range(4)})
    with h5py.File(tmp_path / "x.mat", "r+") as file:
        file.create_dataset("rx", data=[[file[f"#refs#/{n}"].ref] for n in range(4)], dtype=h5py.ref_dtype)
    assert Read(tmp_path / "x.mat").equals(STREAM)


def test_nan_fill_is_no_data_but_one_nan_is_damage(caplog):
    filled = STREAM.copy()
    filled[:30], filled[:50, 2], filled[-3:] = np.nan, np.nan, np.nan
    assert Read(filled, antennas=4).equals(STREAM[50:-3])
    assert not caplog.text
    filled[100:120] = np.nan
    read = Read(filled, antennas=4)
    assert (read.indices, read.gaps) == ([*range(50, 100), *range(120, 297)], [120])
    assert "lost samples" in caplog.text
    for place in [(0, 0), (200, 1), 200]:
        damaged = STREAM.copy()
        damaged[place] = np.nan
        with pytest.raises(InputError, match="NaN"):
            Read(damaged, antennas=4)


def test_an_idle_8_bit_radio_reads_as_zero(tmp_path):
    (tmp_path / "x.cu8").write_bytes(bytes([127, 128, 128, 127, 0, 255, 255, 0]))
    assert (Read(tmp_path / "x.cu8", antennas=1).samples.reshape(2, 2).sum(axis=1) == 0).all()


@pytest.mark.parametrize("samples", [STREAM, noise(7, 4, 16)])
def test_swapped_iq_and_channel_order_are_undone(samples):
    cabled = 1j * samples[:, [1, 2, 0, 3]].conj()
    assert Read(cabled, antennas=4, swap_iq=True, channel_order=[2, 0, 1, 3]).equals(samples)
    with pytest.raises(InputError, match="4 channels, but channel_order lists 2"):
        Read(cabled, antennas=4, channel_order=[1, 0])
    with pytest.raises(InputError, match="0 to 3 once"):
        Read(cabled, antennas=4, channel_order=[1, 2, 3, 4])


def capture(start, fraction, **fields):
    return {"core:sample_start": start, "core:datetime": f"2026-01-01T00:00:00.{fraction}Z", **fields}


def save_channels(folder, channels, rate=1e6, **fields):
    for number, (samples, captures) in enumerate(channels):
        save_sigmf(folder / f"ch{number}", samples[:, None], captures=captures, core__sample_rate=rate)
    streams = [{"name": f"ch{number}"} for number in range(len(channels))]
    (folder / "a.sigmf-collection").write_text(
        json.dumps({"collection": {"core:streams": streams, **fields}})
    )
    return folder / "a"


@pytest.mark.parametrize(
    ("rate", "late", "resumed"), [(1e6, "000003", "000130"), (1e7, "000000300", "000013000")]
)
def test_channels_are_aligned_by_their_times(tmp_path, rate, late, resumed):
    channels = [
        (STREAM[:, 0], [capture(0, "0")]),
        (STREAM[3:, 1], [capture(0, late)]),
        (np.delete(STREAM[:, 2], range(100, 130)), [capture(0, "0"), capture(100, resumed)]),
    ]
    read = Read(save_channels(tmp_path, channels, rate))
    assert read.equals(STREAM[[*range(3, 100), *range(130, 300)], :3])
    assert (read.gaps, read.notes) == ([130], [])


def test_times_that_cannot_align_the_channels_are_a_warning(tmp_path):
    path = save_channels(tmp_path, [(STREAM[:, n], [capture(0, f"00{n}")]) for n in (0, 1)], 1e5)
    assert "written only to 100 samples" in Read(path).notes[0]
    assert Read(path, timestamps=False).equals(STREAM[:, :2])
    captures = [[capture(0, "000")], [capture(0, "000"), capture(100, "009")]]
    read = Read(save_channels(tmp_path, [(STREAM[:, n], captures[n]) for n in (0, 1)], 1e5))
    assert read.equals(STREAM[:100, :2])
    assert "out of step" in read.notes[0]


@pytest.mark.parametrize("rounding", [int, round])
def test_times_in_milliseconds_show_only_real_gaps(tmp_path, rounding):
    captures = [capture(14 * n, f"{rounding(0.4 + 14 * n / 3.3) + 5 * (n > 17):03}") for n in range(21)]
    assert Read(save_sigmf(tmp_path / "x", STREAM, captures=captures, core__sample_rate=3300)).gaps == [
        14 * 18
    ]


def test_a_new_frequency_marks_the_stream(tmp_path):
    captures = [{"core:sample_start": n * 100, "core:frequency": f} for n, f in enumerate([2e9, 2e9, 3e9])]
    chunks = Read(save_sigmf(tmp_path / "x", STREAM, captures=captures)).chunks
    assert [(each.tuned_at, each.carrier_hz) for each in chunks] == [(0, 2e9), (0, 2e9), (200, 3e9)]


@pytest.mark.parametrize(("first_capture", "base"), [(0, 1000), (0, 0), (1000, 1000), (1000, 0)])
def test_captures_and_annotations_each_count_from_the_offset_or_from_0(tmp_path, first_capture, base):
    marks, captures = [(base + start, 16) for start in (10, 200)], [{"core:sample_start": first_capture}]
    read = Read(save_sigmf(tmp_path / "x", STREAM, captures=captures, marks=marks, core__offset=1000))
    assert read.equals([STREAM[start : start + 16].T for start in (10, 200)])
    assert not read.notes


def test_annotations_that_fit_either_way_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"ambiguous.*core:offset"):
        Read(save_sigmf(tmp_path / "x", STREAM, marks=[(50, 16), (90, 16)], core__offset=20))


def test_geometry_comes_from_the_collection_or_the_captures(tmp_path):
    points = [{"point": [0, 0.1 * n, 0.05 * (n % 2)]} for n in range(4)]
    whole = {"spatial:element_geometry": points}
    channels = [(STREAM[:, n], [capture(0, "0")]) for n in range(4)]
    own = [(STREAM[:, n], [capture(0, "0", **{"spatial:element_geometry": [points[n]]})]) for n in range(4)]
    for geometry in (
        Read(save_channels(tmp_path, channels, **whole)).geometry,
        Read(save_channels(tmp_path, own)).geometry,
        Read(save_sigmf(tmp_path / "x", STREAM, captures=[capture(0, "0", **whole)])).geometry,
    ):
        notes = []
        table = geometry.settings({"carrier_hz": 2997924580}, "x", notes)["array"]
        assert np.allclose(table, [[0, n, n % 2 / 2] for n in range(4)])
        assert not geometry.settings({}, "x", notes)
        assert not geometry.settings({"array": "line:4", "carrier_hz": 3e9}, "x", notes)
        assert ["carrier_hz" in notes[0], "differ by up to 1.5" in notes[1]] == [True, True]


META_SINK = """
import sys, numpy, pmt
from gnuradio import blocks, gr
def tag(offset, key, value):
    made = gr.tag_t()
    made.offset, made.key, made.value = offset, pmt.intern(key), value
    return made
time = lambda fraction: pmt.make_tuple(pmt.from_uint64(5), pmt.from_double(fraction))
tags = [tag(0, "rx_time", time(0.25)), tag(200, "rx_time", time(0.2505))]
tags.append(tag(0, "rx_freq", pmt.from_double(2e9)))
for name, apart in (("inline.dat", False), ("detached.dat", True)):
    top, values = gr.top_block(), numpy.fromfile("in.cf32", "c8").tolist()
    sink = blocks.file_meta_sink(32, name, 1e6, 0.5, blocks.GR_FILE_FLOAT, True, 70, pmt.make_dict(), apart)
    top.connect(blocks.vector_source_c(values, False, 4, tags), sink)
    top.run()
    sink.close()
"""


def test_reads_what_gnuradios_file_meta_sink_writes_behind_a_decimator(tmp_path):
    STREAM.tofile(tmp_path / "in.cf32")
    subprocess.run([python_with_gnuradio(), "-c", META_SINK], cwd=tmp_path, check=True, timeout=120)
    for name in ("inline.dat", "detached.dat", "detached.dat.hdr"):
        read = Read(tmp_path / name)
        assert read.equals(STREAM)
        assert (read.gaps, read.notes, read.chunks[0].carrier_hz) == ([250], [], 2e9)
    (tmp_path / "cut.dat").write_bytes((tmp_path / "inline.dat").read_bytes()[:1000])
    assert "cut short" in Read(tmp_path / "cut.dat").notes[0]
