"""The default receiver behind a radio's rate, and the framer alone when it hands on every burst."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import zmq
from scipy import fft

from scattermap.blocks import Block, RunError, Samples, Score, SparsityMap, System
from scattermap.blocks.dsp.sounding import pulse
from scattermap.blocks.frontend.framer import Framer
from scattermap.blocks.sources.stream_emulator import StreamEmulator
from scattermap.flowgraphs import Flowgraph, start
from scattermap.tools.bench.figures import Figure, median_ms, median_of_rounds

RATE, CHANNELS, USERS, OVERSAMPLING, PERIOD = 5e6, 8, 2, 2, 128
MESSAGE_SAMPLES = 4096
# What the radio and its driver can hold before samples are lost.
BUFFER_S = 0.1
# The first maps wait for the lock, and for each block's first call.
SETTLE_S = 1.0
# A fifth of the 14.7 that a framer which searches and filters every burst in NumPy was measured at.
FRAMER_TO_NUMPY = 2.9
_SYSTEM = {"antennas": CHANNELS, "users": USERS}

# Loops a file as GNU Radio's PUSH Sink would send it with tags, once a line comes on its standard input.
# At a rate, it drops what its buffer cannot take, as a radio does; at 0 it waits for the reader.
_SENDER = f"""
import struct, sys, time, zmq
data, rate, size = open(sys.argv[1], "rb").read(), float(sys.argv[2]), {8 * CHANNELS * MESSAGE_SAMPLES}
messages = [bytearray(19) + data[at : at + size] for at in range(0, len(data), size)]
socket = zmq.Context().socket(zmq.PUSH)
socket.sndhwm = {int(BUFFER_S * RATE / MESSAGE_SAMPLES)}
socket.bind("tcp://127.0.0.1:*")
print(socket.last_endpoint.decode(), flush=True)
sys.stdin.readline()
socket.poll(60_000, zmq.POLLOUT)
began, count = time.monotonic(), 0
print(began, flush=True)
while time.monotonic() < began + 600:
    message, count = messages[count % len(messages)], count + 1
    struct.pack_into("<HBQQ", message, 0, 0x5FF0, 1, (count - 1) * {MESSAGE_SAMPLES}, 0)
    if rate and (early := began + count * {MESSAGE_SAMPLES} / rate - time.monotonic()) > 0:
        time.sleep(early)
    try:
        socket.send(message, zmq.NOBLOCK if rate else 0)
    except zmq.Again:
        pass
"""


class MapClock(Block):
    """Reports when each map was made, from which samples, and how many users it holds."""

    inputs = {"map": SparsityMap}
    outputs = {"clock": Score}

    def process(self, frame: SparsityMap) -> Score:
        users = float(frame.mask.any(axis=(1, 2)).sum())
        values = {"made": time.monotonic(), "sample": float(frame.sample_index), "users": users}
        return Score(**frame.stamp, metrics={name: (value, 1) for name, value in values.items()})


def _looped_stream() -> np.ndarray:
    """(time, channel) whole messages of whole periods, which can be repeated without a seam."""
    system = System.parse(_SYSTEM | {"search_bursts": 256, "fast_bursts": 0})
    idle = PERIOD - (system.taps - 1 + system.burst_length)
    emulator = StreamEmulator(system, snr_db=20, shared=True, oversampling=OVERSAMPLING, idle=idle)
    emulator.next_sweep = 1
    return np.concatenate([each.samples for each in emulator.produce() if isinstance(each, Samples)])


@contextmanager
def _sender(path: Path, rate: float) -> Iterator[tuple[str, subprocess.Popen[str]]]:
    command = [sys.executable, "-c", _SENDER, str(path), str(rate)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield _line_from(process), process
        finally:
            process.kill()


def _line_from(process: subprocess.Popen[str]) -> str:
    if not (line := process.stdout and process.stdout.readline().strip()):
        raise RunError("the benchmark's sender stopped")
    return line


def _begin(sender: subprocess.Popen[str]) -> float:
    """Returns the time of sample 0."""
    print(file=sender.stdin, flush=True)
    return float(_line_from(sender))


def _bare_rate(path: Path) -> float:
    """Samples a second that a reader takes if it does nothing with them."""
    with _sender(path, 0) as (address, sender), zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.rcvtimeo, socket.linger = 10_000, 0
        socket.connect(address)
        _begin(sender)
        for seconds in (0.2, 0.8):
            count, began = 0, time.perf_counter()
            while (took := time.perf_counter() - began) < seconds:
                socket.recv(copy=False)
                count += 1
    return count * MESSAGE_SAMPLES / took


def _behind_a_radio(path: Path, seconds: float, rate: float = RATE) -> Iterator[Figure]:
    graph = Flowgraph.load("gnuradio")
    graph.system.update(_SYSTEM)
    graph.set("framer.oversampling", OVERSAMPLING)
    graph.set("source.live", True)
    graph.add("map_clock", MapClock)
    graph.connect("detector.map", "map_clock.map")
    with _sender(path, rate) as (address, sender):
        graph.set("source.address", address)
        with start(graph) as chain:
            # A radio's buffer would overflow while the blocks start.
            while not chain.status()["seconds"] and chain.wait(0.05) is None:
                pass
            began = _begin(sender)
            if (summary := chain.wait(SETTLE_S + seconds)) is None:
                chain.stop()
                if (summary := chain.wait(60)) is None:
                    raise RunError("the benchmark's receiver did not stop")
    made, sample, users = (
        np.array([each.metrics[name][0] for each in summary.history]) for name in ("made", "sample", "users")
    )
    steady = (made > began + SETTLE_S) & (made < began + SETTLE_S + seconds)
    ages = made[steady] - began - sample[steady] / rate
    source, framer = (summary.as_dict()["blocks"][name]["counters"] for name in ("source", "framer"))
    yield Figure("radio_lost_samples", source.get("lost_samples", 0), at_most=0)
    yield Figure("radio_origin_moves", framer.get("origin_moves", 0), at_most=0)
    yield Figure("radio_users_found", users[steady].sum() / USERS / max(steady.sum(), 1), at_least=0.99)
    yield Figure("radio_maps_per_s", steady.sum() / seconds, at_least=20)
    yield Figure("radio_age_p99_ms", 1e3 * np.quantile(ages, 0.99) if len(ages) else np.inf, at_most=100)


def _plain_search(samples: np.ndarray, pilots: np.ndarray) -> None:
    """The least that a search in NumPy does: the matched filter, then each pilot's match on each channel."""
    times = np.arange(-pulse.HALF_SPAN * OVERSAMPLING, pulse.HALF_SPAN * OVERSAMPLING + 1) / OVERSAMPLING
    for first in range(0, len(samples), MESSAGE_SAMPLES):
        spectra = fft.fft(samples[first : first + MESSAGE_SAMPLES].T)
        spectra *= fft.fft(pulse.root_raised_cosine(times, 0.35).astype(np.float32), MESSAGE_SAMPLES)
        for pilot in np.kron(pilots, np.eye(1, OVERSAMPLING)).astype(np.complex64):
            np.abs(fft.ifft(spectra * fft.fft(pilot, MESSAGE_SAMPLES).conj())) ** 2


def _framer_alone(samples: np.ndarray, repeats: int = 24) -> Iterator[Figure]:
    system = System.parse(_SYSTEM)
    framer = Framer(system, oversampling=OVERSAMPLING)
    framer.start()
    began = time.perf_counter()
    for index in range(repeats):
        framer.process(Samples(sample_index=index * len(samples), samples=samples))
    framer.finish()
    each_ms = 1e3 * (time.perf_counter() - began) / repeats
    yield Figure("framer_chips_per_s", 1e3 * len(samples) / OVERSAMPLING / each_ms)
    plain_ms = median_ms(lambda: _plain_search(samples, system.chips))
    yield Figure("framer_to_numpy", each_ms / plain_ms, at_most=FRAMER_TO_NUMPY)


def measure(seconds: float) -> Iterator[Figure]:
    samples = _looped_stream()
    yield from median_of_rounds(lambda: _framer_alone(samples), rounds=3)
    with tempfile.TemporaryDirectory() as folder:
        samples.tofile(path := Path(folder, "stream.cf32"))
        yield Figure("radio_to_bare_reader", RATE / _bare_rate(path))
        yield from _behind_a_radio(path, seconds)
