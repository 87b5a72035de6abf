"""The detections of a map, as runs of marked angles."""

from typing import NamedTuple

import numpy as np

from scattermap.blocks import SparsityMap


class Marks(NamedTuple):
    """Each field has shape (run,). Angles are numbers of look angles."""

    user: np.ndarray
    tap: np.ndarray
    start: np.ndarray
    length: np.ndarray
    centre: np.ndarray
    """The power-weighted mean angle."""
    power: np.ndarray


def find_marks(found: SparsityMap) -> Marks:
    _, angles, taps = found.mask.shape
    cells = np.flatnonzero(found.mask)
    user, angle, tap = np.unravel_index(cells, found.mask.shape)
    # One spare place after each row keeps a run from going on into the next.
    place = (user * taps + tap) * (angles + 1) + angle
    order = np.argsort(place)
    opens = np.diff(place[order], prepend=-2) > 1
    run, first = np.cumsum(opens) - 1, order[opens]
    weight = np.clip(np.nan_to_num(found.power.ravel()[cells[order]]).astype(float), 1e-60, None)
    power = np.bincount(run, weight)
    centre = np.bincount(run, weight * angle[order]) / power
    return Marks(user[first], tap[first], angle[first], np.bincount(run), centre, power)


def strongest(user: np.ndarray, power: np.ndarray, count: int) -> np.ndarray:
    """The indices of each user's `count` strongest entries."""
    order = np.lexsort((-power, user))
    rank = np.arange(len(order)) - np.searchsorted(user[order], user[order])
    return order[rank < count]
