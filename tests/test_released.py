"""What release 0.1 offered and wrote still works. Its `check` and `run` wrote the files in stored/run."""

import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from scattermap import blocks, flowgraphs
from scattermap.blocks.moved import MOVED
from scattermap.flowgraphs import Flowgraph, Result, find_block, run

STORED = Path(__file__).parent / "stored" / "run"
BLOCK_NAMES = """Beams Block Bursts ChannelEstimates Covariances Event FastBursts Frame InputError Outputs
    Profile RunError Samples Score Settings Source SparsityMap Statistics Sweep Symbols System Truth array
    param"""
FLOWGRAPH_NAMES = """Chain Change Flowgraph Remote Result Summary acquire available_blocks connect find_block
    run shipped_flowgraphs start"""
SHIPPED_BLOCKS = """calibrator ccm cfar closed_form combiner dft_beams digital_beams eigenbeams emulator
    equalizer estimator external framer gnuradio_sink gnuradio_source hardware_combiner informed_equalizer
    joint_estimator principal_beams rate_beams ray_ccm ray_scanner recorder recording scanner scorer soapy
    stream_emulator tracker true_ccm"""
IMPORTED_BY_EXAMPLES = """
from scattermap.blocks.dsp.rate import orthonormalizer, sum_rate
from scattermap.blocks.io.atomic import replacing
from scattermap.blocks.io.text import read_text
from scattermap.blocks.join import Joining
from scattermap.blocks.stream_emulator import StreamEmulator
from scattermap.blocks.wire import decode, encode
import scattermap.blocks.cfar
assert scattermap.blocks.cfar.Cfar
"""


def test_every_public_name_is_still_there():
    assert set(BLOCK_NAMES.split()) <= set(blocks.__all__)
    assert all(getattr(flowgraphs, name) for name in FLOWGRAPH_NAMES.split())


@pytest.mark.parametrize("name", SHIPPED_BLOCKS.split())
def test_a_shipped_block_is_the_same_class_under_its_old_path(name):
    kind = find_block(name)
    assert find_block(f"scattermap.blocks.{name}:{kind.__name__}") is kind


def test_old_imports_work_in_a_fresh_interpreter():
    subprocess.run([sys.executable, "-c", IMPORTED_BY_EXAMPLES], check=True, timeout=60)
    assert all(import_module(old) is import_module(new) for old, new in MOVED.items())


def test_a_stored_result_opens_whole_and_is_drawn(tmp_path):
    result = Result.load(STORED / "result.npz")
    with np.load(STORED / "result.npz") as file:
        for key in set(file) - {"format_version"}:
            np.testing.assert_array_equal(getattr(result, key), file[key])
    assert result.path_user is None and not len(result.warnings)
    assert len(result.plot().axes[0].collections[0].get_offsets()) == result.mask.sum() > 0


def test_a_stored_flowgraph_and_scenario_give_the_stored_summary():
    stored = json.loads((STORED / "summary.json").read_text())
    summary = run(Flowgraph.load(STORED / "flowgraph.toml"), sweeps=2, in_process=True)
    assert stored.keys() <= summary.as_dict().keys()
    assert stored["blocks"]["scanner"].keys() <= summary.as_dict()["blocks"]["scanner"].keys()
    for name, value in summary.scores.items():
        assert value == pytest.approx(stored[name], rel=1e-3), name
