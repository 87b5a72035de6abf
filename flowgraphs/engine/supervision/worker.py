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
from collections.abc import Callable
from contextlib import ExitStack
from math import ceil
from pathlib import Path
from typing import Any

import numpy.fft  # noqa: F401  NumPy would load it during the first frame.
import zmq

from scattermap.blocks import InputError, RunError, System
from scattermap.flowgraphs.engine.graph.placement import Address
from scattermap.flowgraphs.engine.graph.tables import RunSettings
from scattermap.flowgraphs.engine.net.keys import read_keys
from scattermap.flowgraphs.engine.net.sockets import Network
from scattermap.flowgraphs.engine.net.supervisor_link import Uplink
from scattermap.flowgraphs.engine.net.transport import Transport
from scattermap.flowgraphs.engine.runtime.context import Context, Message
from scattermap.flowgraphs.engine.runtime.counts import Ledger, Pulse
from scattermap.flowgraphs.engine.runtime.job import Job
from scattermap.flowgraphs.engine.runtime.native import keep_freed_memory
from scattermap.flowgraphs.engine.runtime.process_blocks import REPORT_S, Group
from scattermap.flowgraphs.engine.supervision.spawning import settle_in

ORPHAN_GRACE_S = 3.0
WATCH_S = 0.4
# A worker that has work looks at its sockets only this often.
BUSY_POLL_S = 0.02

_STDIN = 0
_COMPILERS = (f"{os.sep}numba{os.sep}core{os.sep}", "<frozen importlib")


class Worker:
    def __init__(self, launch: Message, network: Network) -> None:
        self._folder, self._number = Path(launch["folder"]), launch["number"]
        self._network, self._run = network, launch["run"]
        self._ledger = Ledger(self._folder / f"{self._number}.ledger")
        supervisor = Address(*launch["main"]) if launch["main"] else self._folder / "supervisor"
        self._uplink = Uplink(network, supervisor, launch["process"], self._run)
        self._poller, self._full_poller = zmq.Poller(), zmq.Poller()
        self._readers: dict[Any, Callable[[], None]] = {}
        self._listen(_STDIN, sys.exit)
        self._listen(self._uplink.socket, self._read_orders)
        self._assignment: Message | None = None
        self._group: Group | None = None
        logging.getLogger().addHandler(self._uplink)
        threading.Thread(target=_watch, args=[self._ledger.pulse], daemon=True).start()

    def run(self) -> None:
        """Leaves by SystemExit, once the parent closes this process's stdin."""
        try:
            with ExitStack() as stack:
                self._serve(*self._prepare(stack))
        except (InputError, RunError) as error:
            self._group = None
            self._uplink.post_warnings()
            self._uplink.post(
                {"is": "failure", "bad_input": isinstance(error, InputError), "text": str(error)}
            )
            while True:
                self._uplink.post({"is": "hello"})
                self._pause()

    def _prepare(self, stack: ExitStack) -> tuple[Group, Transport]:
        while self._assignment is None:
            self._uplink.socket.poll(round(1000 * REPORT_S), zmq.POLLOUT)
            self._uplink.post({"is": "hello", "wants_job": True})
            self._wait(REPORT_S)
        assignment, self._ledger.pulse.lenient = self._assignment, True
        job = Job.restore(assignment["job"])
        system, run = System.parse(job.system), RunSettings.parse(job.run)
        blocks = {seat: role.build(system) for seat, role in job.roles.items()}
        context = Context(system, run, job.sweeps, self._ledger.pulse, self._uplink.post, folder=self._folder)
        group = Group(job, blocks, context, self._ledger, assignment["counts"])
        transport = Transport(group, self._network, self._run)
        listen = assignment["listen"]
        transport.listen(self._folder / f"{self._number}.in", Address(*listen) if listen else None)
        transport.connect({lane: self._peer(peer) for lane, peer in assignment["peers"].items()})
        for socket, reader in transport.readers.items():
            self._listen(socket, reader)
        for socket, reader in transport.acknowledgers.items():
            self._full_poller.register(socket, zmq.POLLIN)
            self._readers[socket] = reader
        stack.callback(group.close)
        for node in group.nodes.values():
            node.start()
        # What start-up made stays for good, so the collector need never pause to walk it.
        gc.freeze()
        gc.enable()
        self._group = group
        return group, transport

    def _peer(self, peer: int | list[Any]) -> Path | Address:
        return self._folder / f"{peer}.in" if isinstance(peer, int) else Address(*peer)

    def _serve(self, group: Group, transport: Transport) -> None:
        was_done, poll_due = False, 0.0
        while True:
            held_up = self._uplink.is_backed_up
            moved = not held_up and group.step()
            done = not moved and group.done
            if time.monotonic() >= group.report_due or done > was_done:
                was_done = done
                self._uplink.post_warnings()
                transport.remind()
                group.report()
            if not moved:
                self._wait(REPORT_S if held_up else group.idle_s(), group.is_blocked)
            elif time.monotonic() >= poll_due:
                self._wait(0, group.is_blocked)
            else:
                continue
            poll_due = time.monotonic() + BUSY_POLL_S

    def _listen(self, source: Any, reader: Callable[[], None]) -> None:
        self._poller.register(source, zmq.POLLIN)
        self._full_poller.register(source, zmq.POLLIN)
        self._readers[source] = reader

    def _wait(self, seconds: float, for_room: bool = False) -> None:
        self._ledger.pulse.beats += 1
        for source, _ in (self._full_poller if for_room else self._poller).poll(ceil(1000 * seconds)):
            self._readers[source]()

    def _pause(self) -> None:
        time.sleep(REPORT_S / 2)
        self._wait(0)

    def _read_orders(self) -> None:
        for order in self._uplink.orders():
            if order["do"] == "job":
                self._assignment = order
            elif self._group:
                self._group.obey(order)


def _watch(pulse: Pulse) -> None:
    """Vouches for a main thread that is compiling or importing, and ends one that does not end when asked."""
    beats = -1
    while not select.select([_STDIN], [], [], WATCH_S)[0]:
        if pulse.beats == beats and _is_compiling():
            pulse.beats += 1
        beats = pulse.beats
    time.sleep(ORPHAN_GRACE_S)
    os._exit(1)


def _is_compiling() -> bool:
    stack = traceback.walk_stack(sys._current_frames()[threading.main_thread().ident or 0])
    return any(mark in frame.f_code.co_filename for frame, _ in stack for mark in _COMPILERS)


def _main() -> None:
    launch = settle_in()
    gc.disable()
    faulthandler.enable()
    keep_freed_memory()
    with Network(read_keys(Path(launch["key_file"])) if launch["key_file"] else None) as network:
        Worker(launch, network).run()


if __name__ == "__main__":
    _main()
