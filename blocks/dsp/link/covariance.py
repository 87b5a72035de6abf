"""Many covariances of one array, as operators.

    R_i = toeplitz(lags[i]) + sum of v v^H over the vectors v that i owns

The Toeplitz part is the uniform line's fast path: its products go through FFTs. No product forms an
N x N matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from scattermap.blocks.dsp.array import toeplitz
from scattermap.blocks.dsp.numerics.labels import distinct, stack_by, sum_by

# This share of a matrix's trace, on its diagonal, outweighs the rounding that would stop Cholesky.
RANK_LOADING = 1e-13


@dataclass(frozen=True, eq=False)
class CovarianceSet:
    lags: np.ndarray
    """(member, antenna)."""
    vectors: np.ndarray
    """(vector, antenna) in single precision."""
    owner: np.ndarray
    """(vector,) ascending."""

    @classmethod
    def of(cls, lags: np.ndarray, factors: np.ndarray | None = None) -> Self:
        """From lags and `factors` (member, antenna, rank), whose zero columns are left out."""
        if factors is None:
            return cls(lags, np.zeros((0, lags.shape[1]), np.complex64), np.zeros(0, np.int64))
        owner, column = np.nonzero(factors.any(axis=1))
        return cls(lags, factors[owner, :, column], owner)

    @cached_property
    def _spectra(self) -> np.ndarray | None:
        return toeplitz.spectra(self.lags) if self.lags.any() else None

    @cached_property
    def powers(self) -> np.ndarray:
        """(member,) the traces."""
        count, antennas = self.lags.shape
        energies = np.vecdot(self.vectors, self.vectors).real
        return antennas * self.lags[:, 0].real + np.bincount(self.owner, energies, count)

    @property
    def norms(self) -> np.ndarray:
        """(member,) Frobenius's."""
        antennas = self.lags.shape[1]
        squares = np.abs(self.lags) ** 2 @ np.append(antennas, 2 * np.arange(antennas - 1, 0, -1))
        for member in distinct(self.owner)[0]:
            own = self.vectors[self.owner == member].astype(complex)
            gram = own @ own.conj().T if len(own) < antennas else own.T @ own.conj()
            squares[member] += np.vdot(gram, gram).real
            if self._spectra is not None:
                squares[member] += (
                    2 * np.vdot(own.T, toeplitz.multiply_spectra(self._spectra[member], own.T)).real
                )
        return np.sqrt(squares)

    def scaled(self, gains: np.ndarray) -> "CovarianceSet":
        """Each member times its entry of `gains`."""
        vectors = self.vectors * np.sqrt(gains).astype(np.float32)[self.owner, None]
        return CovarianceSet(self.lags * gains[:, None], vectors, self.owner)

    def take(self, members: np.ndarray) -> "CovarianceSet":
        """Only these members, in ascending order."""
        own = np.isin(self.owner, members)
        return CovarianceSet(self.lags[members], self.vectors[own], np.searchsorted(members, self.owner[own]))

    def plus(self, vectors: np.ndarray, owner: np.ndarray) -> "CovarianceSet":
        """With more vectors."""
        owner = np.concatenate([self.owner, owner])
        order = np.argsort(owner, kind="stable")
        return CovarianceSet(
            self.lags, np.concatenate([self.vectors, vectors], dtype=np.complex64)[order], owner[order]
        )

    def pooled(self, labels: np.ndarray, count: int) -> "CovarianceSet":
        """The sums of the members that share a label."""
        order = np.argsort(labels[self.owner], kind="stable")
        return CovarianceSet(sum_by(labels, self.lags, count), self.vectors[order], labels[self.owner[order]])

    def compacted(self) -> "CovarianceSet":
        """The same, with N vectors for each member if that halves their number: a Cholesky factor's."""
        count, antennas = self.lags.shape
        if len(self.owner) <= 2 * count * antennas:
            return self
        members = np.split(self.vectors.astype(complex), np.searchsorted(self.owner, np.arange(1, count)))
        matrices = np.stack([each.T @ each.conj() for each in members])
        loading = RANK_LOADING * np.einsum("mii->m", matrices).real + 1e-300
        roots = np.linalg.cholesky(matrices + loading[:, None, None] * np.eye(antennas))
        vectors = roots.swapaxes(1, 2).reshape(-1, antennas).astype(np.complex64)
        return CovarianceSet(self.lags, vectors, np.repeat(np.arange(count), antennas))

    def behind(self, weights: np.ndarray) -> np.ndarray:
        """(member, chain, chain): W^H R W for `weights` W (antenna, chain)."""
        if self._spectra is None:
            matrices = np.zeros((len(self.lags), weights.shape[1], weights.shape[1]), complex)
        else:
            matrices = toeplitz.project_spectra(self._spectra, weights)
        if len(self.owner):
            seen = self.vectors @ weights.conj().astype(np.complex64)
            seen = stack_by(self.owner, seen.astype(complex), len(self.lags))
            matrices += seen.swapaxes(1, 2) @ seen.conj()
        return matrices

    def dense(self) -> np.ndarray:
        """(member, antenna, antenna)."""
        stacked = stack_by(self.owner, self.vectors.astype(complex), len(self.lags))
        return toeplitz.view(self.lags) + stacked.swapaxes(1, 2) @ stacked.conj()

    def products(self, columns: np.ndarray) -> np.ndarray:
        """(member, antenna, column): each R times `columns`."""
        stacked = stack_by(self.owner, self.vectors, len(self.lags))
        return toeplitz.multiply(self.lags, columns) + stacked.swapaxes(1, 2) @ (stacked.conj() @ columns)

    def apply(self, gains: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(antenna, column): the sum of gains[i] R_i, times `columns`."""
        if self._spectra is None:
            product = np.zeros(columns.shape, complex)
        else:
            product = toeplitz.multiply_spectra(gains @ self._spectra, columns)
        if len(self.owner):
            seen = (self.vectors @ columns.conj().astype(np.complex64)).conj()
            product += self.vectors.T @ (seen * gains.astype(np.float32)[self.owner, None])
        return product

    def dft_powers(self, gains: np.ndarray) -> np.ndarray:
        """(antenna,) the power of the sum of gains[i] R_i in each DFT beam."""
        antennas = self.lags.shape[1]
        powers = np.fft.hfft((gains @ self.lags) * (1 - np.arange(antennas) / antennas), 2 * antennas)[::2]
        return powers + gains[self.owner] @ np.abs(np.fft.fft(self.vectors)) ** 2 / antennas


def dft_beams(antennas: int, numbers: np.ndarray) -> np.ndarray:
    """(antenna, beam) the unit-norm DFT beams of these numbers."""
    roots = np.exp(2j * np.pi * np.arange(antennas) / antennas) / np.sqrt(antennas)
    return roots[np.outer(np.arange(antennas), numbers) % antennas]
