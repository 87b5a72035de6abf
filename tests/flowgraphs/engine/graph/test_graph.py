import sys
from pathlib import Path

import pytest
from chains import line, loop
from standins import Gain, Gate, Negate

from scattermap.blocks import Block, InputError, Score, SparsityMap, Truth
from scattermap.flowgraphs import Flowgraph, available_blocks, find_block, shipped_flowgraphs

OWN_BLOCK = """
from scattermap.blocks import *
class Mine(Block):
    inputs = {"power": Profile}
    outputs = {"cells": SparsityMap}
    class Params(Settings):
        false_alarm: float = param(0.5, "Shared with cfar")
"""


def load(folder, text):
    (folder / "graph.toml").write_text(text)
    return Flowgraph.load(folder / "graph.toml")


def test_a_printed_graph_loads_as_the_same_graph(tmp_path):
    graph = line(gain=2.5)
    graph.connect("source.ticks", "middle.ticks", overflow="drop", frames=9)
    graph.override(["run.pace=20", "system.users=3"])
    again = load(tmp_path, graph.to_toml())
    assert again.to_toml() == graph.to_toml()
    plan = again.check()
    assert (plan.blocks["middle"].params.gain, plan.run.pace, plan.system.users) == (2.5, 20, 3)
    assert (plan.edges[-1].queue.overflow, plan.edges[-1].queue.frames) == ("drop", 9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_files_saved_on_windows_load(tmp_path, encoding):
    text = shipped_flowgraphs()["paper"].read_text()
    (tmp_path / "windows.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert Flowgraph.load(tmp_path / "windows.toml").to_toml() == Flowgraph.load("paper").to_toml()


def test_a_swap_keeps_shared_parameters_and_edges_follow_by_type(tmp_path):
    (tmp_path / "mine.py").write_text(OWN_BLOCK)
    (tmp_path / "base.toml").write_text(
        'extends = "paper"\n[blocks.detector]\nfalse_alarm = 0.01\nguard_deg = 2'
    )
    plan = load(tmp_path, 'extends = "base.toml"\nblocks.detector.type = "mine.py:Mine"').check()
    assert plan.graph.blocks["detector"].params == {"false_alarm": 0.01}
    assert {str(edge) for edge in plan.edges if "detector" in str(edge)} >= {
        "scanner.profile -> detector.power",
        "detector.cells -> ccm.map",
        "detector.cells -> scorer.map",
    }


@pytest.mark.parametrize(
    ("start", "settings", "method"),
    [
        ("paper", ["scanner.type=ray_scanner"], "rays"),
        ("live", ["scanner.type=scanner"], "amf"),
        ("paper", ["estimator.type=joint_estimator"], "user-mmse"),
        ("live", ["estimator.type=estimator"], "rr-mmse"),
        ("paper", ["scanner.method=amf", "scanner.type=ray_scanner"], "amf"),
    ],
)
def test_a_swapped_block_does_its_own_job_unless_another_is_spelled_out(tmp_path, start, settings, method):
    name = settings[0].partition(".")[0]
    by_flags = Flowgraph.load(start)
    by_flags.override(settings)
    lines = ['blocks.{} = "{}"'.format(*each.split("=")) for each in settings]
    by_file = load(tmp_path, "\n".join([f'extends = "{start}"', *lines]))
    assert [graph.check().blocks[name].params.method for graph in (by_flags, by_file)] == [method] * 2


def test_a_method_that_the_user_chose_stays_where_both_types_offer_it():
    graph = Flowgraph.load("live")
    graph.set("scanner.method", "mf")
    graph.set("scanner.type", "scanner")
    assert graph.blocks["scanner"].params["method"] == "mf"


def test_a_graph_shows_as_one_line():
    assert repr(line()) == "<Flowgraph: source=Clock, middle=Gain, meter=Meter; 2 edges>"
    assert repr(Flowgraph.load("paper")).startswith("<Flowgraph 'paper': source=emulator, combiner, scanner,")


def test_a_file_can_remove_blocks_and_put_one_into_an_edge(tmp_path):
    (tmp_path / "base.toml").write_text(line().to_toml())
    text = """
        extends = "base.toml"
        edges = ["middle.scaled -> extra.a", "extra.b -> meter.ticks"]
        blocks.extra.type = "standins:Negate"
    """
    assert list(load(tmp_path, text).check().blocks) == ["source", "middle", "extra", "meter"]
    graph = load(tmp_path, 'extends = "paper"\nremove = ["scorer", "beams.beams -> combiner.beams"]')
    assert "scorer" not in graph.blocks
    assert graph.check().blocks["combiner"].connected & {"beams", "fast"} == {"fast"}


def test_paths_resolve_beside_the_file_that_names_them(tmp_path):
    (tmp_path / "here.bin").touch()
    (tmp_path / "base.toml").write_text(line().to_toml())
    text = 'extends = "base.toml"\nblocks.meter.closed = "new"\nblocks.source.file = '
    blocks = load(tmp_path, text + '"here.bin"').check().blocks
    assert blocks["source"].params.file == str(tmp_path / "here.bin")
    assert blocks["meter"].params.closed == tmp_path / "new"
    assert load(tmp_path, text + '"a-name"').check().blocks["source"].params.file == "a-name"


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("source.count=12", 12),
        ("source.count=none", None),
        ("source.silent = true", True),
        ("source.label=12", "12"),
        ("source.label=2024-01-01", "2024-01-01"),
        ("source.label='a b'", "a b"),
        ("source.label=a=b", "a=b"),
        ("middle.skip=[1, 2]", [1, 2]),
        ("meter.closed=1e3", Path("1e3")),
    ],
)
def test_overrides_are_toml_or_else_text(setting, value):
    graph = line()
    graph.override([setting])
    name, key = setting.partition("=")[0].strip().split(".")
    assert getattr(graph.check().blocks[name].params, key) == value


def test_overrides_of_a_new_type_may_come_before_it():
    graph = line()
    graph.override(["middle.can_start=false", "middle.type=standins:Negate"])
    assert graph.check().blocks["middle"].params.can_start is False


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("source.snr_bd=3", "source.snr_bd: unknown key; did you mean 'snr_db'"),
        ("system.antenas=3", "system.antenas: unknown key; did you mean 'antennas'"),
        ("sorce.snr_db=3", "no block 'sorce'; did you mean 'source'"),
        ("run.pase=3", "did you mean 'pace'"),
        ("source.snr_db=nan", "source.snr_db: should be a finite number"),
        ("source.snr_db", "KEY=VALUE"),
        ("users=3", "written like system.users"),
        ("system.antennas=100000", "system.antennas: should be less"),
        ("detector.type=cfr", "detector.type: unknown block 'cfr'; did you mean 'cfar'"),
        ("detector.type=gone.py:X", "gone.py: No such file"),
        ("detector.type=os:getcwd", "not a subclass of Block"),
        ("detector.type=standins:Gian", "did you mean 'Gain'"),
        ("detector.type=ccm", "not wired|sends"),
        ("scanner.replicas=2", "did you mean 'place.scanner.replicas'"),
        ("place.combiner.replicas=2", "keeps state"),
        ("place.scanner.host=gpu", "'gpu' is not in \\[hosts\\]"),
        ("hosts.main=nowhere", "hosts.main: write an address and a port"),
    ],
)
def test_bad_settings_are_named(setting, message):
    graph = Flowgraph.load("paper")
    with pytest.raises(InputError, match=message):
        graph.override([setting])
        graph.check()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("version = 1", "has no source"),
        ("edgse = []", "graph.toml: edgse: unknown key; did you mean 'edges'"),
        ("version = 2", "format version 2"),
        ('extends = "graph.toml"', "circle"),
        ('extends = "papr"', "did you mean 'paper'"),
        ("system = 3", "system: should be a table"),
        ('[detector]\ntype = "cfar"', "did you mean \\[blocks.detector\\]"),
        ('extends = "paper"\n[blocks.detecter]\nguard_deg = 1', "did you mean 'detector'"),
        ('edges = ["a -> b"]', "block.port -> block.port"),
        ('edges = [{from = "a.b", to = "c.d", overflow = "spill"}]', "overflow: should be 'block' or 'drop'"),
        ('extends = "paper"\nedges = ["detector.mpa -> ccm.map"]', "no output 'mpa'; did you mean 'map'"),
        (
            'extends = "paper"\nedges = ["scanner.profile -> ccm.map"]',
            "sends Profile, but ccm.map takes Spars",
        ),
        ('extends = "paper"\nremove = ["detector.map -> ccm.map"]', "ccm.map: .* not wired; detector.map"),
    ],
)
def test_bad_files_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text).check()


def test_a_file_that_does_not_compile_is_bad_input(tmp_path):
    (tmp_path / "mine.py").write_text("import numpy\nundefined")
    with pytest.raises(InputError, match=r"NameError.*mine\.py, line 2"):
        find_block(f"{tmp_path}/mine.py:Mine")


def test_a_loop_needs_a_feedback_input():
    class Unmarked(Gate):
        feedback = ()

    graph = loop()
    graph.add("gate", Unmarked)
    with pytest.raises(InputError, match="passes through no feedback input"):
        graph.check()


def test_an_input_takes_one_edge():
    graph = line()
    graph.connect("source.ticks", "meter.ticks")
    with pytest.raises(InputError, match=r"meter\.ticks: is fed by both"):
        graph.check()


def test_only_an_informed_block_sees_the_truth():
    class Peek(Block):
        inputs = {"truth": Truth}
        outputs = {"map": SparsityMap, "score": Score}

    graph = Flowgraph.load("paper")
    assert not graph.check().informed
    graph.add("peek", Peek)
    graph.connect("source.truth", "peek.truth")
    with pytest.raises(InputError, match="only a block marked informed"):
        graph.check()
    Peek.informed = True
    graph.disconnect("detector.map", "ccm.map")
    graph.connect("peek.map", "ccm.map")
    assert graph.check().informed


def test_a_copy_is_independent():
    graph = line()
    other = graph.copy()
    other.set("middle.type", Negate)
    other.set("source.count", 3)
    other.remove("meter")
    assert graph.to_toml() == line().to_toml()


def test_a_package_offers_a_block_through_an_entry_point(tmp_path, monkeypatch):
    info = tmp_path / "extra-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: extra\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[scattermap.blocks]\ngain = standins:Gain\n")
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    assert find_block("gain") is Gain
    assert {"gain", "cfar", "emulator"} <= available_blocks().keys()
    assert "block" not in available_blocks()
