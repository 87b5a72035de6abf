"""The supervisor's side of the other machines of a run."""

import logging
import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scattermap.blocks import RunError
from scattermap.blocks.core.packing import Message, pack
from scattermap.flowgraphs.engine.graph.placement import MAIN
from scattermap.flowgraphs.engine.graph.plan import Plan
from scattermap.flowgraphs.engine.net.sockets import Socket, try_send
from scattermap.flowgraphs.engine.supervision.assignments import HostJob

# As long as ZeroMQ takes to give a link up.
SILENT_S = 3.0
FAREWELL_MS = 500

log = logging.getLogger(__name__)


class HostReport(Message):
    folder: str
    restarts: dict[str, int]
    failure: str | None


class HostReply(Message):
    ended: bool = False
    failure: str | None = None


@dataclass
class _Host:
    address: bytes = b""
    folder: str = ""
    silent_s: float = 0.0


class RemoteHosts:
    def __init__(self, plan: Plan, run: int, router: Socket) -> None:
        self._run, self._router, self._timeout_s = run, router, plan.run.link_timeout_s
        self._folder = plan.graph.path and f"{plan.graph.path.parent}{os.sep}"
        self._hosts = {name: _Host() for name in plan.layout.processes.values() if name != MAIN}
        self.restarts: Counter[str] = Counter()

    @property
    def is_cut_off(self) -> bool:
        return any(host.silent_s > SILENT_S for host in self._hosts.values())

    def hear(self, plan: Plan, name: str, address: bytes, run: int | None, report: HostReport) -> None:
        if (host := self._hosts.get(name)) is None or run not in (None, self._run):
            reason = "another run has taken its place" if host else f"it has no blocks for the host '{name}'"
            try_send(self._router, address, pack(HostReply(True, reason)))
            return
        if host.silent_s > SILENT_S and host.address:
            log.warning("host '%s' is back", name)
        self._hosts[name] = _Host(address, report.folder)
        if report.failure:
            raise RunError(f"on host '{name}', {report.failure}")
        self.restarts |= Counter(report.restarts)
        reply = HostReply() if run else self.relocated(HostJob.of(plan, name, self._run), name)
        try_send(self._router, address, pack(reply))

    def look(self, tick_s: float) -> None:
        for name, host in self._hosts.items():
            if host.silent_s <= SILENT_S < host.silent_s + tick_s:
                start = f"start `scattermap host FLOWGRAPH {name}` there, with the same key file"
                cause = "its link is silent" if host.address else start
                log.warning("waiting for host '%s': %s", name, cause)
            host.silent_s += tick_s
            if host.address and host.silent_s > self._timeout_s:
                raise RunError(f"host '{name}' has been silent for longer than run.link_timeout_s")

    def dismiss(self, failure: str | None) -> None:
        for host in self._hosts.values():
            if host.address:
                self._router.linger = FAREWELL_MS
                try_send(self._router, host.address, pack(HostReply(True, failure)))

    def relocated(self, value: Any, name: str) -> Any:
        """`value` with each path in the flowgraph's folder moved to that folder on the host `name`."""
        if name == MAIN or not self._folder:
            return value
        if isinstance(value, Message):
            return type(value)(**self.relocated(vars(value), name))
        if isinstance(value, dict):
            return {key: self.relocated(each, name) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [self.relocated(each, name) for each in value]
        if isinstance(value, str | Path) and str(value).startswith(self._folder):
            return os.path.join(self._hosts[name].folder, str(value).removeprefix(self._folder))
        return value
