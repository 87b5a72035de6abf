"""The progress of a long job, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

LINE_PERIOD_S = 5.0


@contextmanager
def showing_progress(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share that is done: a bar on a terminal, and elsewhere some lines."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=None)
            yield lambda done: bar.update(task, total=1, completed=done)
        return
    due = time.monotonic() + LINE_PERIOD_S

    def report(done: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            print(f"{label}: {done:.0%}", file=sys.stderr, flush=True)
            due = time.monotonic() + LINE_PERIOD_S

    yield report
