"""The parts of the benchmark, by name."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from scattermap.tools.bench import arrays, chain, dashboard, gnuradio, kernel, radio, scaling, transport
from scattermap.tools.bench.figures import Figure

Section: TypeAlias = Callable[[float], Iterator[Figure]]
"""Takes the seconds that a timed run lasts. Yields nothing if what it measures is not installed."""


def _gnuradio(seconds: float) -> Iterator[Figure]:
    for name, value in (gnuradio.measure() or {}).items():
        yield Figure(name, value, at_least=0.8 if name == "ingest_ratio" else None)


SECTIONS: dict[str, Section] = {
    "live": chain.measure_live,
    "radio": radio.measure,
    "panel": arrays.measure_panel,
    "nr": arrays.measure_nr,
    "chain": chain.measure,
    "transport": transport.measure,
    "stages": scaling.measure_stages,
    "kernel": kernel.measure,
    "memory": chain.measure_memory,
    "scaling": scaling.measure,
    "dashboard": dashboard.measure,
    "gnuradio": _gnuradio,
}
