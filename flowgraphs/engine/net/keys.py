"""The key file that the hosts of a run share."""

import os
from pathlib import Path
from typing import NamedTuple

import zmq

from scattermap.blocks import InputError
from scattermap.blocks.core.files.atomic import replacing
from scattermap.blocks.core.files.text import read_toml

VERSION = 1
KEY_LENGTH = 40


class Keys(NamedTuple):
    """Two CURVE secret keys, in Z85: one for the end of a link that listens, one for the end that calls."""

    server: bytes
    client: bytes


def key_path(given: str | Path | None = None) -> Path:
    config = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    return Path(given).expanduser() if given else Path(config, "scattermap", "keys.toml")


def make_keys(path: Path) -> None:
    if path.is_file():
        raise InputError(f"{path}: already exists; delete it first if you want new keys")
    lines = [f"{name} = '{zmq.curve_keypair()[1].decode()}'" for name in Keys._fields]
    with replacing(path) as scratch:
        scratch.touch(mode=0o600, exist_ok=False)
        comment = "# Secret: whoever has this file can run code on the hosts that use it."
        scratch.write_text("\n".join([comment, f"version = {VERSION}", *lines, ""]))


def read_keys(path: Path) -> Keys:
    if not path.exists():
        raise InputError(f"{path}: no key file; make one with `scattermap keys` and copy it to every host")
    table = read_toml(path, VERSION)
    if path.stat().st_mode & 0o077:
        raise InputError(f"{path}: other users can read or change this key file; run `chmod 600` on it")
    keys = Keys(*(str(table.get(name, "")).encode() for name in Keys._fields))
    for name, key in keys._asdict().items():
        if len(key) != KEY_LENGTH or not _is_key(key):
            raise InputError(f"{path}: {name} is not a key; make a new file with `scattermap keys`")
    return keys


def _is_key(text: bytes) -> bool:
    try:
        return bool(zmq.curve_public(text))
    except (ValueError, zmq.ZMQError):
        return False
