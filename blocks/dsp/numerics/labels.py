"""Small whole numbers as labels."""

from math import prod

import numpy as np


def distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels that occur, in ascending order, and each entry's place among them.

    `np.unique` gives the same, but its sort takes several times as long in a block that has just woken.
    """
    counts = np.bincount(labels)
    (found,) = counts.nonzero()
    counts[found] = np.arange(len(found))
    return found, counts[labels]


def sum_by(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """(count, ...) sums of the rows of `values` that share a label."""
    members = (labels == np.arange(count)[:, None]).astype(values.real.dtype)
    shape = values.shape[1:]
    return (members @ values.reshape(len(labels), prod(shape))).reshape(count, *shape)


def stack_by(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """(count, most, ...) the rows of `values` that share a label, padded with zeros. `labels` ascend."""
    place = np.arange(len(labels)) - np.searchsorted(labels, labels)
    stacked = np.zeros((count, place.max(initial=-1) + 1, *values.shape[1:]), values.dtype)
    stacked[labels, place] = values
    return stacked
