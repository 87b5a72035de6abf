"""A small experiment with a user's own block, and helpers to run it."""

import csv
import subprocess
import sys
from contextlib import contextmanager

EXPERIMENT = """
flowgraph = "paper"
trials = 3
metrics = ["pd", "nmse_db"]

[set]
system = { antennas = 32, users = 2, fast_bursts = 4 }
source.scenario = "cell.toml"

[swept]
key = "source.snr_db"
values = [5, 20]

[variants]
plain = {}
mine = { detector.type = "own/mine.py:Mine" }
"""
SCENARIO = """
users = [
    { paths = [{ delay = 1, angle_deg = -20.0, spread_deg = 3.0 }] },
    { paths = [{ delay = 4, angle_deg = 15.0, spread_deg = 3.0 }] },
]
"""
BLOCK = """
import time

import numpy as np
from margins import MARGIN

from scattermap.blocks import Block, Profile, Settings, SparsityMap, param


class Mine(Block):
    inputs = {"profile": Profile}
    outputs = {"map": SparsityMap}

    class Params(Settings):
        nap_s: float = param(0.0, "Sleep")

    def process(self, frame):
        time.sleep(self.params.nap_s)
        return SparsityMap.of(frame, frame.power > MARGIN * np.median(frame.power))
"""


def write_study(folder, text=EXPERIMENT):
    (folder / "own").mkdir(parents=True, exist_ok=True)
    files = {
        "own/mine.py": BLOCK,
        "own/margins.py": "MARGIN = 30\n",
        "cell.toml": SCENARIO,
        "study.toml": text,
    }
    for name, content in files.items():
        (folder / name).write_text(content)
    return folder / "study.toml"


def slowed(seconds):
    return EXPERIMENT.replace('Mine" }', f'Mine", detector.nap_s = {seconds} }}')


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def journaled(folder):
    path = folder / "trials.jsonl"
    return path.read_text().count("\n") if path.exists() else 0


@contextmanager
def launched(module, *arguments, **options):
    command = [sys.executable, "-m", module, *map(str, arguments)]
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()
