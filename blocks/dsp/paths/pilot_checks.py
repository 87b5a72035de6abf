"""Whether the pilots tell the users apart, and whether they arrive as they were sent.

Two users cannot be told apart if one's waveform at a path's delay is the other's at some delay. Nor can too
many that share a beam: y = A g has a unique sparse solution only while the paths are fewer than half of the
samples (Donoho and Elad, PNAS, 2003), and a greedy search needs fewer still.

Swapping I and Q conjugates the samples, which then match the conjugates of the pilots.
"""

import numpy as np

from scattermap.blocks.dsp.paths.likelihood import Fit, despread
from scattermap.blocks.dsp.paths.model import DELAY, squared
from scattermap.blocks.dsp.paths.proposals import Proposer
from scattermap.blocks.dsp.paths.table import Rows

# Half a step off the table of delays, a waveform still has 0.81 of its energy in the nearest entry.
_ALIKE = 0.8
# Paths in one beam for each sample of a burst. In random rooms of 8 to 40 users on 4 and 8 antennas, the fit
# began to miss paths above these: the first in still channels, the second when each burst fades anew.
_STILL_LOAD, _FADING_LOAD = 0.15, 0.57
_FEWEST_USERS = 3


def alike_users(proposer: Proposer, rows: Rows) -> list[tuple[int, int]]:
    """The pairs of users of which one's strongest path could as well be the other's."""
    found = set()
    strongest = np.unique(rows.user, return_index=True)[1]
    for (users, _), table in zip(proposer.slots, proposer.waveforms, strict=True):
        for row in strongest[np.isin(rows.user[strongest], users)]:
            user = int(rows.user[row])
            own = proposer.model.waveforms(user, rows.place[row, DELAY, None])[0].astype(np.complex64)
            likeness = squared(table @ own.conj()).reshape(len(users), -1).max(axis=1)
            found |= {
                (min(user, int(each)), max(user, int(each)))
                for each in users[likeness > _ALIKE]
                if each != user
            }
    return sorted(found)


def is_overloaded(fit: Fit, users: np.ndarray, noise_power: float) -> bool:
    """Whether the typical one of `users` shares its beam with more paths than the pilots can separate."""
    return len(users) >= _FEWEST_USERS and np.median([_load(fit, user, noise_power) for user in users]) > 1


def _load(fit: Fit, user: int, noise_power: float) -> float:
    """The other users' paths in the beam of the user's strongest ray, over the most that a burst can hold."""
    rays, sounding = fit.rays, fit.model.sounding
    received = rays.energy * fit.coverage
    own = int(np.argmax(np.where(rays.user == user, received, 0)))
    part = next(each for each in fit.parts if each.part.view == fit.best_view[own] and own in each.members)
    if len(sounding.slot_of(user, fit.model.length)[0]) < _FEWEST_USERS:
        return 0.0
    members, length = part.members, len(part.residual)
    beam = part.spatial[0, np.argmax(members == own)].conj() / fit.coverage[own] ** 0.5
    in_beam = squared(part.spatial[0] @ beam.T).sum(axis=2).mean(axis=1) * rays.energy[members]
    # A cluster's rays share one waveform, and so count as one path.
    cell = rays.user[members] * (sounding.taps + 2) + np.rint(rays.place[members, DELAY])
    by_path = np.bincount(np.unique(cell, return_inverse=True)[1], in_beam * (rays.user[members] != user))
    unfitted = max(squared(beam @ part.residual).sum() / part.bursts - noise_power * length * len(beam), 0)
    paths = np.minimum(2 * by_path / received[own], 1).sum() + unfitted / received[own]
    most = _STILL_LOAD + (_FADING_LOAD - _STILL_LOAD) * (1 - 1 / _rank(part.gains))
    return float(paths / (most * length))


def _rank(gains: np.ndarray) -> float:
    """How many independent bursts `gains` (ray, burst) amount to: 1 for a channel that holds still."""
    unit = gains / np.maximum(np.linalg.norm(gains, axis=1, keepdims=True), 1e-150)
    return len(unit) ** 2 / max(float(squared(unit.conj().T @ unit).sum()), 1e-300)


def is_conjugated(proposer: Proposer, fit: Fit) -> bool:
    """Whether the conjugates of the pilots match far better than the pilots. Real pilots cannot tell."""
    table = proposer.waveforms[0]
    if not proposer.model.sounding.is_chips or not table.imag.any():
        return False
    strongest = max(fit.parts, key=lambda each: squared(each.part.samples).sum()).part.samples
    samples = (strongest[..., :8] / np.abs(strongest).max()).astype(np.complex64)
    mean = squared(samples).sum() / len(samples)
    as_sent, conjugated = (
        squared(despread(each, samples)).sum(axis=(1, 2)).max() / mean - 1 for each in (table, table.conj())
    )
    # On noise each is the largest of some thousand means of n exponentials, less 1.
    looks = samples[0].size
    return bool(conjugated > max(2 * as_sent, 6 / looks**0.5 + 18 / looks))
