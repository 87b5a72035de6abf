"""The detections of a map, as runs of marked angles."""

from typing import NamedTuple

import numpy as np

from scattermap.blocks import SparsityMap
from scattermap.flowgraphs.acquisition.path_table import ranked
from scattermap.flowgraphs.acquisition.raster import Raster


class Marks(NamedTuple):
    """Each field has shape (run,). Angles are numbers of azimuths."""

    user: np.ndarray
    tap: np.ndarray
    start: np.ndarray
    length: np.ndarray
    centre: np.ndarray
    """The power-weighted mean angle."""
    power: np.ndarray


def find_marks(found: SparsityMap, raster: Raster) -> Marks:
    mask, powers = raster.by_azimuth(found.mask), raster.by_azimuth(found.power)
    _, angles, taps = mask.shape
    cells = np.flatnonzero(mask)
    user, angle, tap = np.unravel_index(cells, mask.shape)
    # One spare place after each row keeps a run from going on into the next.
    place = (user * taps + tap) * (angles + 1) + angle
    order = np.argsort(place)
    opens = np.diff(place[order], prepend=-2) > 1
    run, first = np.cumsum(opens) - 1, order[opens]
    weight = np.clip(np.nan_to_num(powers.ravel()[cells[order]]).astype(float), 1e-60, None)
    power = np.bincount(run, weight)
    centre = np.bincount(run, weight * angle[order]) / power
    return Marks(user[first], tap[first], angle[first], np.bincount(run), centre, power)


def strongest(user: np.ndarray, power: np.ndarray, count: int) -> np.ndarray:
    """The indices of each user's `count` strongest entries."""
    order, rank = ranked(user, power)
    return order[rank < count]
