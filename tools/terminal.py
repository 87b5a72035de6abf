"""What `run` shows: a live view on a terminal, and plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from scattermap.flowgraphs import Chain, Summary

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
    text = (
        f"{status['sweeps']} sweeps at {status['sweeps_per_s']:.1f}/s, "
        f"{status['dropped']} dropped, {status['restarts']} restarts"
    )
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
    return "\n".join([*lines, "", *filter(None, [progress_text(status), scores_text(status), more])])
