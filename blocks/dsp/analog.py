"""What analog hardware can apply."""

import numpy as np


def realize(weights: np.ndarray, phase_bits: int, subarrays: bool) -> np.ndarray:
    """Unit-norm weights (antenna, chain) within the hardware's limits. Realizing twice changes nothing."""
    antennas, chains = weights.shape
    if phase_bits:
        step = 2 * np.pi / 2**phase_bits
        weights = np.exp(1j * step * np.round(np.angle(weights) / step))
    if subarrays:
        weights = weights * (np.arange(antennas)[:, None] * chains // antennas == np.arange(chains))
    return weights / np.maximum(np.linalg.norm(weights, axis=0), 1e-300)
