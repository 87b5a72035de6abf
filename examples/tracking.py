"""Measures how well a flowgraph follows its emulated users.

    python examples/tracking.py mobile 240 system.seed=1

The sum rate is compared with that of the graph's own beam design, given each sweep's true covariances.
"""

import argparse

import numpy as np

from scattermap.blocks import Beams, Frame, InputError, Truth
from scattermap.flowgraphs import Flowgraph, run


def measure(graph: Flowgraph, sweeps: int) -> dict[str, object]:
    groups, true_groups = [], []

    def note(_: str, frame: Frame) -> None:
        if isinstance(frame, Beams):
            groups.append(frame.groups)
        elif isinstance(frame, Truth):
            true_groups.append(frame.groups)

    scores = run(graph, sweeps=sweeps, in_process=True, on_frame=note).scores
    informed = graph.copy()
    informed.set("ccm.type", "true_ccm")
    informed_rate = run(informed, sweeps=sweeps, in_process=True).scores["sum_rate"]
    present = np.array(true_groups) >= 0
    served = np.array(groups) >= 0
    regrouped = (np.diff(groups, axis=0) != 0) & served[1:] & served[:-1]
    return {
        "pd": scores["pd"],
        "share of the informed sum rate": scores["sum_rate"] / informed_rate,
        "most sweeps present but not served": longest_run(present & ~served),
        "most sweeps absent but served": longest_run(served & ~present),
        "changes of group": int(regrouped.sum()),
    }


def longest_run(flags: np.ndarray) -> int:
    """The most sweeps in a row for which any one user's flag (sweep, user) is set."""
    edges = np.diff(flags.T.astype(int), prepend=0, append=0).ravel()
    return int(np.max(np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0), initial=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("flowgraph")
    parser.add_argument("sweeps", type=int)
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE")
    options = parser.parse_args()
    try:
        graph = Flowgraph.load(options.flowgraph)
        graph.override(options.settings)
        for name, value in measure(graph, options.sweeps).items():
            print(f"{name}: {value:.3g}" if value is not None else f"{name}: none")
    except InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
