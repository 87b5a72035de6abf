"""Keeps the worker processes of one machine alive."""

import logging
import subprocess
import time
from collections import Counter, deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import psutil

from scattermap.blocks import RunError
from scattermap.blocks.dsp.numerics.threads import usable_cores
from scattermap.flowgraphs.engine.graph.tables import RunSettings
from scattermap.flowgraphs.engine.runtime.counts import Ledger
from scattermap.flowgraphs.engine.supervision.spawning import spawn

QUIET_S = 60.0
# An idle worker beats at least this often.
IDLE_BEAT_S = 0.3
EXIT_GRACE_S = 2.0
# A worker that takes longer to start may be waiting for a device, and holds up no other.
STARTING_S = 1.5
SLOW_CALL_FACTOR = 5
LENIENT_WAIT_S = 20.0
LENIENT_WORK_S = 120.0
# A longer pause between two looks was the keeper's own, or the whole machine's.
MAX_TICK_S = 0.25

log = logging.getLogger(__name__)


class Ward(NamedTuple):
    """A process to keep. Its files in the run's folder go by its number."""

    name: str
    number: int


class _Worker:
    def __init__(self, ward: Ward, folder: Path, launch: dict[str, Any]) -> None:
        self.name = ward.name
        self._file = folder / f"{ward.number}.launch"
        self._launch = launch | {"process": ward.name, "number": ward.number, "folder": folder}
        self._pulse = Ledger(folder / f"{ward.number}.ledger").pulse
        self.failures = 0
        self.spawn()

    def spawn(self) -> None:
        self._pulse.lenient, self._pulse.patient = True, False
        self.child = spawn(
            "scattermap.flowgraphs.engine.supervision.worker", self._file, self._launch, self.name
        )
        self._born = self._beat_at = time.monotonic()
        self._beats = -1

    @property
    def is_starting(self) -> bool:
        return bool(self._pulse.lenient) and time.monotonic() - self._born < STARTING_S

    @property
    def worked_s(self) -> float:
        return self._beat_at - self._born

    def fault(self, hang_s: float, tick_s: float) -> str | None:
        code = self.child.poll()
        if code is not None:
            return f"died of signal {-code}" if code < 0 else f"exited with code {code}"
        if self._pulse.beats != self._beats:
            self._beats, self._beat_at = self._pulse.beats, time.monotonic()
            self._asleep_s = self._stopped_s = 0.0
            self._cpu_before: float | None = None
            return None
        with suppress(psutil.Error):
            if hang_s and self._hangs(hang_s, tick_s):
                return "hung (if it is only slow, raise run.hang_s)"
        return None

    def _hangs(self, hang_s: float, tick_s: float) -> bool:
        """Time that the process spends waiting for a core or a disk is not held against it."""
        if time.monotonic() - self._beat_at < IDLE_BEAT_S:
            return False
        process = psutil.Process(self.child.pid)
        with process.oneshot():
            status, cpu_s = process.status(), sum(process.cpu_times()[:2])
        self._cpu_before = cpu_s if self._cpu_before is None else self._cpu_before
        self._asleep_s += tick_s * (status == psutil.STATUS_SLEEPING and not self._pulse.patient)
        self._stopped_s += tick_s * (status == psutil.STATUS_STOPPED)
        limit = max(hang_s, SLOW_CALL_FACTOR * self._pulse.longest_s) - IDLE_BEAT_S
        wait_s, work_s = (LENIENT_WAIT_S, LENIENT_WORK_S) if self._pulse.lenient else (0, 0)
        return bool(
            self._stopped_s > max(hang_s / 2 - IDLE_BEAT_S, 0)
            or self._asleep_s > max(limit, wait_s)
            or cpu_s - self._cpu_before > max(limit, work_s)
        )

    def ask_to_end(self) -> None:
        assert self.child.stdin is not None
        self.child.stdin.close()

    def kill(self) -> None:
        if self.child.poll() is None:
            with suppress(psutil.Error):
                for descendant in psutil.Process(self.child.pid).children(recursive=True):
                    descendant.kill()
            self.child.kill()
            self.child.wait()
        self.ask_to_end()


class Keeper:
    """Use it from one thread that outlives the workers: Linux ties a child to the thread that started it."""

    def __init__(self, folder: Path, run: RunSettings, launch: dict[str, Any]) -> None:
        self._folder, self._run, self._launch = folder, run, launch
        self._workers: list[_Worker] = []
        self._unstarted: deque[Ward] = deque()
        self._looked_at = time.monotonic()
        self.restarts: Counter[str] = Counter()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        deadline = time.monotonic() + EXIT_GRACE_S
        for worker in self._workers:
            worker.ask_to_end()
        for worker in self._workers:
            with suppress(subprocess.TimeoutExpired):
                worker.child.wait(max(deadline - time.monotonic(), 0))
            worker.kill()

    def start(self, wards: Iterable[Ward]) -> None:
        """A few start at a time, in order, so that a slow starter that goes first has most of a core."""
        self._unstarted.extend(wards)
        self._start_more()

    def _start_more(self) -> None:
        while self._unstarted and sum(worker.is_starting for worker in self._workers) <= usable_cores():
            self._workers.append(_Worker(self._unstarted.popleft(), self._folder, self._launch))

    def look(self) -> None:
        """Restart each worker that has died or hangs. Raises RunError past the limit."""
        now = time.monotonic()
        tick_s, self._looked_at = min(now - self._looked_at, MAX_TICK_S), now
        self._start_more()
        for worker in self._workers:
            if fault := worker.fault(self._run.hang_s, tick_s):
                worker.kill()
                worker.failures = 1 if worker.worked_s > QUIET_S else worker.failures + 1
                if worker.failures > self._run.restart_limit:
                    limit = f"run.restart_limit ({self._run.restart_limit})"
                    raise RunError(f"block '{worker.name}' {fault}, and has used up {limit}")
                log.warning("block '%s' %s; restarting it", worker.name, fault)
                self.restarts[worker.name] += 1
                worker.spawn()
