"""What the dashboard costs a chain at full speed, with the browser on the same cores."""

import time
from collections import defaultdict
from collections.abc import Iterator
from statistics import median

import psutil

from scattermap.blocks import RunError
from scattermap.flowgraphs import Chain, start
from scattermap.tools.bench.browser import find_chromium, showing
from scattermap.tools.bench.figures import Figure
from scattermap.tools.bench.running import workload
from scattermap.tools.dashboard import serve

ROUNDS = 3
BROWSER_START_S = 4.0


def measure(seconds: float) -> Iterator[Figure]:
    if not (chromium := find_chromium()):
        return
    seconds /= 3
    rates: dict[str, list[float]] = defaultdict(list)
    with start(workload()) as chain:
        while not chain.status()["sweeps"]:
            chain.wait(0.1)
        # In turns, so that a drift in the machine's speed reaches every state alike.
        for _ in range(ROUNDS):
            rates["none"].append(_rate(chain, seconds))
            with serve(chain) as address:
                with showing(chromium, address) as freeze:
                    chain.wait(BROWSER_START_S)
                    rates["open"].append(_rate(chain, seconds))
                    _check_page_is_open()
                    freeze()
                    rates["frozen"].append(_rate(chain, seconds))
                rates["closed"].append(_rate(chain, seconds))
    alone = median(rates.pop("none"))
    yield Figure("sweeps_per_s_without", alone)
    for state, found in rates.items():
        yield Figure(f"share_with_browser_{state}", median(found) / alone, at_least=0.9)


def _check_page_is_open() -> None:
    """An open page nearly always has a request waiting."""
    for _ in range(20):
        if any(each.status == psutil.CONN_ESTABLISHED for each in psutil.Process().net_connections("tcp")):
            return
        time.sleep(0.1)
    raise RunError("Chromium did not open the dashboard")


def _rate(chain: Chain, seconds: float) -> float:
    """From one report of the sweeps to another, since workers report only now and then."""

    def next_report() -> tuple[int, float]:
        before = chain.status()["sweeps"]
        while (sweeps := chain.status()["sweeps"]) == before:
            chain.wait(0.01)
        return sweeps, time.monotonic()

    first, began = next_report()
    chain.wait(seconds)
    last, ended = next_report()
    return (last - first) / (ended - began)
