"""Text files as people save them."""

import codecs
import logging
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from scattermap.blocks.core.errors import InputError

MAX_TOML_BYTES = 2**22

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text with plain newlines, from UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes:,} bytes")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text:
            _note_once(f"{path}: is not UTF-8, so it is read as Windows-1252")
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


@cache
def _note_once(text: str) -> None:
    logging.getLogger(__name__).info("%s", text)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def read_toml(path: Path, version: int) -> dict[str, Any]:
    """A TOML file without its `version` key, which may be absent and may not exceed `version`."""
    text = read_text(path, MAX_TOML_BYTES)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    try:
        table = _parsed(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " (write a Windows path with / or in 'single quotes')" if "scape" in str(error) else ""
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
    found = table.pop("version", 1)
    if type(found) is not int:
        raise InputError(f"{path}: version: should be a whole number, without quotes (got {found!r:.40})")
    if not 1 <= found <= version:
        raise InputError(f"{path}: format version {found!r} is unknown; this release reads up to {version}")
    return table


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # Text that was copied from a web page has no-break spaces.
        return tomllib.loads(text.replace("\xa0", " "))
