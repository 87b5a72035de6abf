"""Whether what the antennas receive of each strong path is made of plane waves.

A probe Z (antenna, burst) is the array's samples despread with one path's waveform. Its deficit is

    (the energy of its m leading eigenvectors - the energy of the m best plane waves) / the former.

On a sound array that is small, for one ray and for a cluster alike, since a cluster's eigenvectors are
themselves spanned by plane waves. It is compared with the deficit of the same probe under random antenna
phases, which is what an uncalibrated array gives.

Milder errors show otherwise: with its own plane wave divided out, every path leaves the same pattern over
the antennas, which no room does to paths from different directions (Paulraj and Kailath, "Direction of
arrival estimation by eigenstructure methods with unknown sensor gain and phase", ICASSP 1985).
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from scattermap.blocks.dsp.paths.model import squared

# A room can spoil some users' paths, but a fault of the array spoils most.
_MOST = 0.6
# A deficit below this is the grid's coarseness or a calibrated array's errors, at -13 dB.
_NEGLIGIBLE = 0.05
# Errors common to all paths count from this share of the power, which is about 20 degrees of phase.
_COMMON_ERROR = 0.12
_MOST_WAVES = 16
_PLANE = 0.9


class Probe(NamedTuple):
    samples: np.ndarray
    """(antenna, burst) of unit energy."""
    noise: float
    """The noise power in one of those values."""


class PlaneWaves:
    """`responses` (direction, polarization, antenna) cover all that the array can see."""

    def __init__(self, responses: np.ndarray) -> None:
        _, self.polarizations, self.antennas = responses.shape
        self.responses = responses / np.maximum(np.linalg.norm(responses, axis=2, keepdims=True), 1e-9)
        self._filters = self.responses.reshape(-1, self.antennas).conj()
        # Two waves allow for a reflection at the direct path's delay, where the antennas are enough to tell.
        self.count = int(np.clip(self.antennas // 8, 2, _MOST_WAVES)) if self.antennas > 5 else 1

    def captured(self, samples: np.ndarray, enough: float) -> float:
        """The energy in `count` plane waves, by orthogonal least squares, which stops at `enough`."""
        beams, chosen = self._filters @ samples.astype(np.complex64), list[int]()
        energy = 0.0
        # Choosing two waves in turn, each beside the other, undoes a first choice that fell between them.
        for again in range(4 if self.count <= 2 else 1):
            given = chosen[-1:] if again else []
            energy, chosen = self._pursue(beams.copy(), given, enough)
            if energy >= enough or self.count == 1:
                break
        return energy

    def _pursue(self, beams: np.ndarray, chosen: list[int], enough: float) -> tuple[float, list[int]]:
        novel, energy = np.ones(len(beams)), 0.0
        factors = np.zeros((len(beams), 0), np.complex64)
        for number in range(max(self.count, self.polarizations)):
            gain = squared(beams).sum(axis=1) / np.maximum(novel, 1e-3)
            if number == len(chosen):
                chosen.append(int(gain.argmax()))
            best = chosen[number]
            energy += float(gain[best])
            if energy >= enough:
                break
            scale = np.float32(max(novel[best], 1e-3) ** -0.5)
            factor = (self._filters @ self._filters[best].conj() - factors @ factors[best].conj()) * scale
            beams -= np.outer(factor, beams[best] * scale)
            novel -= squared(factor)
            factors = np.column_stack([factors, factor])
        return energy, chosen

    def nearest(self, signatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `signatures` (probe, antenna): the best plane wave's direction, and its energy."""
        beams = squared(self._filters @ signatures.T.astype(np.complex64))
        energy = beams.reshape(-1, self.polarizations, len(signatures)).sum(axis=1)
        return energy.argmax(axis=0), energy.max(axis=0)


def deficit(waves: PlaneWaves, probe: Probe, enough: float = _NEGLIGIBLE) -> float:
    """See the module's formula. Any value below `enough` may be returned as about that."""
    antennas, bursts = probe.samples.shape
    count = max(waves.count, waves.polarizations)
    leading = float(np.sum(np.linalg.svd(probe.samples, compute_uv=False)[:count] ** 2))
    # An eigenvector gathers more noise than a plane wave: at most the edge of Marchenko and Pastur's law.
    gathered = min(count * (antennas**0.5 + bursts**0.5) ** 2, antennas * bursts) - count * bursts
    leading -= probe.noise * max(gathered, 0)
    return 1 - waves.captured(probe.samples, (1 - enough) * leading) / leading


def is_scrambled(waves: PlaneWaves, probes: list[Probe]) -> bool:
    """Whether most probes fall short of plane waves by much of what random phases would cause."""
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((4, waves.antennas, 1)))
    # The more antennas, the less that an uncalibrated array's deficit varies, and the nearer to it the bar.
    fraction = float(np.clip(1 - 2 / waves.antennas**0.5, 0.3, 0.65))
    needed, failed, passed = int(np.ceil(_MOST * len(probes))), 0, 0
    for probe in probes:
        own = deficit(waves, probe)
        is_short = own > _NEGLIGIBLE and own > fraction * np.mean(
            [
                deficit(waves, probe._replace(samples=probe.samples * each))
                for each in turns[: 1 + 64 // waves.antennas]
            ]
        )
        failed, passed = failed + bool(is_short), passed + (not is_short)
        if failed >= needed or passed > len(probes) - needed:
            break
    return failed >= max(needed, 1)


def steady_signatures(probes: list[Probe]) -> np.ndarray:
    """(probe, antenna) the unit-norm pattern of each probe that has the same one in all bursts."""
    found = []
    for samples, noise in probes:
        vectors, strengths, _ = np.linalg.svd(samples, full_matrices=False)
        is_clear = noise * len(samples) < _NEGLIGIBLE * strengths[0] ** 2
        if is_clear and strengths[0] ** 2 > 0.8 * (1 - noise * samples.size):
            found.append(vectors[:, 0])
    return np.array(found)


def has_plane_waves(waves: PlaneWaves, signatures: np.ndarray) -> bool:
    """Whether two signatures from different directions are plane waves, which clears all but a tiny array."""
    if len(signatures) < 2 or waves.antennas < 8:
        return False
    plane = signatures[waves.nearest(signatures)[1] > _PLANE]
    return bool(np.any(squared(plane.conj() @ plane.T) < 0.5))


def has_common_error(waves: PlaneWaves, signatures: np.ndarray) -> bool:
    """Whether paths from different directions depart from their plane waves in the same large way."""
    if len(signatures) < 2 or waves.polarizations > 1:
        return False
    direction, _ = waves.nearest(signatures)
    nearest = waves.responses[direction, 0]
    gains = signatures * nearest.conj() / np.maximum(np.abs(nearest), 1e-9) / waves.antennas**0.5
    gains *= np.exp(-1j * np.angle(gains.sum(axis=1, keepdims=True))) * waves.antennas**0.5
    errors = gains - gains.mean(axis=1, keepdims=True)
    # The grid's own error is a tilt, which differs from path to path, but may by chance be alike.
    shared = (errors.conj() @ errors.T).real
    size = np.sqrt(np.outer(shared.diagonal(), shared.diagonal()))
    apart = np.triu(squared(nearest.conj() @ nearest.T) < 0.5, 1)
    alike = (shared > _COMMON_ERROR) & (shared > 0.75 * size)
    return bool(apart.any() and alike[apart].mean() >= _MOST)


def better_order(waves: PlaneWaves, signatures: np.ndarray) -> np.ndarray | None:
    """An order of the channels in which the signatures are plane waves, if they are not in their own."""
    if not len(signatures):
        return None
    own = waves.nearest(signatures)[1]
    # One pattern alone can be sorted into a fair plane wave by chance.
    distinct = np.any(squared(signatures.conj() @ signatures.T) < 0.5)
    if not distinct or own.mean() > _PLANE - _NEGLIGIBLE:
        return None
    orders = list(_usual_orders(waves.antennas))
    shares = [waves.nearest(signatures[:, order])[1] for order in orders]
    best = int(np.argmax([each.mean() for each in shares]))
    left = 1 - shares[best].mean()
    return orders[best] if left < min(1 - _PLANE, (1 - own.mean()) / 3) else None


def _usual_orders(antennas: int) -> Iterator[np.ndarray]:
    """Swapped radios or ports, interleaved or rotated channels, file names sorted as text, crossed cables."""
    plain = np.arange(antennas)
    for mask in range(1, min(antennas, 64)):
        if (plain ^ mask).max() < antennas:
            yield plain ^ mask
    for rows in range(2, antennas):
        if not antennas % rows:
            yield plain.reshape(rows, -1).T.ravel()
    for first in (0, 1):
        yield np.argsort(sorted(plain, key=lambda n: str(n + first)))
    if antennas <= 16:
        yield from (np.roll(plain, step) for step in range(1, antennas))
        for one, other in combinations(plain, 2):
            yield np.where(plain == one, other, np.where(plain == other, one, plain))
