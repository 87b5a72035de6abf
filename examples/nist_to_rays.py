"""Converts the output of NIST's Q-D ray tracer to a ray list with a time column.

    python examples/nist_to_rays.py qdOutput.json rays.csv

Node --array is the receiver, and every node that sends to it is a user.
"""

import argparse
import csv
import json
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from scattermap.blocks import InputError

COLUMNS = ("time_s", "user", "delay_s", "aoa_deg", "power_db", "phase_deg")


def links_to(path: Path, node: int) -> list[dict]:
    """The file has a JSON object on each line. Each node's first phased array stands for it."""
    links = [json.loads(line) for line in path.read_text("utf-8-sig").splitlines() if line.strip()]
    wanted = [link for link in links if (link["RX"], link["PAA_TX"], link["PAA_RX"]) == (node, 0, 0)]
    if not wanted:
        raise InputError(f"{path}: no link ends at node {node}")
    return wanted


def rays(link: dict, user: int, facing_deg: float, step_s: float) -> Iterator[tuple[float, ...]]:
    steps = zip(*(link[key] for key in ("Delay", "Gain", "Phase", "AOAAZ", "AOAEL")), strict=True)
    for step, columns in enumerate(steps):
        delay_s, gain_db, phase, azimuth_deg, zenith_deg = (
            np.array(each, float, ndmin=1) for each in columns
        )
        # A horizontal line array sees only the direction's component along its axis.
        along = np.sin(np.deg2rad(zenith_deg)) * np.sin(np.deg2rad(azimuth_deg - facing_deg))
        table = np.column_stack([delay_s, np.rad2deg(np.arcsin(along)), gain_db, np.rad2deg(phase)])
        for ray in table[np.isfinite(table).all(axis=1)].tolist():
            yield round(step * step_s, 9), user, *ray


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("source", type=Path, help="qdOutput.json")
    parser.add_argument("out", type=Path, help="the CSV file to write")
    parser.add_argument("--array", type=int, default=0, help="the array's node (default 0)")
    parser.add_argument("--facing-deg", type=float, default=0.0, help="azimuth of its broadside (default 0)")
    parser.add_argument("--step-s", type=float, default=0.02, help="time between steps (default 0.02)")
    options = parser.parse_args()
    if not options.step_s > 0:
        parser.error("--step-s must be positive")
    try:
        links = links_to(options.source, options.array)
        rows = [
            ray
            for user, link in enumerate(links, 1)
            for ray in rays(link, user, options.facing_deg, options.step_s)
        ]
        with options.out.open("w", newline="") as file:
            csv.writer(file).writerows([COLUMNS, *rows])
    except (InputError, OSError) as error:
        parser.error(str(error))
    except (ValueError, KeyError, TypeError) as error:
        parser.error(f"{options.source}: not a Q-D output file ({error!r})")
    print(f"{options.out}: run it with --set system.users={len(links)}", file=sys.stderr)


if __name__ == "__main__":
    main()
