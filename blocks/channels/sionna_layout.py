"""Sionna's `a` and `tau` in each form in which they are saved, brought to one."""

from itertools import product
from math import factorial

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from scattermap.blocks.channels.model import ChannelSettings
from scattermap.blocks.core.errors import InputError

SAME_PATH_CHIPS = 0.1
"""A path reaches adjacent antennas within this, while the band is under a fifth of the carrier."""
TOLERANCE = 1e-5
"""Of the interpolated pulses: -100 dB."""


def uplink(settings: ChannelSettings, arrays: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Gains (user, time, path, antenna) and delays (user, path, antenna or 1), from users' first antennas."""
    name, tau = settings.channel, arrays["tau"]
    if "a" not in arrays and arrays["a_real"].shape != arrays["a_imag"].shape:
        raise InputError(f"{name}: 'a_real' and 'a_imag' differ in shape")
    a = arrays["a"] if "a" in arrays else arrays["a_real"] + 1j * arrays["a_imag"]
    # paths.cir() gives the pair (real, imaginary).
    is_pair = np.isrealobj(a) and a.shape[:1] == (2,)
    fitted = (is_pair and _whole_shapes(a[0] + 1j * a[1], tau)) or _whole_shapes(a, tau)
    if not fitted or np.iscomplexobj(tau):
        raise InputError(
            f"{name}: 'a' must be [batch, rx, rx_ant, tx, tx_ant, path, time] and 'tau' real, "
            f"[batch, rx, tx, path], not {a.shape} and {tau.shape}"
        )
    a, tau = fitted
    if settings.batch >= len(a):
        raise InputError(f"batch: is {settings.batch}, but {name} has {len(a)} batch entries, from 0")
    a, tau = a[settings.batch], tau[settings.batch].astype(float)
    if a.shape[3] > a.shape[1]:  # The array sends: by reciprocity, a downlink serves as well.
        a, tau = a.transpose(2, 3, 0, 1, 4, 5), tau.transpose(2, 3, 0, 1, 4)
    return a[0, :, :, 0].transpose(1, 3, 2, 0), tau[0, :, :, 0].transpose(1, 2, 0)


def _whole_shapes(a: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """`a` with seven axes and `tau` with the first six, by the reading that adds the fewest last axes.

    The ray tracer has no batch axis, `tau` may have no antenna axes, and MATLAB drops last axes of length 1.
    """
    readings = []
    for batched, paired in product((1, 0), (0, 1)):
        missing = 6 + batched - a.ndim, 3 + batched + 2 * paired - tau.ndim
        if min(missing) < 0:
            continue
        gains, delays = (
            each.reshape((1,) * (1 - batched) + each.shape + (1,) * count)
            for each, count in zip((a, tau), missing, strict=True)
        )
        # Almost any pair of shapes fits with enough axes added, so then there must be one base station.
        if missing[0] > 1 and min(gains.shape[1], gains.shape[3]) > 1:
            continue
        if delays.shape == (gains.shape[:6] if paired else tuple(gains.shape[axis] for axis in (0, 1, 3, 5))):
            readings.append((sum(missing), gains, delays if paired else delays[:, :, None, :, None]))
    return min(readings, key=lambda each: each[0])[1:] if readings else None


def on_common_delays(gains: np.ndarray, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One user's gains (time, slot, antenna) at each antenna's own delays (slot, antenna), in chips.

    Returns gains (time, node, antenna), delays (node,) that all antennas share, and each node's path.
    A ray tracer numbers the paths anew for each antenna, so they are told by their delays. A pulse is then
    interpolated between Chebyshev nodes: over w chips, n of them leave the error 2 (pi w / 4)^n / n!.
    """
    slot, antenna = np.nonzero(gains.any(axis=0))
    order = np.argsort(delays[slot, antenna])
    slot, antenna = slot[order], antenna[order]
    times = delays[slot, antenna]
    parts = [(np.zeros((len(gains), 0, gains.shape[2]), gains.dtype), np.zeros(0), np.zeros(0, int))]
    start, path = 0, 0
    gaps = np.append(np.flatnonzero(np.diff(times) > SAME_PATH_CHIPS) + 1, len(times))
    while start < len(times):
        stop = min(gaps[path], np.searchsorted(times, times[start] + 1, side="right"))
        middle, width = (times[stop - 1] + times[start]) / 2, times[stop - 1] - times[start]
        count = next(n for n in range(1, 10) if 2 * (np.pi * width / 4) ** n / factorial(n) < TOLERANCE)
        nodes, places = chebpts1(count), (times[start:stop] - middle) / (width / 2 or 1)
        weights = chebvander(places, count - 1) @ np.linalg.inv(chebvander(nodes, count - 1))
        shared = np.zeros((gains.shape[2], count, len(gains)), gains.dtype)
        own = gains[:, slot[start:stop], antenna[start:stop]].T
        np.add.at(shared, antenna[start:stop], weights[:, :, None] * own[:, None])
        parts.append((shared.T, middle + nodes * width / 2, np.full(count, path)))
        start, path = stop, path + (stop == gaps[path])
    shares, shared_delays, paths = zip(*parts, strict=True)
    return np.concatenate(shares, axis=1), np.concatenate(shared_delays), np.concatenate(paths)
