"""The scan kernel on one core, beside the two NumPy forms and sgemm."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from scattermap.blocks import Bursts, Sweep, System
from scattermap.blocks.frontend.combiner import Combiner
from scattermap.blocks.scanners.scanner import Scanner
from scattermap.blocks.sources.emulator import Emulator
from scattermap.tools.bench.baselines import NumpyScan
from scattermap.tools.bench.figures import Figure, median_ms, median_of_rounds

BURST_MFLOP = 60
OTHER_SIZES = ((4, 3), (7, 5), (12, 7), (16, 5))


def emulated_sweep(system: System) -> Sweep:
    combiner = Combiner(system)
    combiner.start()
    combined = [combiner.process(frame) for frame in Emulator(system).produce() if isinstance(frame, Bursts)]
    return next(frame for frame in combined if isinstance(frame, Sweep))


def numpy_sweep_ms(seconds: float = 0.2) -> float:
    """What one NumPy thread needs for the scan of one sweep, in the rank-one form."""
    system = System(users=16)
    scan, bursts = NumpyScan(system), emulated_sweep(system).samples.swapaxes(0, 1)
    return median_ms(lambda: [scan.rank_one(burst) for burst in bursts], seconds)


def _burst_ms(system: System, search_beams: int, threads: int = 1) -> float:
    # With the noise power given, the scan is all that the block does.
    system = system.model_copy(update={"noise_power": 1.0})
    scanner = Scanner(system, search_beams=search_beams, threads=threads)
    scanner.start()
    sweep_ms = median_ms(partial(scanner.process, emulated_sweep(system)))
    scanner.close()
    return sweep_ms / system.search_bursts


def _sgemm_gflops() -> float:
    matrix = np.random.default_rng(0).standard_normal((1024, 1024), np.float32)
    other, product = matrix.copy(), np.empty_like(matrix)
    return 2 * 1024**3 / median_ms(lambda: np.matmul(matrix, other, out=product)) / 1e6


def measure(seconds: float) -> Iterator[Figure]:
    return median_of_rounds(_round)


def _round() -> Iterator[Figure]:
    system = System(users=16)
    solve_ms = median_ms(partial(NumpyScan(system).solve_each_cell, emulated_sweep(system).samples[:, 0]))
    rank_one_ms, kernel_ms = numpy_sweep_ms() / system.search_bursts, _burst_ms(system, 5)
    sgemm = _sgemm_gflops()
    yield Figure("numpy_solve_ms_per_burst", solve_ms)
    yield Figure("numpy_rank_one_ms_per_burst", rank_one_ms)
    yield Figure("kernel_ms_per_burst", kernel_ms)
    yield Figure("sgemm_gflops", sgemm)
    yield Figure("speedup_over_solve", solve_ms / kernel_ms, at_least=50)
    yield Figure("speedup_over_rank_one", rank_one_ms / kernel_ms, at_least=15)
    yield Figure("share_of_sgemm", BURST_MFLOP / kernel_ms / sgemm, at_least=0.6)
    yield Figure("two_thread_speedup", kernel_ms / _burst_ms(system, 5, threads=2))
    for chains, beams in OTHER_SIZES:
        # The cell loop's own multiply-adds. Scalar code could not pass an eighth of sgemm.
        mflop = 2e-6 * (chains**2 + 4 * chains) * system.users * system.angles * system.taps
        burst_ms = _burst_ms(System(users=16, chains=chains, subsectors=15), beams)
        yield Figure(f"share_of_sgemm_{chains}_chains_{beams}_beams", mflop / burst_ms / sgemm, at_least=0.25)
