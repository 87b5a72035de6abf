"""Each user's path angles over time."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from scattermap.blocks import SparsityMap, Truth
from scattermap.flowgraphs.acquisition.raster import Raster
from scattermap.tools.dashboard.marks import find_marks, strongest
from scattermap.tools.dashboard.packing import packed

SAMPLES = 96
MOST_PATHS = 6


class _Sample(NamedTuple):
    sweep: int
    user: np.ndarray
    angle_deg: np.ndarray


class Tracks:
    def __init__(self) -> None:
        self._found: deque[_Sample] = deque(maxlen=SAMPLES)
        self._true: deque[_Sample] = deque(maxlen=SAMPLES)

    def add(self, found: SparsityMap, truth: Truth | None, raster: Raster) -> None:
        if _is_new(self._found, found.sweep):
            marks = find_marks(found, raster)
            kept = strongest(marks.user, marks.power, MOST_PATHS)
            kept = kept[found.active[marks.user[kept]]]
            angles = raster.azimuth_at(marks.centre[kept])
            self._found.append(_Sample(int(found.sweep), marks.user[kept], angles))
        if truth is not None and _is_new(self._true, truth.sweep):
            users = truth.path_index[:, 0]
            kept = strongest(users, truth.path_power, MOST_PATHS)
            self._true.append(_Sample(int(truth.sweep), users[kept], truth.path_angle_deg[kept]))

    def of(self, users: range) -> dict[str, Any]:
        """The span of sweeps, and float32 rows of (sweep within it, user, angle)."""
        first, last = (self._found[0].sweep, self._found[-1].sweep) if self._found else (0, 0)
        return {
            "sweeps": [first, last],
            "found": _rows(self._found, users, first),
            "truth": _rows(self._true, users, first),
        }


def _is_new(samples: deque[_Sample], sweep: int) -> bool:
    return not samples or samples[-1].sweep != sweep


def _rows(samples: deque[_Sample], users: range, first: int) -> str:
    if not samples:
        return ""
    sweeps, members, angles = zip(*samples, strict=True)
    user = np.concatenate(members)
    sweep = np.repeat(np.subtract(sweeps, first), [len(each) for each in members])
    rows = np.column_stack([sweep, user, np.concatenate(angles)])
    return packed(rows[(user >= users.start) & (user < users.stop)], "<f4")
