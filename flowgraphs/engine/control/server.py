"""Lets other processes of the same user control a chain, through a socket in the run's private folder."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from scattermap.blocks import InputError, RunError
from scattermap.blocks.core import wire
from scattermap.blocks.core.packing import pack, unpack

VERSION = 1
SOCKET_NAME = "control"
MAX_REQUEST_BYTES = 2**24
TIMEOUT_S = 30.0

_CALLS = ("status", "params", "set", "override", "replace", "tap", "stop")


@contextmanager
def serving(chain: object, folder: Path) -> Iterator[None]:
    """One request for each connection, each on a thread of its own, so that none can stall the chain."""
    path, closing = folder / SOCKET_NAME, threading.Event()
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(path))
        path.chmod(0o600)
        server.listen()
        threading.Thread(target=_accept, args=[server, chain, closing], daemon=True).start()
        try:
            yield
        finally:
            closing.set()
            with suppress(OSError), socket.socket(socket.AF_UNIX) as waker:
                waker.setblocking(False)
                waker.connect(str(path))


def _accept(server: socket.socket, chain: object, closing: threading.Event) -> None:
    with suppress(OSError):
        while not closing.is_set():
            threading.Thread(target=_answer, args=[server.accept()[0], chain], daemon=True).start()


def _answer(client: socket.socket, chain: object) -> None:
    with suppress(OSError), client, client.makefile("rb") as stream:
        client.settimeout(TIMEOUT_S)
        request = stream.read(MAX_REQUEST_BYTES)
        try:
            reply = pack({"result": _perform(chain, unpack(request))})
        except (InputError, RunError) as error:
            reply = pack({"error": str(error), "bad_input": isinstance(error, InputError)})
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            reply = pack({"error": f"malformed request: {error}", "bad_input": True})
        client.sendall(reply)


def _perform(chain: object, request: dict[str, Any]) -> Any:
    if request["version"] != VERSION or request["call"] not in _CALLS:
        raise InputError("the chain is run by a release that does not know this request")
    result = getattr(chain, request["call"])(*request["arguments"], **request["keywords"])
    return [wire.encode(frame) for frame in result] if request["call"] == "tap" else result
