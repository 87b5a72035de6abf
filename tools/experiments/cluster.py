"""Runs trials on a Dask cluster."""

import logging
import time
import warnings
from collections.abc import Collection, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from scattermap.blocks import InputError, RunError
from scattermap.tools.experiments.parcel import Parcel, run_with_parcel
from scattermap.tools.experiments.pool import Pool
from scattermap.tools.experiments.trial import Outcome, Trial

CONNECT_S = 10
CENSUS_S = 2.0
POLL_S = 0.02
NO_WORKERS_S = 600


class ClusterPool:
    def __init__(self, client: Any, parcel: Parcel) -> None:
        self._client = client
        # A task's result is made again if its worker dies, which scattered data is not.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._parcel = client.submit(Parcel, *parcel, pure=False)
        self._threads, self._counted_at = 0, 0.0
        self._idle_since: float | None = None

    def room(self) -> int:
        now = time.monotonic()
        if now > self._counted_at + CENSUS_S:
            with self._naming_a_loss():
                self._threads, self._counted_at = sum(self._client.nthreads().values()), now
            if self._threads:
                self._idle_since = None
            elif self._idle_since is None:
                self._idle_since = now
                logging.getLogger(__name__).warning("the cluster has no workers; waiting for one")
            elif now > self._idle_since + NO_WORKERS_S:
                raise RunError(f"the cluster has had no workers for {NO_WORKERS_S} s")
        return 8 * max(self._threads, 1)

    def submit(self, trial: Trial) -> Any:
        with self._naming_a_loss():
            return self._client.submit(run_with_parcel, self._parcel, [trial], pure=False)

    def finished(self, futures: Collection[Any], timeout_s: float) -> list[Any]:
        deadline = time.monotonic() + timeout_s
        while not (done := [each for each in futures if each.done()]) and time.monotonic() < deadline:
            time.sleep(POLL_S)
        return done

    def outcome(self, future: Any) -> Outcome:
        with self._naming_a_loss():
            return Outcome(*future.result())

    @contextmanager
    def _naming_a_loss(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except (InputError, RunError):
            raise
        except KilledWorker:
            raise RunError("a trial killed one worker after another; see the workers' logs") from None
        except (Exception, CancelledError) as error:
            cause = "the scheduler is gone" if self._client.status != "running" else f"{error!r:.300}"
            raise RunError(f"the cluster failed: {cause}") from None


@contextmanager
def cluster_pool(address: str, parcel: Parcel) -> Iterator[Pool]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler: needs Dask; install Scattermap's `cluster` extra") from None
    # Dask logs pages of tracebacks for a lost scheduler, which is reported here in a line.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"--scheduler: no Dask scheduler answers at {address}: {error!s:.200}") from None
    try:
        yield ClusterPool(client, parcel)
    finally:
        client.close(timeout=CONNECT_S)
