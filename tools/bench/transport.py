"""One edge between two processes, beside a bare pyzmq loop."""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator

import numpy as np
import zmq

from scattermap.flowgraphs import Flowgraph
from scattermap.tools.bench.figures import Figure, median_of_rounds
from scattermap.tools.bench.probes import Drain, Repeater
from scattermap.tools.bench.running import run_for

BURST_VALUES = 100 * 32
SWEEP_BURSTS = 75
TIMEOUT_MS = 30_000


def measure(seconds: float) -> Iterator[Figure]:
    def small() -> Iterator[Figure]:
        return _beside_bare("burst", 1, seconds / 4, at_most=3)

    yield from median_of_rounds(small, 3)
    frame, *others = _beside_bare("sweep", SWEEP_BURSTS, seconds / 4)
    yield from (frame, *others)
    # Eight channels at five million samples a second are 320 MB/s.
    yield Figure("sweep_frame_mb_per_s", SWEEP_BURSTS * BURST_VALUES * 8 / frame.value, at_least=320)


def _beside_bare(name: str, bursts: int, seconds: float, at_most: float | None = None) -> Iterator[Figure]:
    ours, bare = _edge_rate(bursts, seconds), _bare_rate(bursts, seconds)
    yield Figure(f"{name}_frame_us", 1e6 / ours)
    yield Figure(f"{name}_bare_pyzmq_us", 1e6 / bare)
    yield Figure(f"{name}_frame_over_bare", bare / ours, at_most=at_most)


def _edge_rate(bursts: int, seconds: float) -> float:
    graph = Flowgraph()
    graph.add("source", Repeater, bursts=bursts)
    graph.add("drain", Drain)
    graph.connect("source.bursts", "drain.frames")
    return float(run_for(graph, seconds).as_dict()["sweeps_per_s"])


def _push(address: str, bursts: int, seconds: float) -> None:
    samples = np.ones(bursts * BURST_VALUES, np.complex64)
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.sndhwm, socket.sndtimeo, socket.linger = 16, TIMEOUT_MS, TIMEOUT_MS
        socket.connect(address)
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            socket.send(samples.data, copy=False)
        socket.send(b"")


def _bare_rate(bursts: int, seconds: float) -> float:
    with (
        tempfile.TemporaryDirectory() as folder,
        zmq.Context() as context,
        context.socket(zmq.PULL) as socket,
    ):
        address = f"ipc://{folder}/bare"
        socket.rcvhwm, socket.rcvtimeo = 16, TIMEOUT_MS
        socket.bind(address)
        sender = multiprocessing.get_context("spawn").Process(
            target=_push, args=(address, bursts, seconds), daemon=True
        )
        sender.start()
        socket.recv(copy=False)
        count, began = 0, time.perf_counter()
        while len(socket.recv(copy=False)):
            count += 1
        rate = count / (time.perf_counter() - began)
        sender.join(TIMEOUT_MS / 1e3)
    return rate
