"""Groups of users that keep their members and their numbers from sweep to sweep."""

import numpy as np

# Users who were in one group count as overlapping by this much more, and others by this much less.
LOYALTY = 0.15


def regroup(
    spectra: np.ndarray, found: np.ndarray, before: np.ndarray, overlap: float, most: int
) -> np.ndarray:
    """(user,) at most `most` groups of the `found` users, given the groups `before`; -1 for the others.

    Two users overlap by the share of power that their `spectra` (user, angle) have in common. Groups merge
    while their members overlap by `overlap` on average, or while there are too many.
    """
    roots = np.sqrt(spectra[found] / np.maximum(spectra[found].sum(axis=1, keepdims=True), 1e-300))
    old = before[found]
    loyalty = np.where(old[:, None] == old, 1, -1) * np.outer(old >= 0, old >= 0)
    groups = np.full(len(spectra), -1)
    groups[found] = _numbered(_merged(roots @ roots.T + LOYALTY * loyalty, overlap, most), old)
    return groups


def _merged(similarity: np.ndarray, enough: float, most: int) -> np.ndarray:
    """Labels by average linkage."""
    np.fill_diagonal(similarity, -np.inf)
    count = len(similarity)
    labels, sizes = np.arange(count), np.ones(count)
    for left in range(count, 1, -1):
        if left <= most and similarity.max() < enough:
            break
        pair = list(divmod(int(similarity.argmax()), count))
        keep, merge = pair
        similarity[keep] = similarity[:, keep] = sizes[pair] @ similarity[pair] / sizes[pair].sum()
        similarity[merge] = similarity[:, merge] = -np.inf
        sizes[keep] += sizes[merge]
        labels[labels == merge] = keep
    return labels


def _numbered(labels: np.ndarray, old: np.ndarray) -> np.ndarray:
    """An old number goes to the group with most of its members; a new group takes the lowest free one."""
    pairs, counts = np.unique(np.column_stack([labels, old])[old >= 0], axis=0, return_counts=True)
    numbers: dict[int, int] = {}
    for label, number in pairs[np.argsort(-counts, kind="stable")]:
        if number not in numbers.values():
            numbers.setdefault(label, number)
    free = (number for number in range(len(labels)) if number not in numbers.values())
    for label in labels:
        if label not in numbers:
            numbers[label] = next(free)
    return np.array([numbers[label] for label in labels], int)
