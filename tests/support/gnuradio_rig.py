"""Runs gnuradio_peer.py, and reads live sources."""

import json
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from scattermap.tools.bench.gnuradio import gnuradio_python


def python_with_gnuradio():
    return gnuradio_python() or pytest.skip("GNU Radio is not installed (Debian: gnuradio)")


class GnuRadio:
    def __init__(self, process):
        self._process = process

    def build(self, block, path, channels, address="tcp://127.0.0.1:*", pass_tags=False, **more):
        """Opens the socket, and returns its address."""
        request = dict(
            more, block=block, path=str(path), channels=channels, address=address, pass_tags=pass_tags
        )
        print(json.dumps(request), file=self._process.stdin, flush=True)
        return self.answer()

    def go(self):
        print(file=self._process.stdin, flush=True)

    def answer(self):
        return json.loads(self._process.stdout.readline())


@contextmanager
def gnuradio():
    command = [python_with_gnuradio(), Path(__file__).with_name("gnuradio_peer.py")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield GnuRadio(process)
        finally:
            process.kill()


def take(source, samples, seconds=60):
    """The source's frames, until they hold that many samples."""
    frames, deadline = [], time.monotonic() + seconds
    while sum(len(frame.samples) for frame in frames) < samples:
        assert time.monotonic() < deadline, f"only {source.counters['samples']} of {samples} samples came"
        frames += source.produce() or []
    return frames
