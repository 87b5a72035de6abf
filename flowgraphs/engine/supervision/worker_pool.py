"""Keeps the worker processes of one machine alive."""

import logging
import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from time import monotonic, sleep
from typing import Self

from scattermap.blocks import RunError
from scattermap.blocks.dsp.kernel_cache import is_warm
from scattermap.flowgraphs.engine.graph.placement import Address
from scattermap.flowgraphs.engine.graph.tables import RunSettings
from scattermap.flowgraphs.engine.net.shared_memory import make_memory
from scattermap.flowgraphs.engine.runtime.counts import CountsFile
from scattermap.flowgraphs.engine.runtime.watchdog import Watchdog, allowed_work_s
from scattermap.flowgraphs.engine.supervision.assignments import HostJob
from scattermap.flowgraphs.engine.supervision.spawning import Child, Launch, spawn

# A worker that has run this long starts its count of failures afresh.
QUIET_S = 60.0
EXIT_GRACE_S = 2.0
# A longer pause between two looks was the pool's own, or the whole machine's.
MAX_TICK_S = 0.25


class _Worker:
    def __init__(self, launch: Launch) -> None:
        self.name, self.failures, self.launch = launch.process, 0, launch
        self.heartbeat = CountsFile(Path(launch.folder, f"{launch.number}.counts")).heartbeat

    def watch(self, child: Child, hang_s: float) -> None:
        self.child, self.born = child, monotonic()
        self.watchdog = Watchdog(self.heartbeat, child.pid, hang_s)

    def fault(self, tick_s: float) -> str | None:
        if (code := self.child.poll()) is not None:
            return f"died of signal {-code}" if code < 0 else f"exited with code {code}"
        return "hung (if it is only slow, raise run.hang_s)" if self.watchdog.finds_hang(tick_s) else None


class WorkerPool:
    """Use it from one thread that outlives the workers: Linux ties a child to the thread that started it."""

    def __init__(self, job: HostJob, folder: Path, main: Address | None, key_file: Path | None) -> None:
        self._job, self._folder, self._run = job, folder, RunSettings.parse(job.settings)
        self._memory = make_memory(job.links)
        shared = str(folder), main, str(key_file) if key_file else None, self._memory
        launches = (
            Launch(job.run, name, number, *shared, name in job.with_kernels)
            for name, number in job.processes.items()
        )
        # Those without kernels are forked before numba is loaded, and so do not carry it.
        self._launches = sorted(launches, key=lambda each: each.is_compiled)
        self._workers: list[_Worker] = []
        self._looked_at = monotonic()
        self.restarts: Counter[str] = Counter()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        deadline = monotonic() + EXIT_GRACE_S
        for worker in self._workers:
            worker.child.stdin.close()
        for worker in self._workers:
            while worker.child.poll() is None and monotonic() < deadline:
                sleep(0.005)
            worker.child.kill()
        if self._memory is not None:
            os.close(self._memory)

    def start(self, give_up: Callable[[], bool]) -> None:
        """Compile the kernels that are not in the cache, and start the workers, unless `give_up()`."""
        if cold := [role for role in self._job.compiled if not is_warm(role.type)]:
            (child,) = spawn("precompile", self._folder / "warm", [[self._job.system, cold]])
            try:
                while child.poll() is None and not give_up():
                    sleep(0.02)
            finally:
                child.kill()
        if not give_up():
            self._workers = self._spawn([_Worker(each) for each in self._launches], "all")

    def _spawn(self, workers: list[_Worker], label: object) -> list[_Worker]:
        for worker in workers:
            worker.heartbeat.enter(lenient=True, patient=False)
        launches, file = [worker.launch for worker in workers], self._folder / f"{label}.launch"
        for worker, child in zip(workers, spawn("worker", file, launches, self._memory), strict=True):
            worker.watch(child, self._run.hang_s)
        return workers

    def work_s(self) -> int:
        return sum(allowed_work_s(worker.heartbeat, worker.child.pid) for worker in self._workers)

    def busy(self) -> list[str]:
        """The processes that are inside a call into a block."""
        return [worker.name for worker in self._workers if worker.heartbeat.in_call]

    def look(self) -> None:
        """Restart each worker that has died or hangs. Raises RunError past the limit."""
        now, limit = monotonic(), self._run.restart_limit
        tick_s, self._looked_at = min(now - self._looked_at, MAX_TICK_S), now
        for worker in self._workers:
            if fault := worker.fault(tick_s):
                worker.child.kill()
                worked_s = worker.watchdog.beat_at - worker.born
                worker.failures = 1 if worked_s > QUIET_S else worker.failures + 1
                if worker.failures > limit:
                    cause = f"{fault}, and has used up run.restart_limit ({limit})"
                    raise RunError(f"block '{worker.name}' {cause}")
                logging.getLogger(__name__).warning("block '%s' %s; restarting it", worker.name, fault)
                self.restarts[worker.name] += 1
                self._spawn([worker], worker.launch.number)
