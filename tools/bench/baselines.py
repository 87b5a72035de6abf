"""The AMF scan in plain NumPy, to measure the kernel against."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from scattermap.blocks import System


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


class NumpyScan:
    """Each form takes one burst for each sub-sector (subsector, chain, time) and gives (user, angle, tap)."""

    def __init__(self, system: System, search_beams: int = 5, look_spread_deg: float = 3.0) -> None:
        looks, seen = system.look_beams(look_spread_deg)
        self._system = system
        self._digital = _adjoint(looks[:, :, :search_beams])
        self._steering = self._digital @ seen[:, :, None]
        self._pilots = _adjoint(system.training(system.burst_length).reshape(-1, system.burst_length))
        self._energy = np.sum(np.abs(self._pilots) ** 2, axis=0)

    def solve_each_cell(self, bursts: np.ndarray) -> np.ndarray:
        """The printed formula, with one batched solve for all cells of a sub-sector."""
        alphas = []
        for digital, steering, scatter, correlations in self._subsectors(bursts):
            z = (digital @ correlations).swapaxes(1, 2)[..., None]
            psi = scatter[:, None] - z @ _adjoint(z) / self._energy[:, None, None]
            weights = _adjoint(np.linalg.solve(psi, steering[:, None]))
            alphas.append((weights @ z / (weights @ steering[:, None]))[:, :, 0, 0] / self._energy)
        return self._profile(alphas)

    def rank_one(self, bursts: np.ndarray) -> np.ndarray:
        """One Cholesky factor C for each angle: alpha = a / (|v|^2 (E - |w|^2) + |a|^2)."""
        alphas = []
        for digital, steering, scatter, correlations in self._subsectors(bursts):
            factor = np.linalg.cholesky(scatter)
            w, v = np.linalg.solve(factor, digital) @ correlations, np.linalg.solve(factor, steering)
            a = (_adjoint(v) @ w)[:, 0]
            left = self._energy - np.sum(w.real**2 + w.imag**2, axis=1)
            alphas.append(a / (np.sum(np.abs(v) ** 2, axis=1) * left + a.real**2 + a.imag**2))
        return self._profile(alphas)

    def _subsectors(self, bursts: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        for burst, (start, stop) in zip(bursts, pairwise(self._system.search.edges), strict=True):
            digital = self._digital[start:stop]
            reduced = digital @ burst
            yield digital, self._steering[start:stop], reduced @ _adjoint(reduced), burst @ self._pilots

    def _profile(self, alphas: list[np.ndarray]) -> np.ndarray:
        power = np.abs(np.concatenate(alphas)) ** 2
        return power.reshape(len(power), self._system.users, -1).swapaxes(0, 1)
