"""The runner that gives each block a process, over ZeroMQ."""

import logging
import secrets
import socket
import time
from collections import Counter, deque
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import zmq

from scattermap.blocks import Frame, InputError, RunError
from scattermap.blocks.core import wire
from scattermap.flowgraphs.engine.graph.placement import MAIN
from scattermap.flowgraphs.engine.graph.plan import Plan
from scattermap.flowgraphs.engine.net import messages
from scattermap.flowgraphs.engine.net.keys import key_path, read_keys
from scattermap.flowgraphs.engine.net.sockets import Network, try_send, waiting
from scattermap.flowgraphs.engine.runtime.context import Message
from scattermap.flowgraphs.engine.runtime.job import Role
from scattermap.flowgraphs.engine.supervision import assignments
from scattermap.flowgraphs.engine.supervision.precompile import warm_cache
from scattermap.flowgraphs.engine.supervision.supervisor import Supervisor
from scattermap.flowgraphs.engine.supervision.worker_pool import MAX_TICK_S, Keeper

TICK_S = 0.05
SILENT_S = 3.0
FAREWELL_MS = 500

log = logging.getLogger(__name__)


@dataclass
class _Peer:
    """A worker, and how many of its numbered messages have been heard and confirmed."""

    pid: int
    address: bytes = b""
    heard: int = 0
    confirmed: int = 0


@dataclass
class _Host:
    address: bytes = b""
    folder: str = ""
    silent_s: float = 0.0
    missed: bool = False


class ProcessRunner(Supervisor):
    def __init__(self, plan: Plan, sweeps: int | None, folder: Path, resources: ExitStack) -> None:
        super().__init__(plan, sweeps)
        for name in plan.blocks:
            self.portable(Role.of(plan, name))
        layout = plan.layout
        self._folder, self._run = folder, secrets.randbits(62)
        self._key_file = key_path(plan.run.key_file).absolute() if layout.hosts else None
        network = resources.enter_context(Network(read_keys(self._key_file) if self._key_file else None))
        self._router = network.listen(folder / "supervisor", layout.hosts.get(MAIN))
        self._bell, self._bell_push = map(resources.enter_context, socket.socketpair())
        self._bell_push.setblocking(False)
        self._orders: deque[Message] = deque()
        self._peers: dict[str, _Peer] = {}
        self._hosts = {host: _Host() for host in layout.processes.values() if host != MAIN}
        self._announced = self.state()

    def portable(self, role: Role) -> Role:
        return assignments.portable(role)

    def send(self, order: Message) -> None:
        self._orders.append(order)
        with suppress(OSError):
            self._bell_push.send(b"!")

    def run(self) -> None:
        plan, launch = self.plan, {"run": self._run, "main": None, "key_file": self._key_file}
        warm_cache(plan.graph.system, assignments.roles_to_warm(plan, MAIN), self._folder, self._is_abandoned)
        if self._is_abandoned():
            return
        with Keeper(self._folder, plan.run, launch) as keeper:
            failure = None
            try:
                keeper.start(assignments.wards(plan, MAIN))
                self._supervise(keeper)
            except (InputError, RunError) as error:
                failure = str(error)
                raise
            finally:
                self._dismiss_hosts(failure)

    def _supervise(self, keeper: Keeper) -> None:
        poller = zmq.Poller()
        poller.register(self._router, zmq.POLLIN)
        poller.register(self._bell.fileno(), zmq.POLLIN)
        ticked_at = time.monotonic()
        while not self.monitor.done and not self._is_abandoned():
            if self._bell.fileno() in dict(poller.poll(round(1000 * TICK_S))):
                self._bell.recv(4096)
            for address, *parts in waiting(self._router):
                self._read(address.bytes, parts)
            if (tick_s := time.monotonic() - ticked_at) >= TICK_S:
                ticked_at += tick_s
                keeper.look()
                self._count_restarts(keeper.restarts)
                self._watch_hosts(min(tick_s, MAX_TICK_S))
                self.review()
            self._pass_orders()

    def _is_abandoned(self) -> bool:
        """A stop cannot drain a chain that has not begun, or that is cut off from a host."""
        cut_off = any(host.silent_s > SILENT_S for host in self._hosts.values())
        return self.stopping and (self.monitor.began is None or cut_off)

    def _pass_orders(self) -> None:
        while self._orders:
            order = self._orders.popleft()
            self._tell(self.plan.layout.seats[order["seat"]].process, order)
        if self._announced != (state := self.state()):
            self._announced = state
            # Sources hear last, so that no block sees the end of its input before it hears of a stop.
            for process in reversed(self.plan.layout.processes):
                self._tell(process, {"do": "state", **state})

    def _tell(self, process: str, order: Message) -> None:
        if process in self._peers:
            host = self._hosts.get(self.plan.layout.processes[process])
            self._transmit(self._peers[process].address, order, host)

    def _transmit(self, address: bytes, order: Message, host: _Host | None) -> None:
        if host and host.folder and self.plan.graph.path:
            order = assignments.relocated(order, self.plan.graph.path.parent, host.folder)
        try_send(self._router, [address, messages.pack(order)])

    def _read(self, address: bytes, parts: list[zmq.Frame]) -> None:
        try:
            message = messages.unpack(parts[0])
            from_host, is_ours = "host" in message, message["run"] == self._run
        except (ValueError, TypeError, KeyError):
            return
        if from_host:
            self._hear_host(address, message)
        elif is_ours:
            self._hear_worker(address, message, _frame_in(parts[1:]))

    def _hear_worker(self, address: bytes, message: Message, frame: Frame | None) -> None:
        process = message["process"]
        peer = self._peers.get(process)
        if message.get("wants_job"):
            if peer is None or peer.pid != message["pid"]:
                self._peers[process] = _Peer(message["pid"])
            self._peers[process].address = address
            self._tell(process, assignments.assignment(self.monitor, process, self.sweeps))
        elif peer and peer.pid == message["pid"]:
            peer.address = address
            in_order = message["posted"] == peer.heard
            if message["is"] in ("hello", "report") and (not in_order or peer.confirmed != peer.heard):
                peer.confirmed = peer.heard
                self._tell(process, {"do": "confirm", "heard": peer.heard, "resend": not in_order})
            if in_order:
                peer.heard += message["is"] not in messages.PERISHABLE
                self.receive(message, frame)
            if message["is"] == "report" and message["state"] != self._announced:
                self._tell(process, {"do": "state", **self._announced})

    def _hear_host(self, address: bytes, message: Message) -> None:
        name = message["host"]
        host = self._hosts.get(name)
        if host is None or message["run"] not in (None, self._run):
            reason = "another run has taken its place" if host else f"it has no blocks for the host '{name}'"
            self._transmit(address, {"do": "end", "failure": reason}, None)
            return
        if host.missed and host.address:
            log.warning("host '%s' is back", name)
        host.address, host.folder, host.silent_s, host.missed = address, message["folder"], 0.0, False
        if message["failure"]:
            raise RunError(f"on host '{name}', {message['failure']}")
        self._count_restarts(message["restarts"])
        reply: Message = {"do": "stay"}
        if message["run"] is None:
            plan = self.plan
            reply = {"do": "serve", "run": self._run, "settings": plan.run, "system": plan.graph.system}
            reply |= {
                "wards": assignments.wards(plan, name),
                "warm": assignments.roles_to_warm(plan, name),
            }
        self._transmit(address, reply, host)

    def _count_restarts(self, restarts: dict[str, int]) -> None:
        with self.lock:
            self.monitor.restarts |= Counter(restarts)

    def _watch_hosts(self, tick_s: float) -> None:
        for name, host in self._hosts.items():
            host.silent_s += tick_s
            if host.silent_s > SILENT_S and not host.missed:
                host.missed = True
                start = f"start `scattermap host FLOWGRAPH {name}` there, with the same key file"
                log.warning(
                    "waiting for host '%s': %s", name, "its link is silent" if host.address else start
                )
            if host.address and host.silent_s > self.plan.run.link_timeout_s:
                raise RunError(f"host '{name}' has been silent for longer than run.link_timeout_s")

    def _dismiss_hosts(self, failure: str | None) -> None:
        for host in self._hosts.values():
            if host.address:
                self._router.linger = FAREWELL_MS
                self._transmit(host.address, {"do": "end", "failure": failure}, None)


def _frame_in(parts: list[zmq.Frame]) -> Frame | None:
    with suppress(InputError):
        return wire.decode(parts) if parts else None
    return None
