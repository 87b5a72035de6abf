"""How fast `gnuradio_source` takes samples from GNU Radio, beside GNU Radio's own receiver."""

import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from statistics import median

from scattermap.blocks import RunError, System
from scattermap.blocks.sources.gnuradio_source import GnuRadioSource

CHANNELS = 8
ROUNDS, SETTLE_S, ROUND_S = 3, 0.2, 0.4

# Sends complex64 vectors with tag headers as fast as they are taken, and times its own kind of receiver.
# Each runs until its standard input closes.
_SENDER = f"""
import sys
from gnuradio import blocks, gr, zeromq
top = gr.top_block()
sink = zeromq.push_sink(8, {CHANNELS}, "tcp://127.0.0.1:*", 100, True, 64)
top.connect(blocks.null_source(8 * {CHANNELS}), sink)
top.start()
print(sink.last_endpoint(), flush=True)
sys.stdin.read()
"""
_RECEIVER = f"""
import sys, time
from gnuradio import blocks, gr, zeromq
top, sink = gr.top_block(), blocks.null_sink(8 * {CHANNELS})
top.connect(zeromq.pull_source(8, {CHANNELS}, sys.argv[1], 100, True), sink)
top.start()
time.sleep({SETTLE_S})
items, began = sink.nitems_read(0), time.perf_counter()
time.sleep({ROUND_S})
print((sink.nitems_read(0) - items) / (time.perf_counter() - began), flush=True)
sys.stdin.read()
"""


@cache
def gnuradio_python() -> str | None:
    """A Python that has GNU Radio. It is usually the system's, not this environment's."""
    for python in filter(None, map(shutil.which, ("/usr/bin/python3", sys.executable, "python3"))):
        if not subprocess.run([python, "-c", "from gnuradio import zeromq"], capture_output=True).returncode:
            return python
    return None


@contextmanager
def _first_line(python: str, script: str, *arguments: str) -> Iterator[str]:
    """What `script` prints first. It runs on until the body ends."""
    command = [python, "-c", script, *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            if not (line := process.stdout and process.stdout.readline().strip()):
                raise RunError("the GNU Radio flowgraph of the benchmark did not start")
            yield line
        finally:
            process.kill()


def _our_rate(address: str) -> float:
    source = GnuRadioSource(System(antennas=CHANNELS), address=address, timeout_s=10)
    source.start()
    try:
        for seconds in (SETTLE_S, ROUND_S):
            items, began = source.counters["samples"], time.perf_counter()
            while time.perf_counter() - began < seconds:
                source.produce()
        return (source.counters["samples"] - items) / (time.perf_counter() - began)
    finally:
        source.close()


def measure() -> dict[str, float] | None:
    """Megabytes a second over loopback TCP, as medians of rounds taken in turn. None without GNU Radio."""
    python = gnuradio_python()
    if python is None:
        return None
    ours, theirs = [], []
    with _first_line(python, _SENDER) as address:
        for _ in range(ROUNDS):
            ours.append(_our_rate(address))
            with _first_line(python, _RECEIVER, address) as rate:
                theirs.append(float(rate))
    megabytes = 8 * CHANNELS / 1e6
    return {
        "ingest_mb_per_s": median(ours) * megabytes,
        "gnuradio_mb_per_s": median(theirs) * megabytes,
        "ingest_ratio": median(ours) / median(theirs),
    }
