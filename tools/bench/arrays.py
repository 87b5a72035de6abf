"""The `panel` and `nr` flowgraphs. NumPy's scan of the paper's line shows how fast the machine is."""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress

import psutil

from scattermap.blocks import RunError
from scattermap.flowgraphs import Flowgraph
from scattermap.tools.bench.figures import Figure
from scattermap.tools.bench.kernel import numpy_sweep_ms
from scattermap.tools.bench.running import SAMPLE_S, run_for


def measure_panel(seconds: float) -> Iterator[Figure]:
    yield from _rate("panel", seconds)
    # As a command of its own, since this process still holds the memory of earlier sections.
    arguments = ["run", "panel", "--set", "system.array=panel:16x16", "--seconds", str(seconds), "--json"]
    peak_mb, output = 0.0, None
    with psutil.Popen([sys.executable, "-m", "scattermap.tools", *arguments], stdout=subprocess.PIPE) as run:
        while output is None:
            with suppress(psutil.Error):
                peak_mb = max(peak_mb, sum(each.memory_info().rss for each in (run, *run.children())) / 1e6)
            with suppress(subprocess.TimeoutExpired):
                output = run.communicate(timeout=SAMPLE_S)[0]
    if run.returncode:
        raise RunError("the 16 x 16 panel did not run")
    yield Figure("16x16_sweeps_per_s", json.loads(output)["sweeps_per_s"])
    yield Figure("16x16_peak_mb", peak_mb, at_most=2000)


def measure_nr(seconds: float) -> Iterator[Figure]:
    return _rate("nr", seconds)


def _rate(name: str, seconds: float) -> Iterator[Figure]:
    status, scan_ms = run_for(Flowgraph.load(name), seconds).as_dict(), numpy_sweep_ms()
    yield Figure("sweeps_per_s", status["sweeps_per_s"], at_least=10)
    yield Figure("numpy_scan_ms_per_sweep", scan_ms)
    yield Figure("sweep_over_numpy_scan", 1e3 / status["sweeps_per_s"] / scan_ms)
    yield Figure("dropped", status["dropped"], at_most=0)
