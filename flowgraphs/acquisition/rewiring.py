"""Turns any flowgraph into one that reads a recording: the same receiver, another front end."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from scattermap.blocks import (
    Beams,
    Block,
    Bursts,
    ChannelEstimates,
    Covariances,
    Frame,
    InputError,
    Outputs,
    Paths,
    Samples,
    Settings,
    Source,
    SparsityMap,
    Sweep,
    param,
)
from scattermap.blocks.catalog import find_block
from scattermap.flowgraphs.engine.graph.flowgraph import Flowgraph

RESULT_KINDS = (SparsityMap, Covariances, Beams, ChannelEstimates)


class Player(Source):
    """Plays frames that are made as they are needed."""

    outputs = {"bursts": Bursts, "samples": Samples, "sweep": Sweep}

    class Params(Settings):
        frames: Callable[[], Iterator[Frame]] = param(..., "Makes the frames")

    params: Params

    def start(self) -> None:
        self._frames = self.params.frames()

    def produce(self) -> Outputs:
        frame = next(self._frames, None)
        self.ended = frame is None
        return frame


class LastSweep(Block):
    """Puts fast bursts behind the last sweep of a stream, which the framer may give only at the very end."""

    inputs = {"frames": Frame}
    outputs = {"bursts": Bursts}

    def start(self) -> None:
        # There may be any number of fast bursts, so they wait on disk.
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._sample_indices: list[int] = []
        self._sweep = 0

    def process(self, frame: Bursts) -> Outputs:
        if frame.role != "fast":
            self._sweep = frame.sweep
            return frame
        np.save(self._file, frame.samples)
        self._sample_indices.append(frame.sample_index)
        return None

    def finish(self) -> Iterator[Bursts]:
        self._file.seek(0)
        for index in self._sample_indices:
            yield Bursts(sweep=self._sweep, sample_index=index, samples=np.load(self._file), role="fast")

    def close(self) -> None:
        self._file.close()


def rewire(
    graph: Flowgraph, frames: Callable[[], Iterator[Frame]], port: str, calibrate: bool, fast: bool
) -> None:
    """Feed `graph` with `frames`, which leave a Player by `port`, and any fast ones by `bursts`."""
    if "source" not in graph.blocks:
        raise InputError(
            f"{graph.path or 'the flowgraph'}: has no block named 'source' for the recording to replace"
        )
    fed_before = {edge.end for edge in graph.edges}
    read_before = {edge.source for edge in graph.edges}
    edges = list(graph.edges)
    graph.add("source", Player, frames=frames)
    graph.edges, graph.place, graph.hosts = edges, {}, {}
    calibrator = graph.blocks.get("calibrator")

    if port == "samples" and not _readers(graph, "source.samples"):
        graph.add("framer", "framer")
        _move(graph, "source.bursts", "framer.bursts")
        graph.connect("source.samples", "framer.samples")
    elif port != "samples" and not _readers(graph, "source.bursts"):
        _move(graph, "framer.bursts", "source.bursts")
    if port == "sweep":
        _move(graph, "combiner.sweep", "source.sweep")
    given = ("samples",) if port == "samples" else ("bursts", port)
    graph.edges = [edge for edge in graph.edges if edge.source != "source" or edge.output in given]
    if port == "samples" and fast:
        graph.add("last_sweep", LastSweep)
        _move(graph, "framer.bursts", "last_sweep.bursts")
        graph.connect("framer.bursts", "last_sweep.frames")
        graph.connect("source.bursts", "last_sweep.frames")
    _prune(graph, fed_before, read_before)

    if calibrate and port == "sweep":
        raise InputError("calibrator: the recording was made behind the combiner, where antennas are mixed")
    if calibrate or calibrator:
        _calibrate(graph)
        graph.blocks["calibrator"] = calibrator or graph.blocks["calibrator"]


def use_newest_beams(graph: Flowgraph) -> None:
    """The fast bursts must pass through the very beams that the result holds."""
    if "combiner" in graph.blocks and graph.blocks["combiner"].type == "combiner":
        graph.blocks["combiner"].params |= {"delay": 0, "wait": True}


def _readers(graph: Flowgraph, start: str) -> bool:
    return any(edge.start == start for edge in graph.edges)


def _move(graph: Flowgraph, old: str, new: str) -> None:
    """Whatever reads the output `old` reads `new` instead."""
    block, port = new.split(".")
    graph.edges = [
        replace(edge, source=block, output=port) if edge.start == old else edge for edge in graph.edges
    ]


def _calibrate(graph: Flowgraph) -> None:
    if "calibrator" not in graph.blocks:
        graph.add("calibrator", "calibrator")
    for port in ("samples", "bursts"):
        if _readers(graph, f"source.{port}") and not _readers(graph, f"calibrator.{port}"):
            _move(graph, f"source.{port}", f"calibrator.{port}")
            graph.connect(f"source.{port}", f"calibrator.{port}")


def _prune(graph: Flowgraph, fed_before: set[str], read_before: set[str]) -> None:
    """Remove the blocks that lost an input that they need, and those that only they read."""

    def is_idle(name: str) -> bool:
        kind = find_block(graph.blocks[name].type)
        unfed = {port for port in kind.inputs if all(edge.end != f"{name}.{port}" for edge in graph.edges)}
        lost = {port for port in unfed if f"{name}.{port}" in fed_before}
        unread = name in read_before and all(edge.source != name for edge in graph.edges)
        if unread and not any(issubclass(sent, (*RESULT_KINDS, Paths)) for sent in kind.outputs.values()):
            return name != "source"
        return bool(lost) and (unfed == set(kind.inputs) or not lost <= set(kind.optional))

    while idle := next(filter(is_idle, graph.blocks), None):
        graph.remove(idle)
