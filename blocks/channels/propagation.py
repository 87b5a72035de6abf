"""From paths to taps, and from taps to received samples."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from scattermap.blocks.core.system import System
from scattermap.blocks.dsp.array.geometry import wrapped

MAX_RAYS = 2048


def receive(channel: np.ndarray, index: np.ndarray, sent: np.ndarray, taps: int) -> np.ndarray:
    """y[n] = sum over k, l of h[k, l] x[k, n - l], without noise: (burst, antenna, chips - taps + 1).

    `channel` is (entry, burst, antenna), and `index` gives each entry's (user, tap). `sent` is
    (user, chip), or (burst, user, chip), and its first taps - 1 chips are precursors.
    """
    _, bursts, antennas = channel.shape
    length = sent.shape[-1] - taps + 1
    sent, users, starts = sent.astype(np.complex64, copy=False), index[:, 0], taps - 1 - index[:, 1]
    if sent.ndim == 2:
        return superpose(channel, sent[users[:, None], starts[:, None] + np.arange(length)])
    windows = sliding_window_view(sent, length, axis=-1)
    samples = np.empty((bursts, antennas, length), np.complex64)
    for burst in range(bursts):
        np.matmul(channel[:, burst].T, windows[burst, users, starts], out=samples[burst])
    return samples


def superpose(gains: np.ndarray, waveforms: np.ndarray) -> np.ndarray:
    """(burst, antenna, time) the sum of `gains` (part, burst, antenna) times `waveforms` (part, time)."""
    parts, bursts, antennas = gains.shape
    gains = np.ascontiguousarray(gains, np.complex64)
    if waveforms.imag.any():
        return (gains.reshape(parts, bursts * antennas).T @ waveforms).reshape(bursts, antennas, -1)
    # Real pilots need half the products, and OpenBLAS repacks no matrix as small as one burst's.
    by_time = waveforms.real.T.astype(np.float32, order="C") @ gains.view(np.float32).swapaxes(0, 1)
    return by_time.view(np.complex64).swapaxes(1, 2)


def pulse(delays: np.ndarray, taps: int) -> np.ndarray:
    """(..., tap) sinc(l - delay) for delays in chips. A whole delay reaches one tap only."""
    offsets = np.arange(taps) - delays[..., None]
    return np.where(offsets == np.rint(offsets), offsets == 0, np.sinc(offsets))


def ray_count(spread_deg: float, antennas: int, spacing: float) -> int:
    """How many of `spread_rays` give a line the covariance of a uniform angular spread to 1e-4.

    Gauss's rule needs half as many nodes as the radians that the far end's phase turns, and a margin that
    grows with their cube root, as for the Bessel series of a plane wave.
    """
    phase = np.pi * spacing * (antennas - 1) * np.deg2rad(spread_deg)
    bend = np.deg2rad(spread_deg)
    return int(np.ceil(phase / 2 + 2 * phase ** (1 / 3) + 2 * bend + 1))


def spread_rays(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets in (-1/2, 1/2) and power shares of rays across a uniform spread: Gauss-Legendre's."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return nodes / 2, weights / 2


def support(
    system: System,
    azimuth_deg: np.ndarray,
    spread_deg: np.ndarray,
    elevation_deg: np.ndarray | None = None,
    elevation_spread_deg: np.ndarray | None = None,
) -> np.ndarray:
    """(path, angle) the looks within each path's spread. Its nearest column and row are always within."""
    looks, grid = system.looks, system.look_grid
    elevation_deg = np.zeros(len(azimuth_deg)) if elevation_deg is None else elevation_deg
    nearest = looks.nearest(azimuth_deg, elevation_deg)

    def within(apart_deg: np.ndarray, width_deg: np.ndarray, axis: int) -> np.ndarray:
        inside = np.abs(apart_deg) <= width_deg[:, None] / 2 + 1e-9
        inside[nearest >= 0, looks.cells[nearest[nearest >= 0], axis]] = True
        return inside[:, looks.cells[:, axis]]

    inside = within(wrapped(grid.azimuths_deg - azimuth_deg[:, None]), spread_deg, 0)
    if grid.rows > 1:
        height_deg = 0 * spread_deg if elevation_spread_deg is None else elevation_spread_deg
        inside &= within(grid.elevations_deg - elevation_deg[:, None], height_deg, 1)
    return inside
