"""Single-carrier frequency-domain MMSE equalization of several users.

    X = (H^H H + I)^-1 H^H Y   at each frequency

Falconer, Ariyavisitakul, Benyamin-Seeyar and Eidson, IEEE Communications Magazine 40(4), 2002.
"""

import numpy as np

from scattermap.blocks.dsp.link.rate import loaded

# A user with an SINR under -60 dB is not heard, and dividing by its gain would only magnify rounding.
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
    solve = _by_users if len(served) <= chains else _by_chains
    for burst in range(bursts):
        response = np.fft.fft(channel[burst, served].swapaxes(1, 2).astype(complex, order="C"), length)
        estimate, gain = solve(response, np.fft.fft(payload[burst].astype(complex, order="C")))
        gain = gain.mean(axis=1)
        heard = gain > _LEAST_GAIN
        symbols[burst, served] = np.fft.ifft(estimate) * (heard / np.maximum(gain, _LEAST_GAIN))[:, None]
        sinr[burst, served] = heard * gain / np.maximum(1 - gain, 1e-15)
    return symbols, sinr


def _by_users(response: np.ndarray, received: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and gains (user, frequency) for H (user, chain, frequency) and Y (chain, frequency)."""
    from scattermap.blocks.dsp.link.equalizer_kernel import solve_users

    estimate, error = solve_users(response, received)
    return estimate, 1 - error


def _by_chains(response: np.ndarray, received: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same through (H H^H + I)^-1, which is the smaller system with more users than chains."""
    channel = np.ascontiguousarray(response.T)
    filters = np.linalg.solve(loaded(channel @ channel.conj().swapaxes(1, 2)), channel).conj()
    return np.einsum("fdk,df->kf", filters, received), np.einsum("fdk,fdk->kf", filters, channel).real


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
    return np.linalg.solve(loaded(length * covariances), covariances).sum(axis=0)
