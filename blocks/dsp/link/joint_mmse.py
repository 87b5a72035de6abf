"""The Wiener filter for all users at once, over all chains."""

import numpy as np

from scattermap.blocks.dsp.link.filters import Filter

# The largest linear system that is solved. Weaker modes count as interference.
MAX_UNKNOWNS = 2048
# A mode this far below the noise, after the training's gain, is not worth an unknown.
NEGLIGIBLE_SNR = 1e-3


def joint_mmse(training: np.ndarray, covariances: np.ndarray, noise: np.ndarray) -> Filter:
    """E[h | y] for y = sum of h[path] training[path] + noise, with independent h[path] ~ CN(0, covariance).

    training: (path, time). covariances: (path, chain, chain). noise: (chain, chain), white in time.
    Unlike `filters.mmse` it never forms the filter's matrix, which hundreds of paths make too dear.
    """
    paths, length = training.shape
    chains = len(noise)
    # Noiseless input, or beams that are alike, would make the system singular.
    signal = np.trace(covariances, axis1=1, axis2=2).real @ np.mean(np.abs(training) ** 2, axis=1)
    noise = noise + (1e-11 * (signal + np.trace(noise).real) or 1.0) * np.eye(chains)
    over_samples = length * chains <= min(4 * paths, MAX_UNKNOWNS)
    return (_over_samples if over_samples else _over_modes)(training, covariances, noise)


def _over_samples(training: np.ndarray, covariances: np.ndarray, noise: np.ndarray) -> Filter:
    """Solves with the covariance of a whole burst."""
    paths, length = training.shape
    chains = len(noise)
    lagged = (training[:, :, None] * training.conj()[:, None, :]).reshape(paths, -1)
    received = (covariances.reshape(paths, -1).T @ lagged).reshape(chains, chains, length, length)
    received = received.swapaxes(1, 2).reshape(chains * length, -1) + np.kron(noise, np.eye(length))

    def apply(bursts: np.ndarray) -> np.ndarray:
        solved = np.linalg.solve(received, bursts.reshape(-1, chains * length).T)
        matched = training.conj() @ solved.reshape(chains, length, len(bursts))
        return (covariances @ matched.swapaxes(0, 1)).transpose(2, 0, 1)

    return apply


def _over_modes(training: np.ndarray, covariances: np.ndarray, noise: np.ndarray) -> Filter:
    """Solves for the amplitudes of each path's eigenvectors."""
    paths, length = training.shape
    powers, axes = np.linalg.eigh(covariances)
    energy = powers * np.sum(np.abs(training) ** 2, axis=1)[:, None]
    cut = np.sort(energy, axis=None)[:-MAX_UNKNOWNS].max(initial=0)
    kept = energy > max(cut, NEGLIGIBLE_SNR * np.linalg.eigvalsh(noise)[0])
    left_out = axes * np.where(kept, 0, np.maximum(energy, 0) / length)[:, None, :]
    noise = noise + np.tensordot(left_out, axes.conj(), ((0, 2), (0, 2)))
    path, order = np.nonzero(kept)
    scaled = axes * np.sqrt(np.maximum(powers, 0))[:, None, :]
    modes = scaled[path, :, order]
    weighted = np.linalg.solve(noise, modes.T).T.conj()
    system = (weighted @ modes.T) * (training.conj() @ training.T)[path[:, None], path] + np.eye(len(path))

    def apply(bursts: np.ndarray) -> np.ndarray:
        matched = np.einsum("md,bdm->mb", weighted, (bursts @ training.conj().T)[:, :, path])
        amplitudes = np.zeros((paths, len(noise), len(bursts)), complex)
        amplitudes[path, order] = np.linalg.solve(system, matched)
        return (scaled @ amplitudes).transpose(2, 0, 1)

    return apply
