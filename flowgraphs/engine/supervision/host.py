"""The part of a run that lives on another machine."""

import logging
import socket
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from time import monotonic

from scattermap.blocks import InputError, RunError
from scattermap.blocks.core.errors import suggest
from scattermap.flowgraphs.engine.graph.flowgraph import Flowgraph
from scattermap.flowgraphs.engine.graph.placement import MAIN, Address, parse_address
from scattermap.flowgraphs.engine.graph.tables import RunSettings
from scattermap.flowgraphs.engine.net.folders import run_folder
from scattermap.flowgraphs.engine.net.keys import key_path, read_keys
from scattermap.flowgraphs.engine.net.sockets import Network, cannot_listen
from scattermap.flowgraphs.engine.net.supervisor_link import SupervisorLink
from scattermap.flowgraphs.engine.supervision.assignments import HostJob
from scattermap.flowgraphs.engine.supervision.remote_hosts import SILENT_S, HostReport
from scattermap.flowgraphs.engine.supervision.worker_pool import WorkerPool

TICK_S = 0.1
PROBE_S = 1.0


def serve_host(graph: Flowgraph, name: str, stopped: Callable[[], bool], tell: Callable[[str], None]) -> None:
    """Wait for the main host, then run the blocks that it places here until its run ends or `stopped()`.

    Only [hosts] and the key file are read from `graph`. Everything else comes from the main host.
    """
    others = [host for host in graph.hosts if host != MAIN]
    if name not in others:
        raise InputError(f"'{name}' is not one of the other machines in [hosts]; {suggest(name, others)}")
    main, own = (parse_address(host, graph.hosts.get(host)) for host in (MAIN, name))
    key_file = key_path(RunSettings.parse(graph.run, "run").key_file).absolute()
    with ExitStack() as stack:
        link = SupervisorLink(stack.enter_context(Network(read_keys(key_file))), main, name, None)
        try:
            # Holding the host's own port shows that this is the right machine, and keeps a second copy out.
            stack.enter_context(socket.socket()).bind(own)
        except OSError as error:
            raise cannot_listen(own, error) from None
        peer = _MainHost(link, main, graph.path.parent if graph.path else Path.cwd(), stopped)
        tell(f"waiting for the main host at {main.host}:{main.port}")
        while peer.job is None:
            if not peer.goes_on({}):
                return
        tell(f"running {', '.join(peer.job.processes)}")
        failure = None
        with WorkerPool(peer.job, stack.enter_context(run_folder()), main, key_file) as pool:
            pool.start(give_up=lambda: not peer.goes_on({}))
            while not failure and peer.goes_on(pool.restarts):
                try:
                    pool.look()
                except RunError as error:
                    failure = str(error)
        while peer.goes_on(pool.restarts, failure):
            pass


class _MainHost:
    def __init__(self, link: SupervisorLink, address: Address, folder: Path, stopped: Callable[[], bool]):
        self._link, self._address, self._folder, self._stopped = link, address, str(folder), stopped
        self.job: HostJob | None = None
        self._has_ended = self._has_hinted = False
        self._heard_at = self._probed_at = monotonic()

    def goes_on(self, restarts: dict[str, int], failure: str | None = None) -> bool:
        """Reports, and listens for one tick. Raises RunError if the run failed or the main host is gone."""
        if self._has_ended or self._stopped():
            return False
        if self._link.flush():
            self._link.post(HostReport(self._folder, restarts, failure))
        # Read at once: a message that is unread when the main host hangs up is thrown away.
        tick_end = monotonic() + TICK_S
        while not self._has_ended and self._link.socket.poll(round(1000 * max(tick_end - monotonic(), 0))):
            for reply in self._link.orders():
                self._heard_at = monotonic()
                if isinstance(reply, HostJob):
                    self.job, self._link.run = reply, reply.run
                elif reply.failure:
                    raise RunError(f"the main host ended the run: {reply.failure}")
                else:
                    self._has_ended |= reply.ended
        if monotonic() - max(self._heard_at, self._probed_at) > PROBE_S:
            self._probe(monotonic() - self._heard_at)
        return not self._has_ended

    def _probe(self, silent_s: float) -> None:
        """A machine whose supervisor has died refuses a connection, while a cut link only stays silent."""
        if self.job and silent_s > RunSettings.parse(self.job.settings).link_timeout_s:
            raise RunError("the main host has been silent for longer than run.link_timeout_s")
        self._probed_at = monotonic()
        try:
            socket.create_connection(self._address, timeout=TICK_S).close()
        except OSError as error:
            if self.job and isinstance(error, ConnectionRefusedError):
                raise RunError("the run on the main host is gone") from None
            return
        if not self.job and silent_s > SILENT_S and not self._has_hinted:
            self._has_hinted = True
            text = "%s:%d listens but has not answered; is the key file the same?"
            logging.getLogger(__name__).warning(text, *self._address)
