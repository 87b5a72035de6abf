"""Where trials run, and the pool of local processes."""

import multiprocessing
import signal
from collections.abc import Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from scattermap.blocks import RunError
from scattermap.flowgraphs.engine.runtime.native import die_with_parent
from scattermap.tools.experiments.trial import Outcome, Trial, run_trial


class Pool(Protocol):
    def room(self) -> int:
        """How many trials to keep under way."""

    def submit(self, trial: Trial) -> Any:
        """A future."""

    def finished(self, futures: Collection[Any], timeout_s: float) -> Collection[Any]: ...

    def outcome(self, future: Any) -> Outcome: ...


class LocalPool:
    def __init__(self, executor: ProcessPoolExecutor, workers: int) -> None:
        self._executor, self._workers = executor, workers

    def room(self) -> int:
        return 4 * self._workers

    def submit(self, trial: Trial) -> Future[Outcome]:
        # A worker inherits the mask, so a Ctrl-C cannot reach it before it can ignore one.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            with _naming_a_death():
                return self._executor.submit(run_trial, trial)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def finished(self, futures: Collection[Future[Outcome]], timeout_s: float) -> set[Future[Outcome]]:
        return wait(futures, timeout_s, FIRST_COMPLETED).done

    def outcome(self, future: Future[Outcome]) -> Outcome:
        with _naming_a_death():
            return future.result()


@contextmanager
def local_pool(workers: int) -> Iterator[Pool]:
    context, before = multiprocessing.get_context("spawn"), set(multiprocessing.active_children())
    with ProcessPoolExecutor(workers, context, initializer=_settle_in) as executor:
        try:
            yield LocalPool(executor, workers)
        finally:
            # A trial that is under way may take minutes, and nobody wants its result now.
            for process in set(multiprocessing.active_children()) - before:
                with suppress(OSError, ValueError):
                    process.kill()


def _settle_in() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    die_with_parent()


@contextmanager
def _naming_a_death() -> Iterator[None]:
    try:
        yield
    except BrokenProcessPool:
        raise RunError("a worker process died, perhaps for lack of memory or by a crash in a block") from None
