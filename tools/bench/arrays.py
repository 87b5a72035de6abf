"""The `panel` and `nr` flowgraphs. NumPy's scan of the paper's line shows how fast the machine is."""

from collections.abc import Iterator

from scattermap.flowgraphs import Flowgraph
from scattermap.tools.bench.figures import Figure
from scattermap.tools.bench.kernel import numpy_sweep_ms
from scattermap.tools.bench.running import resident_mb, run_for


def measure_panel(seconds: float) -> Iterator[Figure]:
    yield from _rate("panel", seconds)
    large, sizes = Flowgraph.load("panel"), [0.0]
    large.set("system.array", "panel:16x16")
    status = run_for(large, max(seconds, 1), lambda chain: sizes.append(resident_mb(chain))).as_dict()
    yield Figure("16x16_sweeps_per_s", status["sweeps_per_s"])
    yield Figure("16x16_peak_mb", max(sizes), at_most=2000)


def measure_nr(seconds: float) -> Iterator[Figure]:
    return _rate("nr", seconds)


def _rate(name: str, seconds: float) -> Iterator[Figure]:
    status, scan_ms = run_for(Flowgraph.load(name), seconds).as_dict(), numpy_sweep_ms()
    yield Figure("sweeps_per_s", status["sweeps_per_s"], at_least=10)
    yield Figure("numpy_scan_ms_per_sweep", scan_ms)
    yield Figure("sweep_over_numpy_scan", 1e3 / status["sweeps_per_s"] / scan_ms)
    yield Figure("dropped", status["dropped"], at_most=0)
