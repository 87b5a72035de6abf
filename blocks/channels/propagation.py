"""From paths to taps, and from taps to received samples."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

MAX_RAYS = 2048


def receive(channel: np.ndarray, index: np.ndarray, sent: np.ndarray, taps: int) -> np.ndarray:
    """y[n] = sum over k, l of h[k, l] x[k, n - l], without noise: (burst, antenna, chips - taps + 1).

    `channel` is (entry, burst, antenna), and `index` gives each entry's (user, tap). `sent` is
    (user, chip), or (burst, user, chip), and its first taps - 1 chips are precursors.
    """
    entries, bursts, antennas = channel.shape
    length = sent.shape[-1] - taps + 1
    windows = sliding_window_view(sent.astype(np.complex64, copy=False), length, axis=-1)
    users, starts = index[:, 0], taps - 1 - index[:, 1]
    if sent.ndim == 2 and not sent.imag.any():
        # Real pilots need half the products. The result is a view, with time as its outer axis.
        parts = (
            np.ascontiguousarray(channel, np.complex64).reshape(entries, bursts * antennas).view(np.float32)
        )
        by_time = (windows[users, starts].real.copy().T @ parts).view(np.complex64)
        return by_time.T.reshape(bursts, antennas, length)
    if sent.ndim == 2:
        samples = channel.reshape(entries, bursts * antennas).T @ windows[users, starts]
        return samples.reshape(bursts, antennas, length)
    samples = np.empty((bursts, antennas, length), np.complex64)
    for burst in range(bursts):
        np.matmul(channel[:, burst].T, windows[burst, users, starts], out=samples[burst])
    return samples


def pulse(delays: np.ndarray, taps: int) -> np.ndarray:
    """(..., tap) sinc(l - delay) for delays in chips. A whole delay reaches one tap only."""
    offsets = np.arange(taps) - delays[..., None]
    return np.where(offsets == np.rint(offsets), offsets == 0, np.sinc(offsets))


def ray_count(spread_deg: float, antennas: int, spacing: float) -> int:
    """How many of `spread_rays` give the covariance of a uniform angular spread to 1e-4."""
    phase = np.pi * spacing * (antennas - 1) * np.deg2rad(spread_deg)
    bend = np.deg2rad(spread_deg)
    return int(np.ceil(phase / 2 + 2 * phase ** (1 / 3) + 2 * bend + 1))


def spread_rays(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets in (-1/2, 1/2) and power shares of rays across a uniform spread: Gauss-Legendre's."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return nodes / 2, weights / 2


def nearest_look(looks_deg: np.ndarray, angle_deg: np.ndarray) -> np.ndarray:
    """The index of the look angle nearest to each angle; -1 where it is more than a step away."""
    distance = np.abs(looks_deg - angle_deg[:, None])
    return np.where(distance.min(axis=1) <= looks_deg[1] - looks_deg[0], distance.argmin(axis=1), -1)


def support(looks_deg: np.ndarray, angle_deg: np.ndarray, spread_deg: np.ndarray) -> np.ndarray:
    """(path, angle) the look angles within each path's spread, and the nearest one in any case."""
    inside = np.abs(looks_deg - angle_deg[:, None]) <= spread_deg[:, None] / 2 + 1e-9
    return inside | (np.arange(len(looks_deg)) == nearest_look(looks_deg, angle_deg)[:, None])
