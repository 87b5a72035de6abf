"""Groups of users, clusters of paths, and the split of RF chains."""

from math import prod

import numpy as np

from scattermap.blocks.dsp.numerics.labels import distinct


def components(linked: np.ndarray) -> np.ndarray:
    """Label the connected components of a symmetric (n, n) relation, from 0 in order of first member."""
    count = len(linked)
    labels = np.arange(count)
    while True:
        lowest = np.minimum(labels, np.where(linked, labels, count).min(axis=1, initial=count))
        if (lowest == labels).all():
            return distinct(labels)[1]
        labels = lowest[lowest]


def sum_by(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """(count, ...) sums of the rows of `values` that share a label."""
    members = (labels == np.arange(count)[:, None]).astype(values.real.dtype)
    shape = values.shape[1:]
    return (members @ values.reshape(len(labels), prod(shape))).reshape(count, *shape)


def group_users(spectra: np.ndarray, overlap: float) -> np.ndarray:
    """Join users whose angular supports overlap. spectra: (user, angle) power; a silent user gets -1.

    Two users overlap by the share of power that their spectra have in common (Bhattacharyya's coefficient).
    Groups merge while their members overlap by `overlap` on average, so one false tap links nothing.
    """
    totals = spectra.sum(axis=1, dtype=np.float64)
    found = np.flatnonzero(totals > 0)
    roots = np.sqrt(spectra[found] / totals[found, None])
    similarity = roots @ roots.T
    np.fill_diagonal(similarity, -np.inf)
    labels, sizes = np.arange(len(found)), np.ones(len(found))
    while similarity.size and similarity.max() >= overlap:
        keep, merge = sorted(divmod(int(similarity.argmax()), len(found)))
        size = sizes[keep] + sizes[merge]
        mean = (sizes[keep] * similarity[keep] + sizes[merge] * similarity[merge]) / size
        similarity[keep], similarity[:, keep], sizes[keep] = mean, mean, size
        similarity[merge] = similarity[:, merge] = -np.inf
        labels[labels == merge] = keep
    groups = np.full(len(spectra), -1)
    groups[found] = distinct(labels)[1]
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
    share = np.zeros(len(sizes), int)
    for _ in range(chains):
        deficit = sizes * chains - share * sizes.sum()
        share[np.lexsort((powers, deficit, (share == 0) & (sizes > 0)))[-1]] += 1
    return share
