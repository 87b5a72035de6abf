"""The sweeps as independent parts, each with white noise.

A view is an orthonormal basis through which some bursts were received: a sub-sector's beams, or the span of
all sub-sectors' beams if they shared their bursts. A part is one slot of the sounding in one view.
"""

from typing import NamedTuple, Self

import numpy as np

from scattermap.blocks.dsp.array.search import SearchBeams
from scattermap.blocks.dsp.sounding.base import Slot

# Undoing a smaller gain would lift the rounding of float32 samples (-140 dB) above -80 dB.
_LEAST_GAIN = 1e-3


class Part(NamedTuple):
    view: int
    slot: int
    samples: np.ndarray
    """(time, dimension, burst)."""


class Views(NamedTuple):
    basis: np.ndarray
    """(view, antenna, dimension)."""
    mixing: np.ndarray
    """(view, dimension, chain) turns the chains of a view's sub-sectors into its dimensions."""

    @classmethod
    def of(cls, search: SearchBeams, shared: bool) -> Self:
        if not shared:
            return cls(search.basis, search.whitening)
        basis, gains, mixing = np.linalg.svd(np.hstack(list(search.weights)), full_matrices=False)
        kept = gains > _LEAST_GAIN
        return cls(basis[None, :, kept], (mixing[kept] / gains[kept, None])[None])

    def see(self, responses: np.ndarray) -> np.ndarray:
        """(view, ..., dimension) from (..., antenna)."""
        views, antennas, size = self.basis.shape
        flat = responses.reshape(-1, antennas).conj()
        return (flat @ self.basis).conj().reshape(views, *responses.shape[:-1], size)

    def parts(self, samples: np.ndarray, slots: list[Slot]) -> list[Part]:
        """`samples` are (subsector, burst, chain, time)."""
        _, bursts, _, length = samples.shape
        views, size, chains = self.mixing.shape
        mixed = self.mixing @ samples.swapaxes(1, 2).reshape(views, chains, bursts * length)
        mixed = mixed.reshape(views, size, bursts, length).transpose(0, 3, 1, 2)
        return [
            Part(view, slot, np.ascontiguousarray(mixed[view, times], complex))
            for view in range(views)
            for slot, (_, times) in enumerate(slots)
        ]
