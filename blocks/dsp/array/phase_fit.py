"""The kernel that fits one chain's phase shifters."""

import numpy as np
from numba import njit


@njit
def _nearest(value: complex, step: float) -> complex:
    """The phasor on multiples of `step` that is nearest to `value`."""
    # Neither np.exp nor an array expression, for the reason that `numerics.compiled` gives.
    phase = step * np.rint(np.angle(value) / step)
    return complex(np.cos(phase), np.sin(phase))


@njit(cache=True, nogil=True)
def fit_phases(
    covariance: np.ndarray, target: np.ndarray, start: np.ndarray, levels: int, passes: int
) -> np.ndarray:
    """Unit-modulus f (antenna,) on `levels` phases that locally maximizes |f^H target|^2 / f^H R f.

    Coordinate descent on c^2 f^H R f - 2 c Re(f^H target), from `start`'s phases, with the best complex
    scale c before each pass. R is `covariance` (antenna, antenna).
    """
    step = 2 * np.pi / levels
    weights = np.array([_nearest(each, step) for each in start])
    size = len(weights)
    seen = np.zeros(size, np.complex128)
    for n in range(size):
        for m in range(size):
            seen[n] += covariance[n, m] * weights[m]
    for _ in range(passes):
        along, power = 0j, 0.0
        for n in range(size):
            along += weights[n].conjugate() * target[n]
            power += (weights[n].conjugate() * seen[n]).real
        scale = along / power
        if scale == 0:
            break
        for n in range(size):
            pull = target[n] / scale - seen[n] + covariance[n, n] * weights[n]
            best = _nearest(pull, step)
            change = best - weights[n]
            if abs(change) > 1e-9:
                weights[n] = best
                for m in range(size):
                    seen[m] += covariance[n, m].conjugate() * change
    return weights
