"""What `run` shows: a live view on a terminal, and plain lines elsewhere."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any

from scattermap.blocks import Paths, System, Transmitters
from scattermap.blocks.core.setting_values import json_safe
from scattermap.flowgraphs import Chain, Summary
from scattermap.flowgraphs.acquisition import path_table
from scattermap.tools.path_text import table_text

if TYPE_CHECKING:
    from rich.console import RenderableType

VIEW_PERIOD_S = 0.5
LINE_PERIOD_S = 1.0

_SCORES = {
    "pd": "P_D {:.3f}",
    "users_found": "users found {:.0%}",
    "pfa": "P_FA {:.1e}",
    "false_taps": "false taps {:.2f}",
    "nmse_db": "nMSE {:.1f} dB",
    "sum_rate": "sum rate {:.1f} bit/s/Hz",
    "ber": "BER {:.1e}",
    "evm_db": "EVM {:.1f} dB",
}


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Whatever is printed meanwhile, by Python or by a C library, goes to standard error."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


@contextmanager
def watching(chain: Chain, title: str) -> Iterator[Callable[[], None]]:
    """Yields a function to call often; it shows the chain's state whenever that is due."""
    if not sys.stdout.isatty():
        shown = ""

        def print_if_new() -> None:
            nonlocal shown
            if (line := _line(chain.status())) != shown:
                print(shown := line, flush=True)

        yield _every(LINE_PERIOD_S, print_if_new)
        return
    from rich.live import Live

    from scattermap.tools.terminal_view import view

    def current() -> "RenderableType":
        status = chain.status()
        return view(
            chain, status, f"{title}: {progress_text(status)}", scores_text(status), live.console.height
        )

    with Live(auto_refresh=False, transient=True) as live:
        yield _every(VIEW_PERIOD_S, lambda: live.update(current(), refresh=True))


def _every(period: float, action: Callable[[], None]) -> Callable[[], None]:
    due = time.monotonic() + period

    def when_due() -> None:
        nonlocal due
        if time.monotonic() >= due:
            action()
            due = time.monotonic() + period

    return when_due


def progress_text(status: Mapping[str, Any]) -> str:
    text = f"{status['sweeps']} sweeps at {status['sweeps_per_s']:.1f}/s"
    if slowest := status.get("slowest"):
        rate = slowest["sweeps_per_s"]
        text += f" (slowest block: {slowest['block']}, {rate:.{1 if rate >= 1 else 2}f}/s)"
    dropped = f"{status['dropped']} dropped"
    if status.get("losses") == "unknown":
        dropped = f"{dropped} and other losses unknown" if status["dropped"] else "losses unknown"
    text += f", {dropped}, {status['restarts']} restarts"
    return f"{text} (informed: a receiver block sees the truth)" if status["informed"] else text


def scores_text(scores: Mapping[str, Any]) -> str:
    return ", ".join(
        form.format(scores[name]) for name, form in _SCORES.items() if scores.get(name) is not None
    )


def _line(status: Mapping[str, Any]) -> str:
    if all(not block["frames_out"] for block in status["blocks"].values()):
        return (
            "starting (the first run compiles the kernels)" if not status["seconds"] else "waiting for input"
        )
    starved = [f"{name}.{port}" for name, block in status["blocks"].items() for port in block["starved"]]
    parts = [progress_text(status), scores_text(status), starved and f"starved: {', '.join(starved)}"]
    return "; ".join(str(part) for part in parts if part)


def final_text(summary: Summary) -> str:
    status = summary.as_dict()
    width = max(map(len, ["block", *status["blocks"]]))
    lines = [f"{'block':{width}}  sweeps/s  ms/sweep  load  dropped"]
    for name, block in status["blocks"].items():
        cost = 1e3 * block["working_s"] / max(status["sweeps"], 1)
        counters = "".join(f"  {key} {count}" for key, count in block["counters"].items() if count)
        figures = f"{block['rate']:8.1f}  {cost:8.2f}  {block['load']:4.0%}  {block['dropped']:7}"
        lines.append(f"{name:{width}}  {figures}{counters}")
    others = {
        name: value for name, value in summary.scores.items() if name not in _SCORES and value is not None
    }
    more = ", ".join(f"{name} {value:.3g}" for name, value in others.items())
    table = table_text(summary.latest(Paths), summary.latest(Transmitters))
    totals = "\n".join(filter(None, [progress_text(status), scores_text(status), more]))
    return "\n\n".join(filter(None, ["\n".join(lines), table, totals]))


def final_object(summary: Summary, system: System) -> dict[str, Any]:
    """The status at the end, with the last table of paths under the keys that a result file has."""
    keys = path_table.keys_of_paths(summary.latest(Paths), system.sounding.delay_unit_s)
    keys |= path_table.keys_of_transmitters(summary.latest(Transmitters))
    return summary.as_dict() | dict(json_safe(keys))
