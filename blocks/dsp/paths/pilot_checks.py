"""Whether the pilots tell the users apart, and whether they arrive as they were sent.

Two users cannot be told apart if one's waveform at a path's delay is the other's at some delay. Nor can more
rays be than a burst has samples for: y = A g has a unique sparse solution only while the rays are fewer than
half of the samples (Donoho and Elad, PNAS, 2003). Swapping I and Q conjugates the samples, which then match
the conjugates of the pilots.
"""

import numpy as np

from scattermap.blocks.dsp.paths.likelihood import Fit, despread
from scattermap.blocks.dsp.paths.model import DELAY, squared
from scattermap.blocks.dsp.paths.proposals import Proposer
from scattermap.blocks.dsp.paths.table import Rows

# Half a step off the table of delays, a waveform still has 0.81 of its energy in the nearest entry.
_ALIKE = 0.8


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
