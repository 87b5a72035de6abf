"""Groups of users, clusters of paths, and the split of RF chains.

Two users overlap by Bhattacharyya's coefficient, sum sqrt(p q) over the look angles, for spectra p and q that
sum to 1. Groups merge by average linkage (Sokal and Michener, 1958), so one false tap links nothing.
Clusters are those of the paper's beam design.
"""

import numpy as np

from scattermap.blocks.dsp.numerics.labels import distinct, sum_by


def components(linked: np.ndarray) -> np.ndarray:
    """Label the connected components of a symmetric (n, n) relation, from 0 in order of first member."""
    count = len(linked)
    labels = np.arange(count)
    while True:
        lowest = np.minimum(labels, np.where(linked, labels, count).min(axis=1, initial=count))
        if (lowest == labels).all():
            return distinct(labels)[1]
        labels = lowest[lowest]


def overlaps(spectra: np.ndarray) -> np.ndarray:
    """(user, user) the share of power that `spectra` (user, angle) have in common; 0 for an empty one."""
    roots = np.sqrt(spectra / np.maximum(spectra.sum(axis=1, dtype=np.float64, keepdims=True), 1e-300))
    return roots @ roots.T


def average_linkage(similarity: np.ndarray, enough: float, most: int) -> np.ndarray:
    """Each member's label, which is its group's first member.

    The two most similar groups merge while their mean similarity is `enough`, or more than `most` are left.
    """
    count = len(similarity)
    similarity = np.where(np.eye(count, dtype=bool), -np.inf, similarity)
    labels, sizes = np.arange(count), [1] * count
    for left in range(count, 1, -1):
        keep, merge = sorted(divmod(int(similarity.argmax()), count))
        if left <= most and similarity[keep, merge] < enough:
            break
        size = sizes[keep] + sizes[merge]
        mean = (sizes[keep] * similarity[keep] + sizes[merge] * similarity[merge]) / size
        similarity[keep], similarity[:, keep], sizes[keep] = mean, mean, size
        similarity[merge] = similarity[:, merge] = -np.inf
        labels[labels == merge] = keep
    return labels


def group_users(spectra: np.ndarray, overlap: float) -> np.ndarray:
    """Join users who overlap by `overlap` on average. spectra: (user, angle) power; a silent user gets -1."""
    found = np.flatnonzero(spectra.any(axis=1))
    groups = np.full(len(spectra), -1)
    groups[found] = distinct(average_linkage(overlaps(spectra[found]), overlap, len(found)))[1]
    return groups


def cluster_paths(
    path_group: np.ndarray, path_tap: np.ndarray, support: np.ndarray, overlap: float
) -> np.ndarray:
    """Each path's cluster. A group's taps join where their supports (path, angle) overlap enough (zeta)."""
    stride = path_tap.max(initial=0) + 1
    keys, row = distinct(path_group * stride + path_tap)
    cells = (sum_by(row, support.astype(np.float32), len(keys)) > 0).astype(np.float32)
    shared, sizes = cells @ cells.T, cells.sum(axis=1)
    same_group = keys[:, None] // stride == keys // stride
    return components(same_group & (shared >= overlap * np.minimum.outer(sizes, sizes)))[row]


def split_chains(sizes: np.ndarray, powers: np.ndarray, chains: int) -> np.ndarray:
    """Chains for each group, in proportion to its users. None gets a second before all have one.

    Ties go to the stronger group.
    """
    users, power, share = sizes.tolist(), powers.tolist(), [0] * len(sizes)
    total = sum(users)

    def claim(group: int) -> tuple[bool, int, float, int]:
        unserved = users[group] > 0 and not share[group]
        return unserved, users[group] * chains - share[group] * total, power[group], group

    for _ in range(chains):
        share[max(range(len(users)), key=claim)] += 1
    return np.array(share)
