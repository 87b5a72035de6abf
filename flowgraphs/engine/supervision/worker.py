"""A worker process: fetches its job from the supervisor, and runs its blocks until it is told to end."""

import faulthandler
import gc
import logging
import os
import select
import sys
import threading
import time
import traceback
from collections import deque
from contextlib import ExitStack, suppress
from math import ceil
from pathlib import Path
from typing import Any

# NumPy would load these during the first frame.
import numpy.fft
import numpy.ma
import numpy.polynomial
import numpy.random
import zmq

from scattermap.blocks import InputError, RunError, System
from scattermap.blocks.core.warning_log import MAX_WARNINGS
from scattermap.blocks.core.wire import MAX_HEADER_BYTES
from scattermap.flowgraphs.engine.graph.placement import Address
from scattermap.flowgraphs.engine.graph.tables import RunSettings
from scattermap.flowgraphs.engine.net.keys import read_keys
from scattermap.flowgraphs.engine.net.sockets import Network
from scattermap.flowgraphs.engine.net.supervisor_link import SupervisorLink
from scattermap.flowgraphs.engine.net.transport import Transport
from scattermap.flowgraphs.engine.runtime.context import Context
from scattermap.flowgraphs.engine.runtime.counts import CountsFile, NodeCounts
from scattermap.flowgraphs.engine.runtime.messages import Failure, Log
from scattermap.flowgraphs.engine.runtime.native import (
    ask_for_slice,
    keep_freed_memory,
    name_process,
    reserve_memory,
)
from scattermap.flowgraphs.engine.runtime.scheduler import REPORT_S, Scheduler
from scattermap.flowgraphs.engine.runtime.watchdog import IDLE_BEAT_S, Heartbeat, vouch
from scattermap.flowgraphs.engine.supervision.assignments import Assignment, Hello
from scattermap.flowgraphs.engine.supervision.spawning import Launch, settle_in

# Longer than the pool's EXIT_GRACE_S, so that it matters only if the pool is gone.
ORPHAN_GRACE_S = 3.0
# A worker that has work looks at its sockets only this often.
BUSY_POLL_S = 0.02
# Linux then gives the process about a ninth of the time that it gives another.
BACKGROUND_NICENESS = 10
# Long enough for a block's work on a sweep. Each turn of another process empties the caches: 4% of `live`.
SLICE_S = 0.03
# However nice, a process ends its turn first. With a full one, `paths` put 6 ms on `paper`'s 99th percentile.
BACKGROUND_SLICE_S = 0.002
# What the blocks of `live` add to their heaps in the first sweeps, at most. The faults would take 8 ms then.
RESERVED_BYTES = 2**23
# The same for their links' shared memory, where a run has deadlines. One link gets half of it at most.
LINKS_RESERVED_BYTES = 12 * 2**20

_STDIN, _POLLIN = 0, int(zmq.POLLIN)


class Worker(logging.Handler):
    def __init__(self, launch: Launch, network: Network) -> None:
        super().__init__()
        self._launch, self._network, self._folder = launch, network, Path(launch.folder)
        self._counts = CountsFile(self._folder / f"{launch.number}.counts")
        supervisor = Address(*launch.main) if launch.main else self._folder / "supervisor"
        self._link = SupervisorLink(network, supervisor, launch.process, launch.run)
        self._logs: deque[Log] = deque(maxlen=MAX_WARNINGS)

    def emit(self, record: logging.LogRecord) -> None:
        """Any thread may log, so the record only joins a queue."""
        self._logs.append(Log(record.name, record.levelno, record.getMessage()))

    def run(self) -> None:
        """Leaves by SystemExit, once the parent closes this process's stdin."""
        threading.Thread(target=_watch, args=[self._counts.heartbeat], daemon=True).start()
        try:
            with ExitStack() as stack:
                self._serve(*self._prepare(self._repeat(Hello()), stack))
        except (InputError, RunError) as error:
            trace = "".join(traceback.format_exception(error.__cause__ or error))
            while True:
                self._repeat(Failure(isinstance(error, InputError), str(error), trace))

    def _repeat(self, message: Hello | Failure) -> Assignment:
        """Send `message` until an assignment comes."""
        while True:
            self._link.socket.poll(round(1000 * REPORT_S), zmq.POLLOUT)
            if self._post_logs():
                self._link.post(message)
            self._wait([], REPORT_S)
            if assignments := [each for each in self._link.orders() if isinstance(each, Assignment)]:
                return assignments[-1]

    def _prepare(self, assignment: Assignment, stack: ExitStack) -> tuple[Scheduler, Transport]:
        job, launch = assignment.job, self._launch
        system, run = System.parse(job.system), RunSettings.parse(job.run)
        blocks = {name: role.build(system) for name, role in job.roles.items()}
        address = Address(*assignment.listen) if assignment.listen else None
        max_bytes = int(run.max_frame_mb * 2**20) + 2 * MAX_HEADER_BYTES
        router = self._network.listen(self._peer(launch.number), address, max_bytes)
        peers = {link: self._peer(peer) for link, peer in assignment.peers.items()}
        sent = (link.number for link in job.links if link.receiver not in job.roles)
        dealers = {link: self._network.call(peers[link]) for link in sent}
        memory = {link: launch.memory for link, peer in peers.items() if isinstance(peer, Path)}
        transport = Transport(launch.run, router, dealers, memory)
        context = Context(system, run, job.sweeps, self._counts, self._link.post, folder=self._folder)
        scheduler = Scheduler(job, blocks, context, transport)
        stack.callback(scheduler.close)
        for node in scheduler.nodes.values():
            node.start()
        reserve_memory(RESERVED_BYTES)
        for outlet in transport.outlets if _has_deadlines(scheduler, run.pace) else ():
            outlet.reserve(LINKS_RESERVED_BYTES // max(len(transport.outlets), 2))
        self._counts.heartbeat.leave(0)
        self._gives_way = all(
            blocks[name].background is True or role.behind_stream for name, role in job.roles.items()
        )
        ask_for_slice(SLICE_S)
        # What start-up made stays for good, so the collector need never pause to walk it.
        gc.freeze()
        gc.enable()
        return scheduler, transport

    def _peer(self, peer: Any) -> Any:
        return self._folder / f"{peer}.in" if isinstance(peer, int) else Address(*peer)

    def _serve(self, scheduler: Scheduler, transport: Transport) -> None:
        was_done, poll_due = False, 0.0
        while True:
            is_clear = self._link.flush()
            moved = is_clear and scheduler.step()
            done = not moved and scheduler.done
            if is_clear and (scheduler.is_report_due or done > was_done):
                was_done = done
                self._post_logs()
                for outlet in transport.outlets:
                    outlet.remind()
                scheduler.report()
            if moved and time.monotonic() < poll_due:
                continue
            for outlet in transport.outlets:
                outlet.flush_before_wait()
            full = {each.dealer: each for each in transport.outlets if each.is_awaited}
            pause_s = 0 if moved else scheduler.idle_s() if is_clear else BUSY_POLL_S
            for socket in self._wait([transport.router, *full], pause_s):
                if socket is transport.router:
                    for name, error in transport.read():
                        _skip(name, scheduler.nodes[name].counts, error)
                elif socket in full:
                    full[socket].hear()
                else:
                    for order in self._link.orders():
                        scheduler.obey(order)
            poll_due = time.monotonic() + BUSY_POLL_S
            if self._gives_way and _has_deadlines(scheduler, scheduler.context.state.pace):
                self._gives_way = False
                os.nice(BACKGROUND_NICENESS)
                ask_for_slice(BACKGROUND_SLICE_S)

    def _post_logs(self) -> bool:
        while self._logs:
            self._link.post(self._logs.popleft())
        return self._link.flush()

    def _wait(self, sockets: list[Any], seconds: float) -> list[Any]:
        """Those of `sockets`, and the supervisor's, that have messages."""
        self._counts.heartbeat.beats += 1
        watched: list[Any] = [(each, _POLLIN) for each in (_STDIN, self._link.socket, *sockets)]
        ready = [each for each, _ in zmq.zmq_poll(watched, ceil(1000 * seconds))]
        if _STDIN in ready:
            sys.exit()
        return ready


def _has_deadlines(scheduler: Scheduler, pace: float) -> bool:
    """At full speed a block that gave way would only fill its queues, and then hold up all the others."""
    roles = (node.driver.role for node in scheduler.nodes.values())
    return bool(pace) or any(role.live_input or role.behind_stream for role in roles)


def _skip(name: str, counts: NodeCounts, error: InputError) -> None:
    if not counts.malformed:
        text = "%s: skipped a message (more are only counted): %s"
        logging.getLogger("scattermap").warning(text, name, error)
    counts.malformed += 1


def _watch(heartbeat: Heartbeat) -> None:
    """Vouches for a main thread that is compiling or importing, and ends one that does not end when asked."""
    while not select.select([_STDIN], [], [], IDLE_BEAT_S)[0]:
        vouch(heartbeat)
    time.sleep(ORPHAN_GRACE_S)
    os._exit(1)


def _load_numba(launch: Launch) -> None:
    """This takes half a second, which each process with kernels would otherwise spend."""
    if launch.is_compiled:
        with suppress(ImportError, AttributeError):  # numba may move these, and they only save time.
            from numba.core.registry import cpu_target

            cpu_target.target_context.refresh()


def _main() -> None:
    gc.disable()
    System(), RunSettings()  # Their validators are built once, before the fork.
    launch = settle_in(_load_numba)
    numpy.random.seed()
    name_process(launch.process)
    faulthandler.enable()
    keep_freed_memory()
    with Network(read_keys(Path(launch.key_file)) if launch.key_file else None) as network:
        logging.getLogger("scattermap").setLevel(logging.INFO)
        logging.getLogger().addHandler(worker := Worker(launch, network))
        worker.run()


if __name__ == "__main__":
    _main()
