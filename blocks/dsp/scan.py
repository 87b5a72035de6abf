"""The paper's AMF and MF estimates of the angle-delay power profile."""

from collections.abc import Callable
from itertools import pairwise
from operator import call

import numpy as np

from scattermap.blocks.dsp.scan_kernel import ANGLE_LANES, CELL_LANES, scan_subsector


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
        self._spans = [(int(start), int(stop)) for start, stop in pairwise(edges)]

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
        self._beams = [_in_lanes(split[start:stop], ANGLE_LANES, np.float64) for start, stop in self._spans]

    def __call__(self, samples: np.ndarray, run: Callable[[Callable[[], None]], None] = call) -> np.ndarray:
        """(subsector, burst, chain, time) to (user, angle, tap). `run` may call on several threads."""
        samples = np.require(samples, np.complex64, ["C", "A", "W"])
        power = np.empty(self._shape, np.float32)
        expected = (len(self._spans), self._beams[0].shape[2], self._pilots.shape[1])
        if (samples.shape[0], *samples.shape[2:]) != expected:
            raise ValueError(f"the scan needs (sub-sectors, chains, samples) {expected}, not {samples.shape}")

        left = iter(list(zip(samples, self._beams, self._spans, strict=True)))

        def work() -> None:
            for bursts, beams, span in left:
                scan_subsector(bursts, beams, self._pilots, self._split_pilots, self._energies, *span, power)

        run(work)
        return power


def _main_and_blocking(looks: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(angle, D_search, chain): beams that null the look angle, then the one that passes it with gain 1."""
    steering = looks.conj().swapaxes(1, 2) @ seen[:, :, None]
    basis = np.linalg.qr(steering, mode="complete")[0]
    main = steering / np.maximum(np.sum(np.abs(steering) ** 2, axis=1, keepdims=True), 1e-12)
    return (looks @ np.concatenate([basis[:, :, 1:], main], axis=2)).swapaxes(1, 2)


def _in_lanes(values: np.ndarray, lanes: int, dtype: type) -> np.ndarray:
    """(n, ...) to (blocks, ..., lanes), padded with zeros and starting on a cache line."""
    padded: np.ndarray = np.zeros((-(-len(values) // lanes) * lanes, *values.shape[1:]), dtype)
    padded[: len(values)] = values
    blocks = np.moveaxis(padded.reshape(-1, lanes, *values.shape[1:]), 1, -1)
    space = np.empty(blocks.nbytes + 64, np.uint8)
    aligned: np.ndarray = space[-space.ctypes.data % 64 :][: blocks.nbytes].view(dtype).reshape(blocks.shape)
    aligned[...] = blocks
    return aligned
