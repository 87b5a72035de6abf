"""Ranges of bytes in files and archives. They are read, never mapped: mapped pages count as memory."""

import bz2
import gzip
import lzma
import os
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from scattermap.blocks.core.errors import InputError

CHUNK_BYTES = 2**22
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"\xfd7z": lzma.open, b"BZh": bz2.open}


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Report the failures of reading a missing or damaged file as bad input."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{name}: {error.strerror or error}") from None
    except (
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        NotImplementedError,
        UnicodeError,
    ) as error:
        raise InputError(f"{name}: damaged or cut short: {error}") from None


@dataclass(frozen=True)
class Region:
    name: str
    file: Callable[[], Any]
    offset: int
    size: int

    @classmethod
    def of_file(cls, path: Path, files: ExitStack) -> Self:
        """All of a file, which stays open until `files` is closed."""
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is {'a folder' if path.is_dir() else 'a pipe or device'}, not a file")
        with reading(path):
            file = files.enter_context(path.open("rb", buffering=0))
            return cls(str(path), lambda: file, 0, os.fstat(file.fileno()).st_size)

    @classmethod
    def unpacked(cls, name: str, size: int, pieces: Callable[[], Iterable[bytes]], files: ExitStack) -> Self:
        """Compressed data, which goes to a temporary file when it is first read."""

        @cache
        def file() -> IO[bytes]:
            spool = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            spool.writelines(pieces())
            return spool

        return cls(name, file, 0, size)

    def part(self, start: int, size: int | None = None) -> Self:
        """Up to `size` bytes from `start`."""
        left = max(self.size - start, 0)
        return replace(
            self, offset=self.offset + start, size=left if size is None else min(max(size, 0), left)
        )

    def read_into(self, start: int, buffer: np.ndarray) -> None:
        with reading(self.name):
            file = self.file()
            file.seek(self.offset + start)
            if start + buffer.nbytes > self.size or file.readinto(buffer) != buffer.nbytes:
                raise InputError(f"{self.name}: the file is cut short")

    def read(self, start: int = 0, size: int | None = None) -> memoryview:
        """Up to `size` bytes from `start`."""
        buffer = np.empty(self.part(start, size).size, np.uint8)
        if len(buffer):
            self.read_into(start, buffer)
        return buffer.data

    def pieces(self) -> Iterator[memoryview]:
        return (self.read(start, CHUNK_BYTES) for start in range(0, self.size, CHUNK_BYTES))


def zip_members(path: Path, files: ExitStack) -> dict[str, Region]:
    with reading(path):
        archive = files.enter_context(zipfile.ZipFile(path))

    def member(info: zipfile.ZipInfo) -> Region:
        def pieces() -> Iterator[bytes]:
            try:
                file = archive.open(info)
            except RuntimeError as error:  # A password, or an unknown compression method.
                raise InputError(f"{path}: {error}") from None
            with file:
                while piece := file.read(CHUNK_BYTES):
                    yield piece

        return Region.unpacked(f"{path}: {info.filename}", info.file_size, pieces, files)

    return {info.filename: member(info) for info in archive.infolist() if not info.filename.endswith("/")}


def tar_members(path: Path, files: ExitStack, notes: list[str]) -> dict[str, Region]:
    """The files of a plain or compressed tar, as far as it goes. Nothing is extracted under its own name."""
    whole = Region.of_file(path, files)
    if decompress := _DECOMPRESSORS.get(bytes(whole.read(0, 3))):
        whole = _inflated(decompress, path, files)
    found: list[tarfile.TarInfo] = []
    whole.file().seek(0)
    try:
        with tarfile.open(fileobj=whole.file(), mode="r:") as archive:
            while info := archive.next():
                found.append(info)
    except tarfile.TarError:
        if not found:
            raise InputError(f"{path}: not a SigMF archive (a tar or zip file)") from None
        notes.append(f"{path}: the archive is cut short; it is read up to the cut")
    return {
        info.name: replace(whole.part(info.offset_data, info.size), name=f"{path}: {info.name}")
        for info in found
        if info.isreg()
    }


def _inflated(decompress: Callable[[Path], Any], path: Path, files: ExitStack) -> Region:
    spool = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    with reading(path), decompress(path) as stream, suppress(EOFError):  # The tar inside shows the cut.
        while piece := stream.read1(CHUNK_BYTES):
            spool.write(piece)
    return Region(str(path), lambda: spool, 0, spool.tell())
