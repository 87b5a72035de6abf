"""Which slot each recorded grid is, and the bursts that the grids make.

The slot's number decides who sends and which sequence hops in. A numbering is scored by the evidence for
the resources that it expects in each grid, less the evidence that is needed to count as sent.
"""

from math import lcm

import numpy as np

from scattermap.blocks.dsp.sounding.srs_detection import DETECTED
from scattermap.blocks.dsp.sounding.srs_sounding import SrsSounding

SKIPPED = -1
# Fading can hide an SRS whose usual evidence is under this, so such a recording keeps all its grids.
_CLEAR = 1.5 * DETECTED
# Consecutive slots are believed if they explain this share of the grids in which something was sent.
_EXPLAINED = 0.8
# A turn of the phase from symbol to symbol is taken out once it is this many standard errors from none.
_TURN_SIGMAS = 4.0


class Schedule:
    """Evidence is (resource, slot of the frame) for one grid, as `srs_detection.evidence` gives it."""

    def __init__(self, sounding: SrsSounding) -> None:
        self.sounding, resources = sounding, sounding.config.resources
        self._frame = sounding.config.carrier.slots_in_frame
        self.length = lcm(sounding.cycle, self._frame if any(each.hops for each in resources) else 1)
        """The slots after which everything repeats."""
        slots = np.arange(self.length)
        self.sent = np.array([(slots - each.offset) % each.period == 0 for each in resources])

    def _scores(self, evidence: np.ndarray, present: np.ndarray) -> np.ndarray:
        """(slot,) for one grid being each slot. The root keeps a strong user from outvoting the others."""
        gain = np.sqrt(evidence[present][:, np.arange(self.length) % self._frame]) - np.sqrt(DETECTED) / 2
        return np.sum(gain * self.sent[present], axis=0)

    def first_slot(self, indices: np.ndarray, evidence: np.ndarray) -> int:
        """The slot of index 0, if grid n is `indices[n]` slots later. The lowest of equally good ones."""
        present = evidence.max(axis=(0, 2)) >= DETECTED
        total = np.zeros(self.length)
        for index, each in zip(indices.tolist(), evidence, strict=True):
            total += np.roll(self._scores(each, present), -index)
        return int(np.argmax(total >= total.max() - 1e-6))

    def is_missed(self, slot: int, evidence: np.ndarray, recent: np.ndarray) -> bool:
        """Whether a grid lacks all that it should hold of the resources heard in the `recent` evidence."""
        expected = self.sent[:, slot % self.length] & (recent.max(axis=(0, 2)) >= DETECTED)
        return bool(expected.any() and evidence[expected, slot % self._frame].max() < _least(recent))

    def numbers(
        self, indices: np.ndarray, evidence: np.ndarray, first: int | None
    ) -> tuple[np.ndarray, bool]:
        """Each grid's slot or SKIPPED, and whether they are the slots that `indices` count.

        If they are not, slots are missing from the recording, and each grid gets the next slot that fits it.
        """
        best = evidence.max(axis=2)
        present = best.max(axis=0) >= DETECTED
        least = _least(evidence)
        slots = indices + (self.first_slot(indices, evidence) if first is None else first)
        sent = self.sent[:, slots % self.length].T
        found = sent & (evidence[np.arange(len(slots)), :, slots % self._frame] >= least)
        heard = (best >= DETECTED).any(axis=1)
        missed = (sent & present).any(axis=1) & ~found.any(axis=1)
        by_schedule = self.sounding.cycle == 1 or missed.sum() <= (1 - _EXPLAINED) * heard.sum()
        if first is not None or (by_schedule and found[heard].any(axis=1).sum() >= _EXPLAINED * heard.sum()):
            return np.where(sent.any(axis=1) & ~missed, slots, SKIPPED), True
        return self._in_turn(evidence, present, best.max(axis=1) >= least), False

    def _in_turn(self, evidence: np.ndarray, present: np.ndarray, heard: np.ndarray) -> np.ndarray:
        slots, following = np.full(len(evidence), SKIPPED), 0
        for n, each in enumerate(evidence):
            ahead = (following + np.arange(self.length)) % self.length
            if heard[n] and present.any():
                scores = np.where(self.sent[present].any(axis=0), self._scores(each, present), -np.inf)[ahead]
                step = int(np.argmax(scores >= scores.max() - 1e-6))
            elif self.sent[present, ahead[step := int(self.sent[:, ahead].any(axis=0).argmax())]].any():
                continue
            slots[n] = following + step
            following = slots[n] + 1
        return slots


def _least(evidence: np.ndarray) -> float:
    """The evidence under which a grid of that recording is taken to be without SRS."""
    best = evidence.max(axis=(1, 2))
    return DETECTED / 2 if best.max() >= DETECTED and np.median(best[best >= DETECTED]) >= _CLEAR else 0


class Gatherer:
    """Makes a burst (antenna, time) whenever the grids have brought each comb once."""

    def __init__(self, sounding: SrsSounding) -> None:
        self.sounding = sounding
        self._values: dict[int, np.ndarray] = {}
        self._turns = np.zeros(len(sounding.combs), complex)
        self._variances = np.zeros(len(sounding.combs))

    def add(self, grid: np.ndarray, slot: int) -> np.ndarray | None:
        sounding = self.sounding
        for number, comb in enumerate(sounding.combs):
            if slot % sounding.cycle == comb.slot:
                self._values[number] = self._summed(number, sounding.elements(number, grid, slot))
        if len(self._values) < len(sounding.combs):
            return None
        values, self._values = self._values, {}
        return sounding.bursts(values[number] for number in range(len(values)))

    def _summed(self, comb: int, elements: np.ndarray) -> np.ndarray:
        """Sums (antenna, repeat, tone) over the repeats, which a carrier offset or an unknown f0 turns."""
        repeats = elements.shape[1]
        if repeats == 1:
            return elements[:, 0]
        products = elements[:, 1:].astype(complex) * elements[:, :-1].conj()
        self._turns[comb] += products.sum()
        self._variances[comb] += products.size * products.var() / 2
        turn, error = self._turns[comb], _TURN_SIGMAS * np.sqrt(self._variances[comb])
        angle = np.angle(turn) if max(abs(turn.imag), -turn.real) > error else 0
        return (np.exp(-1j * angle * np.arange(repeats)) / np.sqrt(repeats)).astype(np.complex64) @ elements
