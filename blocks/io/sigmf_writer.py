"""Writing SigMF recordings of interleaved cf32_le channels."""

import json
import shutil
import tempfile
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scattermap.blocks.core.files.atomic import replacing

NAMESPACE_VERSION = 1
META, DATA = ".sigmf-meta", ".sigmf-data"
# The metadata is rewritten whole, so each rewrite waits this many times as long as the last one took.
_REST = 20


def sigmf_pair(path: Path) -> tuple[Path, Path]:
    """The metadata and data files, from either of them or from their common name."""
    stem = path.stem if path.suffix in (META, DATA, ".sigmf") else path.name
    return path.with_name(stem + META), path.with_name(stem + DATA)


def _header(channels: int, sample_rate: float | None, extra: Mapping[str, Any]) -> dict[str, Any]:
    extensions = {"scattermap": f"{NAMESPACE_VERSION}.0.0"}
    extensions |= {"spatial": "1.0.0"} if "spatial:num_elements" in extra else {}
    return {
        "core:version": "1.2.0",
        "core:datatype": "cf32_le",
        "core:num_channels": channels,
        "core:recorder": "scattermap",
        "core:extensions": [
            {"name": name, "version": each, "optional": True} for name, each in extensions.items()
        ],
        **({"core:sample_rate": sample_rate} if sample_rate else {}),
        **extra,
    }


def write_sigmf(
    path: Path,
    samples: np.ndarray,
    sample_rate: float | None = None,
    description: str = "",
    annotations: Iterable[Mapping[str, Any]] = (),
    extra: Mapping[str, Any] | None = None,
) -> Path:
    """Write (time, channel) `samples` whole or not at all. Returns the metadata file."""
    meta, data = sigmf_pair(path)
    fields = {**({"core:description": description} if description else {}), **(extra or {})}
    document = {
        "global": _header(samples.shape[1], sample_rate, fields),
        "captures": [{"core:sample_start": 0}],
        "annotations": list(annotations),
    }
    with replacing(meta) as new_meta, replacing(data) as new_data:
        samples.astype("<c8").tofile(new_data)
        new_meta.write_text(json.dumps(document, indent=2), "utf-8")
    return meta


class SigmfWriter:
    """A recording that grows, and is a valid pair of files at whatever moment the writer is killed."""

    def __init__(
        self, path: Path, channels: int, sample_rate: float | None, extra: Mapping[str, Any]
    ) -> None:
        self._meta, data = sigmf_pair(path)
        self._header = _header(channels, sample_rate, extra)
        self._data = data.open("xb")
        # These lists can outgrow memory in a long run.
        self._lists = {name: tempfile.TemporaryFile(dir=data.parent) for name in ("captures", "annotations")}  # noqa: SIM115
        self._next_commit = 0.0
        self.channels = channels
        self.length = 0

    def capture(self, stream_index: int, extra: Mapping[str, Any]) -> None:
        """Start a segment. It is committed before its samples, so that a gap is never spliced."""
        self._add("captures", {"core:sample_start": self.length, "core:global_index": stream_index, **extra})
        if self.length:
            self._commit()

    def append(self, samples: np.ndarray, annotations: Iterable[Mapping[str, Any]] = ()) -> None:
        """Add (time, channel) samples. Annotations are committed after the samples that they mark."""
        values = np.ascontiguousarray(samples, "<c8")
        # A write can be killed half way through a sample, and the sigmf package refuses such a file.
        self._data.truncate(self._data.tell() + values.nbytes)
        self._data.write(values.data)
        self._data.flush()
        self.length += len(values)
        for annotation in annotations:
            self._add("annotations", annotation)
        if time.monotonic() >= self._next_commit and (annotations or not self._next_commit):
            self._commit()

    def close(self) -> None:
        self._commit()
        for file in (self._data, *self._lists.values()):
            file.close()

    def _add(self, section: str, entry: Mapping[str, Any]) -> None:
        file = self._lists[section]
        file.write((b",\n" if file.tell() else b"\n") + json.dumps(entry).encode())

    def _commit(self) -> None:
        began = time.monotonic()
        with replacing(self._meta) as scratch, scratch.open("wb") as meta:
            meta.write(b'{"global": ' + json.dumps(self._header, indent=2).encode())
            for section, file in self._lists.items():
                meta.write(f',\n"{section}": ['.encode())
                file.seek(0)
                shutil.copyfileobj(file, meta)
                meta.write(b"]")
            meta.write(b"}\n")
        self._next_commit = time.monotonic() + _REST * (time.monotonic() - began)
