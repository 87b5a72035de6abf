"""The direction of imports, as docs/architecture.md gives it. Lazy and TYPE_CHECKING imports count too."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]

# A module belongs to the longest of these names that holds it. It may import its own and earlier rows, and no
# other folder of its own row.
ROWS = """
    blocks.core.errors
    blocks.dsp blocks.moved
    blocks.dsp.numerics
    blocks.dsp.array
    blocks.dsp.sounding
    blocks.dsp.link
    blocks.dsp.paper blocks.dsp.rays blocks.dsp.sync
    blocks.dsp.paths
    blocks.core.files
    blocks.core
    blocks
    blocks.io
    blocks.channels
    blocks.sources
    blocks.frontend
    blocks.scanners
    blocks.detectors
    blocks.covariances
    blocks.beams
    blocks.estimators
    blocks.sinks
    flowgraphs.engine
    flowgraphs.engine.graph
    flowgraphs.engine.runtime
    flowgraphs.engine.net
    flowgraphs.engine.supervision
    flowgraphs.engine.control
    flowgraphs.acquisition
    flowgraphs
    tools
"""
ROW_OF = {folder: number for number, row in enumerate(ROWS.splitlines()) for folder in row.split()}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for part in ("blocks", "flowgraphs", "tools")
    for path in (ROOT / part).rglob("*.py")
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name.removeprefix("scattermap.") in FILES else node.module


IMPORTS = {module: set(imported(path)) for module, path in FILES.items()}
OWN = {
    module: {name.removeprefix("scattermap.") for name in names if name.startswith("scattermap.")}
    for module, names in IMPORTS.items()
}


def folder(module):
    return max((each for each in ROW_OF if f"{module}.".startswith(f"{each}.")), key=len)


def test_imports_go_one_way_among_the_folders():
    upward = [
        (module, name)
        for module, names in OWN.items()
        for name in names
        if folder(name) != folder(module) and ROW_OF[folder(name)] >= ROW_OF[folder(module)]
    ]
    assert not upward


def test_no_modules_import_one_another_in_a_circle():
    assert set(TopologicalSorter(OWN).static_order()) == FILES.keys()


def test_only_io_and_the_engine_open_sockets():
    users = {folder(module) for module, names in IMPORTS.items() if "zmq" in names}
    assert {each for each in users if each.startswith("blocks")} == {"blocks.io"}


def test_the_examples_use_the_public_api_alone():
    for path in (ROOT / "examples").glob("*.py"):
        used = {name for name in imported(path) if name.startswith("scattermap")}
        assert used <= {"scattermap.blocks", "scattermap.flowgraphs", "scattermap.blocks.wire"}, path
