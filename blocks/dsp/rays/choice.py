"""Which rays each view models. The others are leakage, sum of power u u^H, taken as white in time.

A view ranks the rays by their SNR after the waveform's gain, power T u^H F^-1 u, where F is the noise and the
leakage of all rays that are far from it.
"""

import numpy as np

from scattermap.blocks.dsp.numerics.compiled import factor, kernel
from scattermap.blocks.dsp.rays.sample_kernels import LANES, side_by_side, transform
from scattermap.blocks.dsp.rays.views import LINE_VIEW_SIZE

# A view's table costs the cube of its rays, and as many as it has samples would fit any distortion. It has
# room for this many for each of a burst's d x T samples, which is 80 by default. Twice as many gained 0.1 dB
# of nMSE on UMi, and half as many lost 0.6 dB.
RAYS_PER_SAMPLE = 2.5 / 8
# A short burst still gets room for a round's 34 new rays and some known ones. The longest table fills a 1 MB
# cache.
FEWEST_RAYS, MOST_RAYS = 48, 256
# Below this SNR a ray's amplitude cannot be estimated, so modelling a far ray would cancel nothing.
LEAST_FAR_SNR = 1.0
# The near views decide a ray's power, so there it ranks 6 dB higher.
NEAR_BONUS = 4.0


@kernel
def leakage(responses: np.ndarray, power: np.ndarray) -> np.ndarray:
    """(view, d, d) the covariance of rays with `responses` (view, ray, d) and `power` (view, ray)."""
    views, rays, size = responses.shape
    total, parts = np.empty((views, size, size), np.complex128), np.empty((size, 2, rays))
    for view in range(views):
        count = 0
        for ray in range(rays):
            if power[view, ray] > 0:
                amplitude = np.sqrt(power[view, ray])
                for i in range(size):
                    value = responses[view, ray, i]
                    parts[i, 0, count], parts[i, 1, count] = amplitude * value.real, amplitude * value.imag
                count += 1
        for i in range(size):
            for j in range(i + 1):
                re = im = 0.0
                for n in range(count):
                    re += parts[i, 0, n] * parts[j, 0, n] + parts[i, 1, n] * parts[j, 1, n]
                    im += parts[i, 1, n] * parts[j, 0, n] - parts[i, 0, n] * parts[j, 1, n]
                total[view, i, j], total[view, j, i] = complex(re, im), complex(re, -im)
    return total


def room(size: int, length: int) -> int:
    """The rays that a view of `size` dimensions models at most."""
    rays = RAYS_PER_SAMPLE * max(size, LINE_VIEW_SIZE) * length
    return min(max(int(rays), FEWEST_RAYS), MOST_RAYS)


def choose(
    responses: np.ndarray, power: np.ndarray, near: np.ndarray, noise: float, length: int
) -> np.ndarray:
    """(view, ray) the strongest rays that each view has room for, and the new ones that are `near` it.

    power: (ray,) in each of a burst's `length` samples; zero for a new ray.
    """
    size = responses.shape[2]
    whiten = factor(leakage(responses, power * ~near) / noise + np.eye(size))[1].astype(np.complex64)
    rank = _ranks(responses, whiten, power * (length / noise), near)
    cut = np.sort(rank, axis=1)[:, : -room(size, length)].max(axis=1, initial=0)
    included = (rank > cut[:, None]) | (near & (power == 0))
    return included & np.any(included & near, axis=0)


@kernel
def _ranks(responses: np.ndarray, whiten: np.ndarray, power: np.ndarray, near: np.ndarray) -> np.ndarray:
    """(view, ray), where a ray's SNR is its `power` times the squared norm of its whitened response."""
    views, rays, size = responses.shape
    padded = rays + -rays % LANES
    parts, seen = np.zeros((1, size, 2, padded), np.float32), np.empty((1, size, 2, padded), np.float32)
    gains, rank = np.empty(padded, np.float32), np.empty((views, rays))
    for view in range(views):
        side_by_side(responses[view], np.arange(rays), parts[0])
        transform(whiten[view], parts, seen)
        gains[:] = 0
        for row in seen.reshape(2 * size, padded):
            for ray in range(padded):
                gains[ray] += row[ray] ** 2
        for ray in range(rays):
            snr = gains[ray] * power[ray]
            rank[view, ray] = NEAR_BONUS * snr if near[view, ray] else snr * (snr > LEAST_FAR_SNR)
    return rank
