"""Where a sweep's time goes, and how time and memory grow with the job."""

import logging
import tracemalloc
from collections.abc import Iterator
from typing import NamedTuple

from scattermap.flowgraphs import run
from scattermap.tools.bench.figures import Figure
from scattermap.tools.bench.running import workload

LARGER = {"antennas": 1024, "users": 160, "angles": 3600}


class Cost(NamedTuple):
    block_ms: dict[str, float]
    peak_mb: float
    samples: int
    cells: int


def _cost(sweeps: int, **sizes: int) -> Cost:
    """In one process, where a block's time is not stretched by the others'."""
    graph = workload()
    graph.system |= sizes
    graph.set("scanner.threads", 1)
    system = graph.check().system
    run(workload(), sweeps=1, in_process=True)
    blocks = run(graph, sweeps=sweeps, in_process=True).as_dict()["blocks"]
    tracemalloc.start()
    run(graph, sweeps=2, in_process=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    bursts = (len(system.subsector_edges) - 1) * system.search_bursts + system.fast_bursts
    return Cost(
        {name: 1e3 * block["working_s"] / sweeps for name, block in blocks.items()},
        peak / 1e6,
        bursts * system.antennas * system.burst_length,
        system.users * system.angles * system.taps,
    )


def measure_stages(seconds: float) -> Iterator[Figure]:
    block_ms = _cost(max(round(20 * seconds), 2)).block_ms
    yield from (Figure(f"{name}_ms", cost) for name, cost in block_ms.items())
    yield Figure("all_ms", sum(block_ms.values()))


def measure(seconds: float) -> Iterator[Figure]:
    # The emulator would warn that 160 users are copies of Table I's, which is intended.
    logging.getLogger("scattermap.blocks.sources.emulator").setLevel(logging.ERROR)
    base = _cost(50)
    for key, size in LARGER.items():
        large = _cost(4, **{key: size})
        # More antennas also need more sub-sectors, so their job is counted in samples.
        job = max(large.samples / base.samples, large.cells / base.cells)
        yield Figure(f"{size}_{key}_job", job)
        yield Figure(
            f"{size}_{key}_time", sum(large.block_ms.values()) / sum(base.block_ms.values()), at_most=job
        )
        yield Figure(f"{size}_{key}_memory", large.peak_mb / base.peak_mb, at_most=job)
        yield Figure(f"{size}_{key}_beams_time", large.block_ms["beams"] / base.block_ms["beams"])
