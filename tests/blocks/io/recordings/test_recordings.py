import json
import tarfile
from contextlib import suppress

import numpy as np
import pytest
import sigmf
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from recording_files import Read, interleaved, noise, save_mat73, save_sigmf
from scipy.io import savemat

from scattermap.blocks import InputError
from scattermap.blocks.io.recordings import bursts, streams

BURSTS, STREAM = noise(7, 4, 16), noise(300, 4)
DATATYPES = ["ci8", "cu8"]
DATATYPES += [
    f"c{part}_{order}" for part in ("f32", "f64", "i16", "i32", "u16", "u32") for order in ("le", "be")
]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    for module in (bursts, streams):
        monkeypatch.setattr(module, "CHUNK_BYTES", 2048)


EXTRAS = {"rate": 1e6, "pilots": noise(2, 19), "image": np.ones((2, 2, 2))}
SAVERS = {
    "c.npy": np.save,
    "fortran.npy": lambda path, x: np.save(path, np.asfortranarray(x).astype(">c16")),
    "plain.npz": lambda path, x: np.savez(path, rx=x, notes={"a": 1}, **EXTRAS),
    "packed.npz": lambda path, x: np.savez_compressed(path, **EXTRAS, rx=x),
    "plain.mat": lambda path, x: savemat(path, {"note": "text", "rx": x, "info": {"a": 1}, **EXTRAS}),
    "packed.mat": lambda path, x: savemat(
        path, {**EXTRAS, "long_name": x.astype(complex)}, do_compression=True
    ),
    "hdf5.mat": lambda path, x: save_mat73(path, rx=x, **EXTRAS),
}


@pytest.mark.parametrize("name", SAVERS)
def test_reads_the_one_fitting_array_in_any_order(tmp_path, name):
    path = tmp_path / name
    for stored, wanted, options in [
        (BURSTS, BURSTS, {}),
        (BURSTS.transpose(2, 0, 1), BURSTS, {"axes": "time, burst, channel"}),
        (STREAM, STREAM, {"axes": "time,antennas"}),
        (STREAM.T, STREAM, {"antennas": 4}),
    ]:
        SAVERS[name](path, stored)
        assert Read(path, **options).equals(wanted)


@pytest.mark.parametrize(
    ("stored", "option"),
    [(noise(300, 40), "source.axes=time,antennas"), (BURSTS.transpose(1, 2, 0), "source.axes=.*time,")],
)
def test_an_ambiguous_order_names_the_option(tmp_path, stored, option):
    savemat(tmp_path / "x.mat", {"x": stored})
    with pytest.raises(InputError, match=f"ambiguous.*{option}"):
        Read(tmp_path / "x.mat")


def test_sizes_settle_the_order_or_leave_a_warning(tmp_path):
    savemat(tmp_path / "x.mat", {"stream": STREAM.T, "bursts": noise(3, 16, 16)})
    assert Read(tmp_path / "x.mat", variable="stream").equals(STREAM)
    assert "ambiguous" in Read(tmp_path / "x.mat").notes[0]


def test_several_fitting_arrays_need_a_name(tmp_path):
    np.savez(tmp_path / "x.npz", first=2 * BURSTS, second=BURSTS)
    with pytest.raises(InputError, match=r"'first'.*'second'.*source\.variable"):
        Read(tmp_path / "x.npz")
    with pytest.raises(InputError, match="did you mean 'second'"):
        Read(tmp_path / "x.npz", variable="secnd")
    assert Read(tmp_path / "x.npz", variable="second").equals(BURSTS)


@pytest.mark.parametrize("name", SAVERS)
@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data())
def test_a_damaged_file_raises_nothing_but_input_error(tmp_path, name, data):
    path = tmp_path / name
    SAVERS[name](path, BURSTS)
    content = bytearray(path.read_bytes())
    if name == "hdf5.mat" or data.draw(st.booleans()):
        del content[data.draw(st.integers(0, len(content) - 1)) :]
    else:
        content[data.draw(st.integers(0, 250)) * data.draw(st.sampled_from([1, -1]))] ^= 0xFF
    path.write_bytes(content)
    with suppress(InputError):
        assert np.isfinite(Read(path).samples).all()


def test_reads_raw_iq(tmp_path):
    (tmp_path / "x.sc16").write_bytes(interleaved(STREAM, "ci16_le") + b"\0")
    BURSTS.tofile(tmp_path / "x.bin")
    cut = Read(tmp_path / "x.sc16", antennas=4)
    assert cut.equals(STREAM)
    assert "cut short, or the channel count" in cut.notes[0]
    assert Read(tmp_path / "x.bin", antennas=4, axes="bursts,antennas,time").equals(BURSTS)
    with pytest.raises(InputError, match=r"system\.antennas"):
        Read(tmp_path / "x.sc16")
    with pytest.raises(InputError, match="sample type"):
        Read(tmp_path / "x.sc16", antennas=4, datatype="cf32")


@pytest.mark.parametrize("datatype", DATATYPES)
def test_reads_every_complex_sigmf_type_as_the_sigmf_package_does(tmp_path, datatype):
    meta = save_sigmf(tmp_path / "x", STREAM, datatype)
    # The package puts zero at the code 128, half a code above where a radio has it.
    assert Read(meta).equals(STREAM + (datatype == "cu8") * (1 + 1j) / 256)
    np.testing.assert_allclose(sigmf.fromfile(meta).read_samples(), STREAM, atol=1e-6)


@pytest.mark.parametrize("name", ["x", "x.sigmf-data", "y.sigmf", "y.sigmf.gz", "y.sigmf.xz", "y.sigmf.zip"])
def test_reads_whichever_sigmf_file_is_named(tmp_path, name):
    recording = sigmf.fromfile(save_sigmf(tmp_path / "x", STREAM))
    if name.startswith("y"):
        recording.archive(tmp_path / name)
    read = Read(tmp_path / name)
    assert read.equals(STREAM)
    assert not read.notes


def save_collection(folder, **fields):
    names = [save_sigmf(folder / f"ch{n}", STREAM[:, [n]], **fields).name for n in range(4)]
    collection = sigmf.SigMFCollection(names, base_path=folder)
    collection.tofile(folder / "array")
    return names


@pytest.mark.parametrize(
    "name", ["array.sigmf-collection", "array", "ch2.sigmf-meta", "ch0.sigmf-data", "all.sigmf"]
)
def test_a_collection_is_one_array(tmp_path, name):
    save_collection(tmp_path)
    with tarfile.open(tmp_path / "all.sigmf", "w") as archive:
        for path in tmp_path.glob("*.sigmf-*"):
            archive.add(path, f"{path.stem}/{path.name}")
    assert Read(tmp_path / name).equals(STREAM)


def test_a_collection_is_ordered_aligned_and_phased_by_its_metadata(tmp_path):
    for channel in range(4):
        capture = {"core:sample_start": 0, "core:global_index": channel, "spatial:phase_offset": 90 * channel}
        turned = STREAM[channel:, [channel]] * 1j**channel
        save_sigmf(tmp_path / f"r{3 - channel}", turned, captures=[capture], spatial__channel_index=channel)
    listing = {"collection": {"core:streams": [[f"r{n}", "hash"] for n in range(4)]}}
    (tmp_path / "a.sigmf-collection").write_text(json.dumps(listing))
    np.testing.assert_allclose(Read(tmp_path / "a").samples, STREAM[3:], atol=1e-6)


def test_an_archive_of_unrelated_recordings_needs_a_name(tmp_path):
    with tarfile.open(tmp_path / "two.sigmf", "w") as archive:
        for name, samples in (("a", -STREAM), ("b", STREAM)):
            for suffix in (".sigmf-meta", ".sigmf-data"):
                archive.add(save_sigmf(tmp_path / name, samples).with_suffix(suffix), name + suffix)
    with pytest.raises(InputError, match=r"2 recordings \(a, b\).*source.variable"):
        Read(tmp_path / "two.sigmf")
    assert Read(tmp_path / "two.sigmf", variable="b").equals(STREAM)


def test_honours_gaps_between_captures(tmp_path):
    captures = [
        {"core:sample_start": 0, "core:global_index": 1000},
        {"core:sample_start": 50, "core:global_index": 1050},
        {"core:sample_start": 100, "core:global_index": 1500, "core:datetime": "2024-01-01T00:00:00Z"},
        {"core:sample_start": 150, "core:datetime": "2024-01-01T00:00:00.050Z"},
        {"core:sample_start": 200, "core:datetime": "2024-01-01T00:00:09Z"},
    ]
    read = Read(save_sigmf(tmp_path / "x", STREAM, captures=captures, core__sample_rate=1000))
    assert read.equals(STREAM)
    assert (read.indices, read.gaps) == (
        [*range(1000, 1100), *range(1500, 1600), *range(10500, 10600)],
        [1500, 10500],
    )


def test_skips_the_headers_and_trailer_of_a_foreign_dataset(tmp_path):
    captures = [{"core:sample_start": start, "core:header_bytes": 3} for start in (0, 100)]
    save_sigmf(tmp_path / "x", STREAM, captures=captures, core__dataset="x.dat", core__trailing_bytes=5)
    (tmp_path / "x.dat").write_bytes(
        b"abc" + STREAM[:100].tobytes() + b"abc" + STREAM[100:].tobytes() + b"tail."
    )
    for name in ("x.sigmf-meta", "x.dat"):
        read = Read(tmp_path / name)
        assert read.equals(STREAM)
        assert not read.notes


@pytest.mark.parametrize("spare", [0, 5])
def test_a_cut_file_is_read_up_to_the_cut(tmp_path, spare):
    meta = save_sigmf(tmp_path / "x", STREAM)
    sigmf.fromfile(meta).tofile(meta, overwrite=True)
    meta.with_suffix(".sigmf-data").write_bytes(STREAM.tobytes()[: 200 * 32 + spare])
    read = Read(meta)
    assert read.equals(STREAM[:200])
    assert "cut short" in read.notes[0]


@pytest.mark.parametrize(("name", "mode"), [("y.sigmf", "w"), ("y.sigmf.gz", "w:gz")])
def test_a_cut_archive_is_read_up_to_the_cut(tmp_path, name, mode):
    stream = noise(9000, 4)
    meta = save_sigmf(tmp_path / "x", stream)
    with tarfile.open(tmp_path / name, mode) as archive:
        for path in (meta, meta.with_suffix(".sigmf-data")):
            archive.add(path, path.name)
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    read = Read(tmp_path / name)
    assert 3000 < len(read.samples) < 6000
    assert read.equals(stream[: len(read.samples)])
    assert "cut short" in read.notes[0]


@pytest.mark.parametrize(("precursors", "offset"), [(0, 0), (3, 0), (0, 5000)])
def test_annotations_of_one_burst_mark_the_bursts(tmp_path, precursors, offset):
    captures = [{"core:sample_start": offset}, {"core:sample_start": offset + 100, "core:global_index": 9000}]
    marks = [(offset + start - precursors, 16 + precursors) for start in (10, 10, 40, 95, 200, 290)]
    read = Read(save_sigmf(tmp_path / "x", STREAM, captures=captures, marks=marks, core__offset=offset))
    assert read.equals([STREAM[start : start + 16].T for start in (10, 40, 200)])
    assert "2 of 5 annotated bursts are left out" in read.notes[-1]


@pytest.mark.parametrize("marks", [[(0, 300)], [(0, 16), (50, 17)], [(0, 1), (50, 1)]])
def test_other_annotations_leave_a_stream(tmp_path, marks):
    assert Read(save_sigmf(tmp_path / "x", STREAM, marks=marks)).equals(STREAM)


@pytest.mark.parametrize(
    ("meta", "cause"),
    [
        ({"global": {"core:datatype": "ri16_le"}}, "real samples"),
        ({"global": {"core:datatype": "cf24"}}, "unknown sample type"),
        ({"global": {"core:datatype": "cf32_be", "core:num_channels": 4}}, "byte order"),
        ({"global": {"core:datatype": "cf32_le", "core:num_channels": 0}}, "core:num_channels"),
        ({"global": {}}, "core:datatype"),
        ([], "no JSON object"),
    ],
)
def test_bad_metadata_names_the_cause(tmp_path, meta, cause):
    path = save_sigmf(tmp_path / "x", STREAM * np.pi)
    path.write_text(json.dumps(meta))
    with pytest.raises(InputError, match=rf"x\.sigmf-.*{cause}"):
        Read(path)
