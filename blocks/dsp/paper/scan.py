"""The paper's AMF and MF estimates of the angle-delay power profile (Kalayci and Guvensen).

    alpha = u^H Psi^-1 Y x / (E u^H Psi^-1 u),   Psi = Y (I - x x^H / E) Y^H,   E = |x|^2

Y is a burst and u a look angle's response, both behind the search beams, and x is a delayed pilot. The MF has
Psi = I. The profile is the mean of |alpha|^2 over the bursts.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from scattermap.blocks.dsp.paper.scan_kernel import ANGLE_LANES, CELL_LANES, scan_subsectors


class Scan:
    """The tables of one scan, laid out for the kernel.

    training: (user, tap, time). edges: (subsector + 1,). looks: (angle, chain, D_search) orthonormal
    digital beams. seen: (angle, chain) steering vectors behind the analog beams.
    """

    def __init__(
        self, training: np.ndarray, edges: np.ndarray, looks: np.ndarray, seen: np.ndarray, adaptive: bool
    ) -> None:
        users, taps, length = training.shape
        self._shape = (users, len(looks), taps)
        self._edges = np.array(edges, np.int64)

        pilots = training.reshape(-1, length).conj().astype(np.complex128)
        # Pilots of order one keep E^2 within float32. The beams carry their scale instead.
        scale = np.abs(pilots).max()
        self._pilots = pilots / scale
        parts = [self._pilots.real, self._pilots.imag] if pilots.imag.any() else [self._pilots.real]
        self._split_pilots = _in_lanes(np.hstack(parts), CELL_LANES, np.float32)
        energies = np.sum(self._split_pilots**2, axis=1)
        # Padding, and a tap that sees no chip, give alpha = 0 / 1.
        self._energies = np.where(energies > 0, energies, np.float32(1))

        beams = _main_and_blocking(looks, seen)[:, 0 if adaptive else -1 :] / scale
        split = np.stack([beams.real, beams.imag], axis=-1)
        runs = [_padded(each, ANGLE_LANES) for each in np.split(split, self._edges[1:-1])]
        self._beams = _in_lanes(np.concatenate(runs), ANGLE_LANES, np.float64)
        self._group_edges = np.cumsum([0, *map(len, runs)], dtype=np.int64) // ANGLE_LANES

    def prepare(self, samples: np.ndarray) -> tuple[np.ndarray, Callable[[], None]]:
        """An empty profile (user, angle, tap) for (subsector, burst, chain, time), and what fills it.

        Several threads may call that at once. The profile is whole when all have returned.
        """
        samples = np.require(samples, np.complex64, ["C", "A", "W"])
        expected = (len(self._edges) - 1, self._beams.shape[2], self._pilots.shape[1])
        if (samples.shape[0], *samples.shape[2:]) != expected:
            raise ValueError(f"the scan needs (sub-sectors, chains, samples) {expected}, not {samples.shape}")
        power, taken = np.empty(self._shape, np.float32), np.zeros(1, np.int64)
        tables = self._edges, self._group_edges, self._beams, self._pilots, self._split_pilots, self._energies
        return power, partial(scan_subsectors, samples, taken, *tables, power)


def _main_and_blocking(looks: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(angle, D_search, chain): beams that null the look angle, then the one that passes it with gain 1."""
    steering = looks.conj().swapaxes(1, 2) @ seen[:, :, None]
    basis = np.linalg.qr(steering, mode="complete")[0]
    main = steering / np.maximum(np.sum(np.abs(steering) ** 2, axis=1, keepdims=True), 1e-12)
    return (looks @ np.concatenate([basis[:, :, 1:], main], axis=2)).swapaxes(1, 2)


def _padded(values: np.ndarray, lanes: int) -> np.ndarray:
    return np.pad(values, [(0, -len(values) % lanes)] + [(0, 0)] * (values.ndim - 1))


def _in_lanes(values: np.ndarray, lanes: int, dtype: type) -> np.ndarray:
    """(n, ...) to (blocks, ..., lanes), padded with zeros and starting on a cache line."""
    padded: np.ndarray = _padded(values, lanes).astype(dtype)
    blocks = np.moveaxis(padded.reshape(-1, lanes, *values.shape[1:]), 1, -1)
    space = np.empty(blocks.nbytes + 64, np.uint8)
    aligned: np.ndarray = space[-space.ctypes.data % 64 :][: blocks.nbytes].view(dtype).reshape(blocks.shape)
    aligned[...] = blocks
    return aligned
