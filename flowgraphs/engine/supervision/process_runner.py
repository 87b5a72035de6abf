"""The runner that gives each block a process, over ZeroMQ."""

import logging
import secrets
from contextlib import ExitStack
from pathlib import Path
from time import monotonic, sleep

import zmq

from scattermap.blocks import InputError, RunError
from scattermap.blocks.core.packing import Message, pack, unpack
from scattermap.flowgraphs.engine.graph.placement import MAIN
from scattermap.flowgraphs.engine.graph.plan import Plan
from scattermap.flowgraphs.engine.net.keys import key_path, read_keys
from scattermap.flowgraphs.engine.net.sockets import Network, try_send, waiting
from scattermap.flowgraphs.engine.runtime.messages import Report, Role, RunState
from scattermap.flowgraphs.engine.supervision.assignments import Assignment, Hello, HostJob, portable
from scattermap.flowgraphs.engine.supervision.remote_hosts import HostReport, RemoteHosts
from scattermap.flowgraphs.engine.supervision.supervisor import TICK_S, Supervisor
from scattermap.flowgraphs.engine.supervision.worker_pool import MAX_TICK_S, WorkerPool

# Waking costs more than reading a message. So while few come, they are left to gather for half a tick.
FEW_MESSAGES, GATHER_S = 16, TICK_S / 2


class ProcessRunner(Supervisor):
    def __init__(self, plan: Plan, sweeps: int | None, folder: Path, resources: ExitStack) -> None:
        super().__init__(plan, sweeps)
        for name in plan.blocks:
            portable(Role.of(plan, name))
        self._folder, self._run = folder, secrets.randbits(62)
        self._key_file = key_path(plan.run.key_file).absolute() if plan.layout.hosts else None
        network = resources.enter_context(Network(read_keys(self._key_file) if self._key_file else None))
        self._router = network.listen(folder / "supervisor", plan.layout.hosts.get(MAIN))
        self._hosts = RemoteHosts(plan, self._run, self._router)
        self._workers: dict[str, tuple[int, bytes]] = {}
        """Each process's pid and ZeroMQ address."""
        self._announced = RunState()

    def portable(self, role: Role) -> Role:
        return portable(role)

    def _run_blocks(self) -> None:
        with WorkerPool(HostJob.of(self.plan, MAIN, self._run), self._folder, None, self._key_file) as pool:
            failure = None
            try:
                pool.start(give_up=lambda: self.stopping)
                self._supervise(pool)
            except (InputError, RunError) as error:
                failure = str(error)
                raise
            finally:
                self._hosts.dismiss(failure)

    def _supervise(self, pool: WorkerPool) -> None:
        ticked_at = monotonic()
        while not self.monitor.ended:
            if self.stopping and (not self.monitor.began or self._hosts.is_cut_off):
                return  # There is nothing to drain, or no way to.
            self._router.poll(round(1000 * (TICK_S - GATHER_S)))
            messages = list(waiting(self._router))
            for address, data, *attached in messages:
                self._read(address.bytes, data, attached)
            if (tick_s := monotonic() - ticked_at) >= TICK_S:
                ticked_at += tick_s
                pool.look()
                self._hosts.look(min(tick_s, MAX_TICK_S))
                self._review()
                with self.lock:
                    self.monitor.restarts |= pool.restarts | self._hosts.restarts
                if self.stopping and self._is_drain_overdue(pool.work_s()):
                    names = ", ".join(f"'{name}'" for name in pool.busy()) or "a block"
                    text = "%s held up the stop past run.drain_s and was ended; the frames left count as lost"
                    logging.getLogger(__name__).warning(text, names)
                    return
            self._pass_orders()
            if self.monitor.began and not self.monitor.ended and len(messages) < FEW_MESSAGES:
                sleep(GATHER_S)

    def _pass_orders(self) -> None:
        while self.orders and self.monitor.began:
            order = self.orders.popleft()
            self._tell(self.plan.layout.instances[order.instance].process, order)
        if self._announced != (state := self._state()):
            self._announced = state
            # Sources hear last, so that no block sees the end of its input before it hears of a stop.
            for process in reversed(self.plan.layout.processes):
                self._tell(process, state)

    def _tell(self, process: str, order: Message) -> None:
        if process in self._workers:
            order = self._hosts.relocated(order, self.plan.layout.processes[process])
            try_send(self._router, self._workers[process][1], pack(order))

    def _read(self, address: bytes, data: zmq.Frame, attached: list[zmq.Frame]) -> None:
        try:
            run, sender, pid, message = unpack(data, attached)
        except (ValueError, TypeError, LookupError):
            return
        if isinstance(message, HostReport):
            self._hosts.hear(self.plan, sender, address, run, message)
        elif run == self._run and (isinstance(message, Hello) or self._workers.get(sender, [0])[0] == pid):
            self._workers[sender] = pid, address
            self._receive(message)
            if isinstance(message, Hello):
                self._tell(sender, Assignment.of(self.plan, sender, self.sweeps, self.monitor.run))
            elif isinstance(message, Report) and message.state != self._announced:
                self._tell(sender, self._announced)
