"""The analog beams that maximize the expected sum rate.

For user channels h_k ~ CN(0, R_k) in units of the noise, E log det(I + H^H Q Q^H H) is close to its
deterministic equivalent: the minimum over x of

    log det(I + sum exp(-x_k) Q^H R_k Q) + sum (x_k - 1 + exp(-x_k)),

where x_k comes out as ln(1 + SINR_k). So the best Q spans eigenvectors of sum R_k / (1 + SINR_k): a user
counts for less the better it is served, and a weak one is not starved.
"""

import numpy as np

# The beams are sought among this many more directions than there are chains.
SPARE_DIRECTIONS = 24
SUBSPACE_STEPS = 2
# For each step of the beams.
NEWTON_STEPS = (4, 2, 2, *[1] * 11)
LONGEST_STEP = 1.5


def candidates(lags: np.ndarray, factors: list[np.ndarray], size: int) -> np.ndarray:
    """An orthonormal basis (antenna, size) that holds every user's strongest directions.

    R_k is toeplitz(lags[k]) + F F^H, for F = factors[k] (antenna, rank).
    """
    weights = np.array([1 / (1 + beam_powers(*each).max()) for each in zip(lags, factors, strict=True)])
    scaled = [np.sqrt(weight) * each for weight, each in zip(weights, factors, strict=True)]
    return _leading(weights @ lags, np.hstack(scaled), size)


def _leading(lags: np.ndarray, factors: np.ndarray, size: int) -> np.ndarray:
    """Nearly the leading eigenvectors, by subspace iteration from the strongest DFT beams: no N^3 cost."""
    antennas = len(lags)
    spectrum = np.fft.hfft(lags, 2 * antennas)[:, None]
    strongest = np.argsort(-beam_powers(lags, factors), kind="stable")[:size]
    basis = dft_beams(antennas, strongest)
    for _ in range(SUBSPACE_STEPS):
        product = np.fft.ifft(spectrum * np.fft.fft(basis, 2 * antennas, axis=0), axis=0)[:antennas]
        # The small multiple of the basis keeps its rank where the covariance has less.
        basis = np.linalg.qr(product + factors @ (factors.conj().T @ basis) + 1e-6 * basis)[0]
    return basis


def dft_beams(antennas: int, numbers: np.ndarray) -> np.ndarray:
    """(antenna, beam) the unit-norm DFT beams of these numbers."""
    return np.exp(2j * np.pi * np.outer(np.arange(antennas), numbers) / antennas) / np.sqrt(antennas)


def beam_powers(lags: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """(antenna,) the power of toeplitz(lags) + F F^H in each DFT beam."""
    antennas = len(lags)
    powers = np.fft.hfft(lags * (1 - np.arange(antennas) / antennas), 2 * antennas)[::2]
    return powers + np.sum(np.abs(np.fft.fft(factors, axis=0)) ** 2, axis=1) / antennas


def _newton_step(behind: np.ndarray, x: np.ndarray) -> np.ndarray:
    """x, nearer to the minimum for `behind` (user, chain, chain) = Q^H R_k Q."""
    users, chains, _ = behind.shape
    weighted = behind * np.exp(-x)[:, None, None]
    shares = np.linalg.inv(np.eye(chains) + weighted.sum(axis=0)) @ weighted
    slope = np.trace(shares, axis1=1, axis2=2).real + np.exp(-x)
    coupling = (shares.reshape(users, -1) @ shares.swapaxes(1, 2).reshape(users, -1).T).real
    change = np.linalg.solve(np.diag(slope + 1e-6) - coupling, slope - 1)
    return np.maximum(x + change / max(1, np.abs(change).max() / LONGEST_STEP), 0)


def best_subspace(covariances: np.ndarray, chains: int) -> np.ndarray:
    """Orthonormal Q (size, chains) with the most rate for `covariances` (user, size, size).

    Jumping to the new leading eigenvectors would overshoot, so Q climbs by steps of subspace iteration.
    """
    x = np.log1p(np.linalg.norm(covariances, axis=(1, 2)))
    beams = np.linalg.eigh(np.tensordot(np.exp(-x), covariances, 1))[1][:, -chains:]
    for newton_steps in NEWTON_STEPS:
        pulls = covariances @ beams
        behind = beams.conj().T @ pulls
        for _ in range(newton_steps):
            x = _newton_step(behind, x)
        beams = np.linalg.qr(np.einsum("k,kij->ij", np.exp(-x), pulls) + 1e-6 * beams)[0]
    return beams


def pencils(basis: np.ndarray) -> np.ndarray:
    """The orthonormal basis of the same span whose beams are narrowest, in order of angle."""
    size = 2 * len(basis)
    patterns = np.fft.fft(basis, size, axis=0)
    return basis @ np.linalg.eigh((patterns.conj().T * np.fft.fftfreq(size)) @ patterns)[1]
