"""Controls a chain that another process runs."""

import socket
from contextlib import suppress
from pathlib import Path
from typing import Any

from scattermap.blocks import Block, Frame, InputError, RunError, catalog
from scattermap.blocks.core import setting_values, wire
from scattermap.blocks.core.packing import pack, unpack
from scattermap.flowgraphs.engine.control import server as control
from scattermap.flowgraphs.engine.net.folders import run_folders
from scattermap.flowgraphs.engine.runtime.messages import Change

# A change waits for the block to finish its frame, and for a new block to compile and start.
ANSWER_TIMEOUT_S = 150.0
STATUS_TIMEOUT_S = 10.0


class Remote:
    """Made by `connect`. Each method is the method of `Chain` with the same name."""

    def __init__(self, folder: Path, pid: int) -> None:
        self._path = folder / control.SOCKET_NAME
        self.pid = pid

    def status(self) -> dict[str, Any]:
        return dict(self._call(STATUS_TIMEOUT_S, "status"))

    def params(self) -> dict[str, dict[str, Any]]:
        return dict(self._call(STATUS_TIMEOUT_S, "params"))

    def set(self, key: str, value: Any) -> Change:
        name, _, rest = key.partition(".")
        if rest == "type":
            return self.replace(name, value)
        return Change(*self._call(ANSWER_TIMEOUT_S, "set", key, value))

    def override(self, setting: str) -> Change:
        key, text = setting_values.split_override(setting)
        if key.partition(".")[2] == "type":
            return self.set(key, text.strip("\"'"))
        return Change(*self._call(ANSWER_TIMEOUT_S, "override", setting))

    def replace(self, name: str, kind: str | type[Block], /, *settings: str, **params: Any) -> Change:
        reference = catalog.anchored(catalog.reference_to(kind), Path())
        return Change(*self._call(ANSWER_TIMEOUT_S, "replace", name, reference, *settings, **params))

    def tap(self, edge: str, count: int = 1, timeout: float = 10.0) -> list[Frame]:
        return list(map(wire.decode, self._call(timeout + STATUS_TIMEOUT_S, "tap", edge, count, timeout)))

    def stop(self) -> None:
        self._call(STATUS_TIMEOUT_S, "stop")

    def _is_listening(self) -> bool:
        with suppress(OSError), socket.socket(socket.AF_UNIX) as client:
            client.settimeout(STATUS_TIMEOUT_S)
            client.connect(str(self._path))
            return True
        return False

    def _call(self, timeout: float, call: str, /, *arguments: Any, **keywords: Any) -> Any:
        request = {"version": control.VERSION, "call": call, "arguments": arguments, "keywords": keywords}
        try:
            with socket.socket(socket.AF_UNIX) as client, client.makefile("rb") as stream:
                client.settimeout(timeout)
                client.connect(str(self._path))
                client.sendall(pack(request))
                client.shutdown(socket.SHUT_WR)
                reply = unpack(stream.read())
        except TimeoutError:
            raise RunError(f"the chain of process {self.pid} has not answered in {timeout:g} s") from None
        except (OSError, ValueError):
            raise RunError(f"the chain of process {self.pid} has ended") from None
        if "error" in reply:
            raise (InputError if reply["bad_input"] else RunError)(reply["error"])
        return reply["result"]


def running_chains() -> list[Remote]:
    remotes = (Remote(folder, pid) for folder, pid in run_folders().items())
    return [remote for remote in remotes if remote._is_listening()]


def connect(pid: int | None = None) -> Remote:
    """The chain that this user is running, or the one that process `pid` runs if there are several."""
    running = running_chains()
    chosen = [remote for remote in running if pid in (None, remote.pid)]
    if len(chosen) == 1:
        return chosen[0]
    pids = ", ".join(str(remote.pid) for remote in running)
    if not running:
        raise InputError("no chain of yours is running; start one with `scattermap run`")
    if not chosen:
        raise InputError(f"process {pid} runs no chain of yours; these do: {pids}")
    raise InputError(f"several chains are running; choose one with --pid: {pids}")
