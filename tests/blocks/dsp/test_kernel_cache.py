import os
import subprocess
import sys
from pathlib import Path

import pytest

from scattermap.blocks.dsp import kernel_cache

PROGRAM = """
import scattermap.blocks, numba
@numba.njit(cache=True)
def double(x):
    return 2 * x
print(double(21), double.stats.cache_path)
"""

COMPILED_LATE = """
import gc, sys, numba
from scattermap.flowgraphs import Flowgraph, run

def loaded():
    kernels = [each for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher]
    return {(each.__name__, str(types)) for each in kernels for types in each.signatures}

for block in Flowgraph.load("live").check().blocks.values():
    block.warm_up()
warm = loaded()
for name in ("live", "panel", "nr"):
    run(Flowgraph.load(name), sweeps=2, in_process=True)
sys.exit(str(loaded() - warm) if loaded() != warm or len(warm) < 20 else 0)
"""

HELPERS_SHARED = """
import sys, numpy as np
from numba import njit
from numba.core.registry import cpu_target

def helpers():
    known = cpu_target.target_context.cached_internal_func
    return {key[0].co_name for key in known if "Numpy" in key[2].__name__ and "memory" not in str(key[1])}

import scattermap.blocks.channels.noise_kernel
from scattermap.blocks.dsp.array import phase_fit, skew_kernels
from scattermap.flowgraphs import Flowgraph

Flowgraph.load("paper").check().blocks["scanner"].warm_up()
phase_fit.fit_phases(np.eye(2, dtype=complex), np.ones(2, complex), np.ones(2, complex), 4, 1)
samples = np.zeros((8, 1), np.complex64)
skew_kernels.shift(samples, np.zeros(1, int), samples[:1].copy())
skew_kernels.interpolate(samples, 0, 0, np.ones(8, np.float32), samples[:1].copy())
assert not helpers(), helpers()
njit(error_model="numpy")(lambda z: np.exp(z))(1j)
assert helpers(), "numba keeps its helpers elsewhere now"
"""


def test_kernels_with_flags_of_their_own_leave_no_helper_for_the_others(tmp_path):
    """`numerics.compiled` says why. A new file that calls `njit` joins the program above."""
    files = {
        each.stem
        for each in Path(kernel_cache.__file__).parents[1].rglob("*.py")
        if "njit(" in each.read_text()
    }
    assert files == {"compiled", "noise_kernel", "phase_fit", "scan_kernel", "skew_kernels"}
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", HELPERS_SHARED]
    done = subprocess.run(command, env=cold, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr


def test_no_kernel_of_the_default_receiver_is_left_to_compile_in_a_sweep():
    done = subprocess.run([sys.executable, "-c", COMPILED_LATE], capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr


def test_a_cached_kernel_runs_with_no_home_and_no_folder_beside_its_source(tmp_path):
    # A file stands where each folder would be made, which stops root too.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "program.py").write_text(PROGRAM)
    kept = {key: each for key, each in os.environ.items() if key not in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR")}
    command = [sys.executable, tmp_path / "program.py"]
    done = subprocess.run(
        command, env=kept | {"HOME": "/dev/null"}, capture_output=True, text=True, timeout=120
    )
    assert done.stdout.startswith("42 ") and f"scattermap-cache-{os.getuid()}" in done.stdout, done.stderr


@pytest.mark.parametrize("mode", [0o700, 0o777])
def test_only_a_private_folder_serves_as_the_cache(tmp_path, monkeypatch, mode):
    planted = tmp_path / f"scattermap-cache-{os.getuid()}"
    planted.mkdir()
    planted.chmod(mode)
    monkeypatch.setattr(kernel_cache, "temporary_folder", lambda: str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", "/dev/null/cache")
    monkeypatch.setenv("MPLCONFIGDIR", str(tmp_path))
    kernel_cache.provide_cache()
    assert (Path(os.environ["XDG_CACHE_HOME"]) == planted) == (mode == 0o700)
