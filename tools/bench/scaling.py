"""Where a sweep's time goes, and how time and memory grow with the job."""

import logging
import tracemalloc
from collections.abc import Iterator
from typing import NamedTuple

from scattermap.flowgraphs import Flowgraph, run
from scattermap.tools.bench.figures import Figure
from scattermap.tools.bench.running import workload

LARGER = {"antennas": 1024, "users": 160, "angles": 3600}


class Cost(NamedTuple):
    block_ms: dict[str, float]
    peak_mb: float
    samples: int
    cells: int


def _block_ms(graph: Flowgraph, sweeps: int) -> dict[str, float]:
    """In one process, where a block's time is not stretched by the others'."""
    blocks = run(graph, sweeps=sweeps, in_process=True).as_dict()["blocks"]
    return {name: 1e3 * block["working_s"] / sweeps for name, block in blocks.items()}


def _cost(sweeps: int, **sizes: int) -> Cost:
    graph = workload()
    graph.remove("paths")
    graph.system |= sizes
    graph.set("scanner.threads", 1)
    system = graph.check().system
    block_ms = _block_ms(graph, sweeps)
    tracemalloc.start()
    run(graph, sweeps=2, in_process=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    bursts = (len(system.subsector_edges) - 1) * system.search_bursts + system.fast_bursts
    return Cost(
        block_ms,
        peak / 1e6,
        bursts * system.antennas * system.burst_length,
        system.users * system.angles * system.taps,
    )


def measure_stages(seconds: float) -> Iterator[Figure]:
    sweeps = max(round(20 * seconds), 2)
    for name, prefix in (("live", "live_"), ("paper", "")):
        graph = workload(name)
        graph.set("scanner.threads", 1)
        run(graph, sweeps=1, in_process=True)
        block_ms = _block_ms(graph, sweeps)
        yield from (Figure(f"{prefix}{block}_ms", cost) for block, cost in block_ms.items())
        yield Figure(f"{prefix}all_ms", sum(block_ms.values()))


def measure(seconds: float) -> Iterator[Figure]:
    # The emulator would warn that 160 users are copies of Table I's, which is intended.
    logging.getLogger("scattermap.blocks.sources.emulator").setLevel(logging.ERROR)
    _cost(1)  # Loads the kernels.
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
