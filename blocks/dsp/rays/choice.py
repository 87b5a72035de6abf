"""Which rays each view models. The others reach it as leakage, which counts as white in time."""

import numpy as np

# A view has room for this many rays for each sample of a burst.
RAYS_PER_SAMPLE = 2.5
FEWEST_RAYS, MOST_RAYS = 48, 256
# A far ray is modelled only if it stands out from all the leakage by this much.
LEAK_SNR = 1.0
NEAR_BONUS = 4.0


def leakage(responses: np.ndarray, power: np.ndarray) -> np.ndarray:
    """(view, d, d) the covariance of rays with `responses` (view, ray, d) and `power` (view, ray)."""
    scaled = responses * np.sqrt(power)[:, :, None]
    return scaled.swapaxes(1, 2) @ scaled.conj()


def choose(
    responses: np.ndarray, power: np.ndarray, near: np.ndarray, noise: float, length: int
) -> np.ndarray:
    """(view, ray) the strongest rays that each view has room for, and the new ones that are `near` it.

    power: (ray,) in each of a burst's `length` samples; zero for a new ray.
    """
    floor = leakage(responses, power * ~near) + noise * np.eye(responses.shape[2])
    parts = (responses @ np.linalg.inv(np.linalg.cholesky(floor)).swapaxes(1, 2)).view(np.float64)
    snr = np.einsum("vrd,vrd->vr", parts, parts) * power * length
    rank = np.where(near, NEAR_BONUS * snr, snr * (snr > LEAK_SNR))
    room = np.clip(int(RAYS_PER_SAMPLE * length), FEWEST_RAYS, MOST_RAYS)
    cut = np.sort(rank, axis=1)[:, :-room].max(axis=1, initial=0)
    included = (rank > cut[:, None]) | (near & (power == 0))
    return included & np.any(included & near, axis=0)
