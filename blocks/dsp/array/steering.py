"""The line array's response."""

import numpy as np


def steering(angles_deg: np.ndarray | float, antennas: int, spacing: np.ndarray | float = 0.5) -> np.ndarray:
    """The paper's u: exp(+j 2 pi spacing n sin(angle)) / sqrt(N), of shape (..., antennas)."""
    turn = np.asarray(2j * np.pi * spacing * np.sin(np.deg2rad(angles_deg)))[..., None]
    # n = coarse + fine needs 2 sqrt(N) exponentials in place of N.
    stride = int(np.ceil(np.sqrt(antennas)))
    coarse = np.exp(turn * np.arange(0, antennas, stride)) / np.sqrt(antennas)
    fine = np.exp(turn * np.arange(stride))
    product = coarse[..., :, None] * fine[..., None, :]
    return np.ascontiguousarray(product.reshape(*turn.shape[:-1], coarse.shape[-1] * stride)[..., :antennas])
