"""MUSIC, as a baseline for `path_finder` (Schmidt, IEEE Trans. Antennas and Propagation, 1986).

Each user's bursts are despread at its strongest tap. With E the noise eigenvectors of their covariance, the
paths are the peaks of 1 / |E^H a(angle)|^2. Their number is chosen by minimum description length (Wax and
Kailath, IEEE Trans. ASSP, 1985), so MUSIC is told no more than `path_finder` is.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scattermap.blocks import InputError, Joining, Paths, SparsityMap, Sweep


class Music(Joining):
    """Lists the paths at each user's strongest tap, from one sweep of a fully digital line."""

    inputs = {"sweep": Sweep, "map": SparsityMap}
    outputs = {"paths": Paths}

    def check(self) -> None:
        system = self.system
        if not system.aperture.is_line or system.chains < system.antennas:
            raise InputError("MUSIC needs a line with a chain for each antenna")
        if system.search_bursts < system.antennas:
            raise InputError("MUSIC needs at least as many search bursts as antennas")

    def joined(self, frames: Mapping[str, Any]) -> Paths | None:
        if len(frames) < len(self.inputs):
            return None
        system, found = self.system, frames["map"]
        at_antennas = system.search.basis[0] @ system.search.whitening[0] @ frames["sweep"].samples[0]
        rows = []
        for user in np.flatnonzero(found.active):
            tap = found.power[user].max(axis=0).argmax()
            snapshots = at_antennas @ system.training(system.burst_length)[user, tap].conj()
            rows += [(user, angle, tap) for angle in self._angles(snapshots)]
        users, angles, taps = np.reshape(rows, (-1, 3)).T
        unknown = (
            "power",
            "azimuth_error_deg",
            "elevation_deg",
            "elevation_error_deg",
            "delay_error",
            "spread_deg",
        )
        zeros: dict[str, Any] = dict.fromkeys(unknown, np.zeros(len(rows)))
        return Paths(
            **found.stamp,
            user=users,
            azimuth_deg=angles,
            delay=taps,
            noise_power=found.noise_power,
            explained=0.0,
            **zeros,
        )

    def _angles(self, snapshots: np.ndarray) -> np.ndarray:
        """The peaks are a polynomial's roots, so no grid limits them (Barabell, ICASSP 1983)."""
        bursts, antennas = snapshots.shape
        powers, vectors = np.linalg.eigh(snapshots.T @ snapshots.conj())
        lengths = [
            bursts
            * (antennas - count)
            * (np.log(powers[: antennas - count].mean()) - np.log(powers[: antennas - count]).mean())
            + count * (2 * antennas - count) * np.log(bursts) / 2
            for count in range(1, antennas)
        ]
        count = 1 + int(np.argmin(lengths))
        noise = vectors[:, :-count] @ vectors[:, :-count].conj().T
        roots = np.roots([noise.trace(lag) for lag in range(antennas - 1, -antennas, -1)])
        inside = roots[np.argsort(np.abs(roots))[: antennas - 1]]
        return np.rad2deg(
            np.arcsin(np.clip(np.angle(inside[-count:]) / (2 * np.pi * self.system.spacing), -1, 1))
        )
