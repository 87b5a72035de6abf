"""Single-carrier frequency-domain MMSE equalization of several users."""

import numpy as np

from scattermap.blocks.dsp.rate import loaded

_CHUNK_VALUES = 2**17
_LEAST_GAIN = 1e-6


def equalize(payload: np.ndarray, channel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unbiased symbols (burst, user, symbol) and their SINR (burst, user), in white noise of unit power.

    `payload` is (burst, chain, symbol) without its cyclic prefix, and `channel` (burst, user, tap, chain).
    At each frequency X = (H^H H + I)^-1 H^H Y. A user's gain g is the mean over frequencies of its diagonal
    entry of (H^H H + I)^-1 H^H H. Its symbols are divided by g, and their SINR is g / (1 - g).
    """
    bursts, users, _, chains = channel.shape
    length = payload.shape[2]
    symbols = np.zeros((bursts, users, length), np.complex64)
    sinr = np.zeros((bursts, users), np.float32)
    served = np.flatnonzero(channel.any(axis=(0, 2, 3)))
    if not len(served) or not chains:
        return symbols, sinr
    step = max(1, _CHUNK_VALUES // (length * len(served) * chains))
    for start in range(0, bursts, step):
        run = slice(start, start + step)
        response = np.fft.fft(
            channel[run, served].astype(np.complex128).transpose(0, 2, 3, 1), length, axis=1
        )
        estimate, gain = _mmse(np.ascontiguousarray(response), np.fft.fft(payload[run]).swapaxes(1, 2))
        gain = gain.mean(axis=1)
        heard = gain > _LEAST_GAIN
        scale = heard / np.maximum(gain, _LEAST_GAIN)
        symbols[run, served] = np.fft.ifft(estimate.swapaxes(1, 2)) * scale[..., None]
        sinr[run, served] = heard * gain / np.maximum(1 - gain, 1e-15)
    return symbols, sinr


def _mmse(response: np.ndarray, received: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and gains (..., user) for H (..., chain, user) and Y (..., chain), by the smaller system."""
    chains, users = response.shape[-2:]
    adjoint = response.conj().swapaxes(-1, -2)
    if users <= chains:
        # The inverse is itself wanted: it is the error covariance.
        error = np.linalg.inv(loaded(adjoint @ response))
        return (error @ (adjoint @ received[..., None]))[..., 0], 1 - np.einsum("...kk->...k", error).real
    filters = np.linalg.solve(loaded(response @ adjoint), response).conj()
    return (received[..., None, :] @ filters)[..., 0, :], np.einsum(
        "...dk,...dk->...k", filters, response
    ).real


def interference(residual: np.ndarray) -> np.ndarray:
    """(chain, chain) the covariance of `residual` (burst, chain, time), in which the noise is white and 1.

    Eigenvalues that noise alone could give (up to Marchenko and Pastur's edge) are set to 1.
    """
    bursts, chains, length = residual.shape
    count = bursts * length
    columns = residual.swapaxes(0, 1).reshape(chains, count).astype(np.complex128)
    powers, axes = np.linalg.eigh(columns @ columns.conj().T / count)
    return (axes * np.where(powers > (1 + np.sqrt(chains / count)) ** 2, powers, 1)) @ axes.conj().T


def estimation_error(covariances: np.ndarray, length: int) -> np.ndarray:
    """(chain, chain) the summed error (R^-1 + T I)^-1 of each path's MMSE estimate from T clean pilots."""
    powers, axes = np.linalg.eigh(covariances)
    powers = np.maximum(powers, 0)
    errors = (axes * (powers / (1 + length * powers))[:, None]) @ axes.conj().swapaxes(1, 2)
    return errors.sum(axis=0)
