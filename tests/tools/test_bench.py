import json

import numpy as np
from numba import njit

from scattermap.blocks import System
from scattermap.blocks.dsp.paper import scan_kernel
from scattermap.blocks.scanners.scanner import Scanner
from scattermap.tools.bench.baselines import NumpyScan
from scattermap.tools.bench.figures import Figure, median_of_rounds
from scattermap.tools.bench.kernel import emulated_sweep


def test_the_baselines_do_the_same_job_as_the_kernel():
    system = System(users=2, search_bursts=1, pilots="qpsk")
    sweep, scanner, baseline = emulated_sweep(system), Scanner(system), NumpyScan(system)
    scanner.start()
    for form in (baseline.solve_each_cell, baseline.rank_one):
        np.testing.assert_allclose(
            scanner.process(sweep).power, form(sweep.samples[:, 0]), rtol=1e-3, atol=1e-6
        )


def test_the_cell_loop_is_vector_code_with_its_sizes_unknown():
    @njit
    def cells(linear, quadratic, z, total):
        scan_kernel._add_cells(linear, quadratic, z, z, scan_kernel._cells(z, (0, 0)), total)

    cells(*(np.ones(shape, np.float32) for shape in [(1, 2, 16), (1, 2, 8), (2, 32), (2, 32)]))
    arithmetic = [line for line in cells.inspect_llvm(cells.signatures[0]).splitlines() if "= fmul" in line]
    assert arithmetic and all("<32 x float>" in line for line in arithmetic)


def test_a_figure_knows_whether_it_meets_its_target():
    assert Figure("a", 2, at_least=2).met and Figure("a", 2).met
    assert not Figure("a", 1, at_least=2).met and not Figure("a", 3, at_most=2).met


def test_rounds_give_each_figure_its_own_median():
    rounds = iter([(1, 50), (9, 10), (2, 70)])

    def measure():
        low, high = next(rounds)
        return [Figure("low", low, at_most=3), Figure("high", high)]

    assert list(median_of_rounds(measure, 3)) == [Figure("low", 2, at_most=3), Figure("high", 50)]


def test_bench_reports_a_section_and_refuses_an_unknown_one(cli):
    report = json.loads(cli("bench", "--only", "stages", "--seconds", 0.1, "--json").stdout)
    assert {"source_ms", "scanner_ms", "beams_ms", "all_ms"} <= report["stages"].keys()
    assert "did you mean 'kernel'" in cli("bench", "--only", "kernal", code=2).stderr
