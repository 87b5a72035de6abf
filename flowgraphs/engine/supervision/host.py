"""The part of a run that lives on another machine."""

import logging
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from scattermap.blocks import InputError, RunError
from scattermap.blocks.core.errors import suggest
from scattermap.flowgraphs.engine.graph.flowgraph import Flowgraph
from scattermap.flowgraphs.engine.graph.placement import MAIN, Address, parse_address
from scattermap.flowgraphs.engine.graph.tables import RunSettings
from scattermap.flowgraphs.engine.net import messages
from scattermap.flowgraphs.engine.net.folders import run_folder
from scattermap.flowgraphs.engine.net.keys import key_path, read_keys
from scattermap.flowgraphs.engine.net.sockets import Network, cannot_listen, try_send, waiting
from scattermap.flowgraphs.engine.runtime.context import Message
from scattermap.flowgraphs.engine.runtime.job import Role
from scattermap.flowgraphs.engine.supervision.precompile import warm_cache
from scattermap.flowgraphs.engine.supervision.worker_pool import Keeper, Ward

TICK_S = 0.1
PROBE_S = 1.0
PATIENCE_S = 3.0

log = logging.getLogger(__name__)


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
        network = stack.enter_context(Network(read_keys(key_file)))
        _claim(stack.enter_context(socket.socket()), own)
        link = _MainLink(network, main, name, graph.path.parent if graph.path else Path.cwd(), stopped)
        tell(f"waiting for the main host at {main.host}:{main.port}")
        if order := link.await_order():
            tell(f"running {', '.join(process for process, _ in order['wards'])}")
            launch = {"run": order["run"], "main": main, "key_file": key_file}
            _keep(link, order, launch, stack.enter_context(run_folder()))


def _claim(claim: socket.socket, address: Address) -> None:
    """Holding the host's own port shows that this is the right machine, and keeps a second copy out."""
    try:
        claim.bind(address)
    except OSError as error:
        raise cannot_listen(address, error) from None


def _keep(link: "_MainLink", order: Message, launch: Message, folder: Path) -> None:
    warm_cache(order["system"], map(Role._make, order["warm"]), folder, lambda: not link.goes_on())
    with Keeper(folder, RunSettings.parse(order["settings"]), launch) as keeper:
        link.message["restarts"] = keeper.restarts
        if link.goes_on():
            keeper.start(map(Ward._make, order["wards"]))
        while link.goes_on():
            try:
                keeper.look()
            except RunError as error:
                link.message["failure"] = str(error)
                break
    while link.goes_on():
        pass


class _MainLink:
    def __init__(self, network: Network, main: Address, name: str, folder: Path, stopped: Callable[[], bool]):
        self._socket = network.call(main, immediate=1)
        self._main, self._stopped = main, stopped
        self.message: Message = {"host": name, "run": None, "folder": folder, "restarts": {}, "failure": None}
        self._order: Message | None = None
        self._ended = False
        self._heard_at = self._probed_at = time.monotonic()

    def await_order(self) -> Message | None:
        hinted = False
        while self._order is None and self._exchange():
            if not hinted and time.monotonic() - self._heard_at > PATIENCE_S and self._probe() == "open":
                hinted = True
                log.warning("%s:%d listens but has not answered; is the key file the same?", *self._main)
        return self._order

    def goes_on(self) -> bool:
        """Takes one tick. Raises RunError if the run has failed, or the main host is gone."""
        assert self._order is not None
        if not self._exchange():
            return False
        silent_s = time.monotonic() - self._heard_at
        if silent_s > self._order["settings"].get("link_timeout_s", RunSettings().link_timeout_s):
            raise RunError("the main host has been silent for longer than run.link_timeout_s")
        if silent_s > PROBE_S and self._probe() == "refused":
            raise RunError("the run on the main host is gone")
        return True

    def _exchange(self) -> bool:
        if self._ended or self._stopped():
            return False
        try_send(self._socket, [messages.pack(self.message)])
        # Read at once: a message that is unread when the main host hangs up is thrown away.
        tick_end = time.monotonic() + TICK_S
        while not self._ended and self._socket.poll(round(1000 * max(tick_end - time.monotonic(), 0))):
            self._read()
        return not self._ended

    def _read(self) -> None:
        for parts in waiting(self._socket):
            order, self._heard_at = messages.unpack(parts[0]), time.monotonic()
            if order["do"] == "serve":
                self._order, self.message["run"] = order, order["run"]
            elif order["do"] == "end" and order["failure"]:
                raise RunError(f"the main host ended the run: {order['failure']}")
            self._ended |= order["do"] == "end"

    def _probe(self) -> str | None:
        """A machine whose supervisor has died refuses a connection, while a cut link only stays silent."""
        if time.monotonic() - self._probed_at < PROBE_S:
            return None
        self._probed_at = time.monotonic()
        try:
            socket.create_connection(self._main, timeout=TICK_S).close()
        except OSError as error:
            return "refused" if isinstance(error, ConnectionRefusedError) else None
        return "open"
