import json
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PARTS = ("blocks", "flowgraphs", "tools")


def test_the_wheel_is_whole_and_runs_outside_the_checkout(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    for part in PARTS:
        shutil.copytree(ROOT / part, source / part, ignore=shutil.ignore_patterns("__pycache__"))
    files = {f"scattermap/{path.relative_to(source)}" for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True, timeout=120)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == files
        wheel.extractall(installed)

    # With -S the editable install's hook is not read, so only the wheel's copy can be imported.
    path = os.pathsep.join([str(installed), sysconfig.get_path("purelib")])
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment["PYTHONPATH"] = path
    command = [sys.executable, "-S", "-m", "scattermap.tools", "run", "paper", "--sweeps", "2", "--json"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, timeout=150)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["pd"] > 0.9
    assert list(installed.rglob("*.nbi")), "the kernel did not come from the wheel"
