"""Groups of users that keep their members and their numbers from sweep to sweep.

They are those of `grouping`, with hysteresis on the overlap.
"""

from collections import Counter

import numpy as np

from scattermap.blocks.dsp.link.grouping import average_linkage, overlaps

# Users who were in one group count as overlapping by this much more, and others by this much less.
# It is half the default threshold, so an overlap must halve, or grow by half, to change a group.
HYSTERESIS = 0.15


def regroup(
    spectra: np.ndarray, found: np.ndarray, before: np.ndarray, overlap: float, most: int
) -> np.ndarray:
    """(user,) at most `most` groups of the `found` users, given the groups `before`; -1 for the others.

    Groups merge while their `spectra` (user, angle) overlap by `overlap` on average, or there are too many.
    """
    old = before[found]
    together = np.where(old[:, None] == old, 1, -1) * np.outer(old >= 0, old >= 0)
    similarity = overlaps(spectra[found]) + HYSTERESIS * together
    groups = np.full(len(spectra), -1)
    groups[found] = _numbered(average_linkage(similarity, overlap, most).tolist(), old.tolist())
    return groups


def _numbered(labels: list[int], old: list[int]) -> np.ndarray:
    """An old number goes to the group with most of its members; a new group takes the lowest free one."""
    members = Counter(sorted(pair for pair in zip(labels, old, strict=True) if pair[1] >= 0))
    numbers: dict[int, int] = {}
    for (label, number), _ in members.most_common():
        if number not in numbers.values():
            numbers.setdefault(label, number)
    free = (number for number in range(len(labels)) if number not in numbers.values())
    for label in labels:
        if label not in numbers:
            numbers[label] = next(free)
    return np.array([numbers[label] for label in labels], int)
