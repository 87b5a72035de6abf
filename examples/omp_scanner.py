"""A scanner: from a sweep to each cell's power.

scattermap run paper --sweeps 5 --set scanner.type=examples/omp_scanner.py:OmpScanner
"""

from itertools import pairwise

import numpy as np

from scattermap.blocks import Block, Profile, Settings, Sweep, param


class OmpScanner(Block):
    """Orthogonal matching pursuit over (angle, user, tap), in each sub-sector by itself.

    It takes the cell that best matches what is left of the bursts, fits all the cells taken so far by
    least squares, and goes on until the best match is no better than noise.
    """

    inputs = {"sweep": Sweep}
    outputs = {"profile": Profile}
    stateless = True

    class Params(Settings):
        most_cells: int = param(24, "Cells to take in a sub-sector, at most", ge=1)
        margin: float = param(5.0, "A cell must match this many times as well as the residual does", gt=1)

    params: Params

    def start(self) -> None:
        system = self.system
        self._pilots = system.training(system.burst_length).reshape(-1, system.burst_length)
        self._energy = np.sum(np.abs(self._pilots) ** 2, axis=1)
        self._looks = system.steering(system.angles_deg, system.elevations_deg)

    def process(self, frame: Sweep) -> Profile:
        system = self.system
        power = np.zeros((system.angles, system.users * system.taps))
        noise = []
        for bursts, weights, (first, last) in zip(
            frame.samples, system.search.weights, pairwise(system.search.edges), strict=True
        ):
            power[first:last], left = self._pursue(bursts, self._looks[first:last] @ weights.conj())
            noise.append(left)
        by_user = power.reshape(system.angles, system.users, system.taps).swapaxes(0, 1)
        return Profile(**frame.stamp, power=by_user, noise_power=system.noise_power or min(noise))

    def _pursue(self, bursts: np.ndarray, looks: np.ndarray) -> tuple[np.ndarray, float]:
        """bursts (burst, chain, time) and looks (angle, chain), to (angle, pilot) powers and what is left."""
        received, residual = bursts.reshape(len(bursts), -1).T, bursts
        cells, atoms, gains = [], [], np.zeros((0, len(bursts)))
        while len(cells) < self.params.most_cells:
            matched = looks.conj() @ (residual @ self._pilots.conj().T)
            match = np.mean(np.abs(matched) ** 2, axis=0) / self._energy
            if match.max() <= self.params.margin * np.mean(np.abs(residual) ** 2):
                break
            angle, pilot = np.unravel_index(match.argmax(), match.shape)
            cells.append(match.argmax())
            atoms.append(np.outer(looks[angle], self._pilots[pilot]).ravel())
            gains = np.linalg.lstsq(np.transpose(atoms), received)[0]
            residual = (received - np.transpose(atoms) @ gains).T.reshape(bursts.shape)
        power = np.zeros((len(looks), len(self._pilots)))
        power.flat[cells] = np.mean(np.abs(gains) ** 2, axis=1)
        return power, float(np.mean(np.abs(residual) ** 2))
