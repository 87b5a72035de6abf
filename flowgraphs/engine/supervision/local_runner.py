"""The runner that keeps every block in the caller's process, on one thread."""

import os
from contextlib import ExitStack
from time import sleep

from threadpoolctl import threadpool_limits

from scattermap.flowgraphs.engine.graph.plan import Plan
from scattermap.flowgraphs.engine.runtime.context import Context, OnFrame
from scattermap.flowgraphs.engine.runtime.counts import CountsFile
from scattermap.flowgraphs.engine.runtime.messages import Job
from scattermap.flowgraphs.engine.runtime.native import keep_freed_memory
from scattermap.flowgraphs.engine.runtime.scheduler import Scheduler
from scattermap.flowgraphs.engine.runtime.watchdog import allowed_work_s
from scattermap.flowgraphs.engine.supervision.supervisor import TICK_S, Supervisor


class LocalRunner(Supervisor):
    def __init__(self, plan: Plan, sweeps: int | None, on_frame: OnFrame | None = None) -> None:
        super().__init__(plan, sweeps)
        job = Job.of(plan, None, sweeps)
        blocks = {name: plan.blocks.get(name) or role.build(plan.system) for name, role in job.roles.items()}
        context = Context(plan.system, plan.run, sweeps, CountsFile(), self._receive, on_frame)
        self._scheduler = Scheduler(job, blocks, context, None)
        self._is_abandoned = False

    def stuck_block(self) -> str | None:
        heartbeat = self._scheduler.context.counts.heartbeat
        if not self.stopping or not self._is_drain_overdue(allowed_work_s(heartbeat, os.getpid())):
            return None
        self._is_abandoned = True
        return next((name for name, node in self._scheduler.nodes.items() if node.counts.call_began), None)

    def _run_blocks(self) -> None:
        keep_freed_memory()
        scheduler = self._scheduler
        with ExitStack() as stack:
            stack.callback(scheduler.close)
            stack.enter_context(threadpool_limits(1, "blas"))
            for node in scheduler.nodes.values():
                if self.stopping:
                    return
                node.start()
            # Again, for any library that a block has loaded as it started.
            stack.enter_context(threadpool_limits(1, "blas"))
            while not self.monitor.ended and not self._is_abandoned:
                self._turn(scheduler)

    def _turn(self, scheduler: Scheduler) -> None:
        while self.orders:
            scheduler.obey(self.orders.popleft())
        before = scheduler.context.state
        moved = self.stopping == before.stopping and scheduler.step()
        if not moved or scheduler.is_report_due:
            scheduler.report()
            self._review()
            scheduler.obey(self._state())
            if not (moved or self.orders or self.monitor.ended) and scheduler.context.state == before:
                sleep(min(scheduler.idle_s(), TICK_S))
