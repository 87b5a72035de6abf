"""Recordings as other people's tools write them."""

import json
from contextlib import ExitStack

import h5py
import numpy as np

from scattermap.blocks.dsp.array.steering import steering
from scattermap.blocks.io.recordings.layout import Expected
from scattermap.blocks.io.recordings.opening import FileOptions, StoredBursts, open_recording


def noise(*shape, seed=0):
    """Multiples of 1/128, which every SigMF sample type holds exactly."""
    parts = np.random.default_rng(seed).integers(-128, 128, (*shape, 2)) / 128
    return parts.astype(np.float32).view(np.complex64)[..., 0]


def interleaved(samples, datatype):
    kind, bits = datatype[1], int(datatype[2:].partition("_")[0])
    parts = np.stack([samples.real, samples.imag], -1).astype(float)
    if kind != "f":
        parts = (parts + (kind == "u")) * 2 ** (bits - 1)
    return parts.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}").tobytes()


def save_sigmf(stem, samples, datatype="cf32_le", captures=None, marks=(), **fields):
    """`samples` is (time, channel), and `marks` the (start, count) of each annotation."""
    header = {"core:version": "1.2.0", "core:datatype": datatype, "core:num_channels": samples.shape[1]}
    meta = {
        "global": header | {key.replace("__", ":"): value for key, value in fields.items()},
        "captures": captures or [{"core:sample_start": 0}],
        "annotations": [{"core:sample_start": start, "core:sample_count": count} for start, count in marks],
    }
    stem.with_suffix(".sigmf-data").write_bytes(interleaved(samples, datatype))
    stem.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    return stem.with_suffix(".sigmf-meta")


def save_marked_bursts(stem, bursts):
    count, antennas, length = bursts.shape
    marks = [(burst * length, length) for burst in range(count)]
    return save_sigmf(stem, bursts.swapaxes(1, 2).reshape(-1, antennas), marks=marks)


def save_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            flipped = np.ascontiguousarray(np.atleast_2d(values).T)
            if np.iscomplexobj(flipped):
                flipped = flipped.view([("real", flipped.real.dtype), ("imag", flipped.real.dtype)])
            file.create_dataset(name, data=flipped, compression="gzip").attrs["MATLAB_class"] = b"double"
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


class Read:
    """All of a recording, for pilots of 19 chips and 4 taps."""

    def __init__(self, path, antennas=None, **options):
        self.notes = []
        with ExitStack() as files:
            expected = Expected(antennas, None, taps=4, usual_length=16, longest=16)
            recording = open_recording(path, FileOptions.parse(options), expected, files, self.notes)
            self.geometry = recording.geometry
            if isinstance(recording, StoredBursts):
                self.samples = np.concatenate([bursts for _, bursts in recording.batches(2)])
            else:
                self.chunks = chunks = list(recording.chunks())
                self.samples = np.concatenate([chunk.samples for chunk in chunks])
                self.indices = [c.sample_index + at for c in chunks for at in range(len(c.samples))]
                self.gaps = [chunk.sample_index for chunk in chunks if chunk.gap]

    def equals(self, samples):
        return np.array_equal(self.samples, samples)


class Cell:
    """Two users with one ray each, at 16 antennas. Bursts have 32 samples and 8 taps."""

    paths = ((0, 0, -20.0), (1, 5, 15.0))
    """(user, tap, angle)."""
    pilots = np.exp(0.5j * np.pi * np.random.default_rng(1).integers(0, 4, (2, 39)))
    settings = ("system.taps=8", "system.angles=90", "system.chains=4")

    @classmethod
    def channels(cls, count, seed=0):
        """(burst, user, tap, antenna)."""
        turns = np.random.default_rng(seed).random((count, 2))
        channel = np.zeros((count, 2, 8, 16), complex)
        for user, tap, angle in cls.paths:
            response = steering(angle, 16, 0.5)
            channel[:, user, tap] = 30 * np.exp(2j * np.pi * turns[:, [user]]) * response
        return channel

    @classmethod
    def received(cls, count, seed=0):
        """(burst, antenna, 80): the pilots with their echoes, and then silence. Noise has unit power."""
        sent = np.array([[np.pad(chips, (tap, 41 - tap)) for tap in range(8)] for chips in cls.pilots])
        clean = np.einsum("bkln,klt->bnt", cls.channels(count, seed), sent)
        parts = np.random.default_rng(seed + 1).normal(0, 0.5**0.5, (*clean.shape, 2))
        return (clean + parts.view(complex)[..., 0]).astype(np.complex64)

    @classmethod
    def bursts(cls, count, length=32, seed=0):
        return np.ascontiguousarray(cls.received(count, seed)[:, :, 7 : 7 + length])

    @classmethod
    def stream(cls, count):
        return cls.received(count).swapaxes(1, 2).reshape(-1, 16)

    @classmethod
    def is_found_in(cls, result):
        cells = tuple(zip(*((user, round(angle) + 45, tap) for user, tap, angle in cls.paths), strict=True))
        return result.mask[cells].all() and result.mask.mean() < 0.05
