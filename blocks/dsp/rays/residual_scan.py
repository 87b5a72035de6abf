"""The matched filter for every (direction, user, delay), on what the rays leave of the bursts.

For a response u, a unit-norm waveform x and a background C, the statistic is

    z = sum |u^H C^-1 R x*|^2 / (its mean on the background alone),

summed over the residual bursts R of the views that are scanned for that direction, and over the
polarisations. On the background, z is close to the mean of `looks` unit exponentials (Kay, Detection Theory,
chapter 13).
"""

from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.numerics.compiled import aligned
from scattermap.blocks.dsp.rays.sample_kernels import BLOCK, planar
from scattermap.blocks.dsp.rays.scan_kernels import filter_forms, scan_view
from scattermap.blocks.dsp.rays.views import Views
from scattermap.blocks.dsp.rays.waveforms import Waveforms

# A waveform is scanned without its ends that are 25 dB below its peak. A sinc then loses 0.1 dB and is 18
# samples long however many subcarriers there are, so the scan's cost is linear in them.
FAINTEST_END = 0.003
# In a very short burst a ray takes most of the background in its own direction, which does not make it
# weaker. Its SNR is counted as if the rays left at least this share.
SHORT_KEPT = 0.5
TINY = 1e-20


class Whitening(NamedTuple):
    """Each (view, d, d) complex64. They whiten the background, in a view's axes or the residual's."""

    of_views: np.ndarray
    of_residual: np.ndarray


class Scanned(NamedTuple):
    ratio: np.ndarray
    """(direction, column) the statistic z. The next scan overwrites it."""
    columns: np.ndarray
    """(user, half tap) the column of every other step of the delay grid. The whole taps come first."""
    sensitivity: np.ndarray
    """(direction,) what a ray of unit power and unit waveform energy would add to the ratio."""
    looks: np.ndarray
    """(direction,) the independent values that the ratio is the mean of."""
    background_to_noise: np.ndarray
    """(direction,)."""
    kept: np.ndarray
    """(direction,) the share of the background that the rays left in the residual, on average."""


class ResidualScan:
    def __init__(self, views: Views, waveforms: Waveforms) -> None:
        count, directions, self._polarizations, size = views.response.shape
        sizes = views.scanned.sum(axis=1)
        looks = np.argsort(~views.scanned, axis=1, kind="stable")[:, : sizes.max()]
        used = np.take_along_axis(views.scanned, looks, axis=1)
        responses = views.response[np.arange(count)[:, None], looks] * used[:, :, None, None]
        self._responses = planar(responses.transpose(0, 2, 3, 1))
        # The padding has no response, so it may go to any direction.
        self._directions = np.pad(looks, ((0, 0), (0, -looks.shape[1] % BLOCK)))
        self._sizes = sizes + -sizes % 4
        self._forms = np.empty((count, size * size, self._directions.shape[1]), np.float32)
        self._coverage = np.sum(views.coverage * views.scanned, axis=0).clip(TINY) * self._polarizations
        self._columns, self._blocks, self._spans = _blocks(waveforms)
        self._ratio = aligned(directions * len(self._blocks) * BLOCK, np.float32).reshape(directions, -1)

    def __call__(
        self,
        residual: np.ndarray,
        whitening: Whitening,
        kept: np.ndarray,
        noise: float,
        searched: np.ndarray,
        resting: np.ndarray,
    ) -> Scanned:
        """Scan the planar `residual`, whose expected covariance is `kept` after the `whitening`.

        The delays between the taps are sure to be scanned only for the users that are `searched` (user,),
        and the taps only for those that are not `resting`.
        """
        bursts, polarizations = residual.shape[1], self._polarizations
        expected, whole = filter_forms(self._responses, whitening.of_views, kept, self._forms)
        expected = expected.clip(0).astype(float)
        mean, squares = self._by_direction(expected), self._by_direction(expected**2) / polarizations
        scale = (1 / (bursts * mean)).astype(np.float32)
        self._ratio.fill(0)
        wanted = np.zeros(len(self._blocks), bool)
        wanted[self._columns[~resting, 1::2] // BLOCK] = wanted[self._columns[searched] // BLOCK] = True
        waveforms = self._blocks, self._spans, np.flatnonzero(wanted)
        for view, matrix in enumerate(whitening.of_residual if wanted.any() else ()):
            looks = self._forms[view], self._directions[view, : self._sizes[view]]
            scan_view(residual[view], matrix, *waveforms, *looks, scale, self._ratio)
        whole = self._by_direction(whole)
        return Scanned(
            self._ratio,
            self._columns,
            sensitivity=squares / mean / polarizations * np.maximum(SHORT_KEPT * whole / mean, 1),
            looks=bursts * np.maximum(mean**2 / squares, 1),
            background_to_noise=self._coverage / (noise * whole),
            kept=mean / whole,
        )

    def _by_direction(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._directions.ravel(), values.ravel(), len(self._ratio)).clip(TINY)


def _blocks(waveforms: Waveforms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Scanned.columns`, and the waveforms with their spans as `scan_view` takes them."""
    halves = waveforms.table[:, ::2]
    users, count, parts, length = halves.shape
    columns = np.empty((users, count), np.int64)
    on_taps = users * (count // 2)
    columns[:, 1::2] = np.arange(on_taps).reshape(users, -1)
    columns[:, ::2] = on_taps + np.arange(on_taps + users).reshape(users, -1)
    flat = np.zeros((columns.size + -columns.size % BLOCK, parts, length), np.float32)
    flat[columns] = halves
    blocks = flat.reshape(-1, BLOCK, parts, length)

    power = np.einsum("bcpt,bcpt->bct", blocks, blocks)
    held = np.any(power > FAINTEST_END * power.max(axis=2, keepdims=True), axis=1)
    starts, stops = held.argmax(axis=1), length - held[:, ::-1].argmax(axis=1)
    blocks *= ((starts[:, None] <= np.arange(length)) & (np.arange(length) < stops[:, None]))[:, None, None]
    blocks /= np.sqrt(np.einsum("bcpt,bcpt->bc", blocks, blocks).clip(TINY))[:, :, None, None]
    return columns, np.ascontiguousarray(blocks.transpose(0, 2, 3, 1)), np.column_stack([starts, stops])
