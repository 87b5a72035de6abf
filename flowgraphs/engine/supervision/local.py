"""The runner that keeps every block in the caller's process, on one thread."""

import threading
import time
from collections import deque
from contextlib import ExitStack

from threadpoolctl import threadpool_limits

from scattermap.flowgraphs.engine.graph.plan import Plan
from scattermap.flowgraphs.engine.runtime.context import Context, Message, OnFrame
from scattermap.flowgraphs.engine.runtime.counts import Ledger
from scattermap.flowgraphs.engine.runtime.job import Job
from scattermap.flowgraphs.engine.runtime.native import keep_freed_memory
from scattermap.flowgraphs.engine.runtime.process_blocks import Group
from scattermap.flowgraphs.engine.supervision.supervisor import Supervisor
from scattermap.flowgraphs.engine.supervision.worker_pool import LENIENT_WORK_S, SLOW_CALL_FACTOR

STOP_PATIENCE_S = 10.0


class LocalRunner(Supervisor):
    def __init__(self, plan: Plan, sweeps: int | None, on_frame: OnFrame | None = None) -> None:
        super().__init__(plan, sweeps)
        job, ledger = Job.of(plan, plan.layout.seats, sweeps), Ledger()
        blocks = {
            seat: role.build(plan.system) if role.replicated else plan.blocks[seat]
            for seat, role in job.roles.items()
        }
        context = Context(plan.system, plan.run, sweeps, ledger.pulse, self.receive, on_frame)
        self._group = Group(job, blocks, context, ledger)
        self._orders: deque[Message] = deque()
        self._wake = threading.Event()
        self._last_beat = -1, 0.0

    def send(self, order: Message) -> None:
        self._orders.append(order)
        self._wake.set()

    def stuck_block(self) -> str | None:
        pulse, now = self._group.context.pulse, time.monotonic()
        if not self.stopping or self._last_beat[0] != pulse.beats:
            self._last_beat = pulse.beats, now
        patience_s = (
            LENIENT_WORK_S if pulse.lenient else max(STOP_PATIENCE_S, SLOW_CALL_FACTOR * pulse.longest_s)
        )
        if now - self._last_beat[1] < patience_s:
            return None
        return next((seat for seat, node in self._group.nodes.items() if node.driver.in_call), None)

    def run(self) -> None:
        keep_freed_memory()
        with ExitStack() as stack:
            stack.callback(self._group.close)
            stack.enter_context(threadpool_limits(1, "blas"))
            for node in self._group.nodes.values():
                if self.stopping:
                    return
                node.start()
            # Again, for any library that a block has loaded as it started.
            stack.enter_context(threadpool_limits(1, "blas"))
            self._exchange()
            while not self.monitor.done:
                self._turn()

    def _turn(self) -> None:
        group = self._group
        group.context.stopping = self.stopping
        while self._orders:
            group.obey(self._orders.popleft())
        moved = group.step()
        if not moved or time.monotonic() >= group.report_due:
            self._exchange()
        if not moved and not self.monitor.done:
            self._wake.wait(group.idle_s())
            self._wake.clear()

    def _exchange(self) -> None:
        self._group.report()
        self.review()
        self._group.obey({"do": "state", **self.state()})
