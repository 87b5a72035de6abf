"""Small whole numbers as labels."""

import numpy as np


def distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels that occur, in ascending order, and each entry's place among them.

    `np.unique` gives the same, but its sort takes several times as long in a block that has just woken.
    """
    counts = np.bincount(labels)
    (found,) = counts.nonzero()
    counts[found] = np.arange(len(found))
    return found, counts[labels]
