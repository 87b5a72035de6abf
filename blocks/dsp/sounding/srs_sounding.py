"""The SRS of several users as a sounding.

A burst holds one transmission of every user, out of one cycle: the least common multiple of their periods.
Users whose resource elements overlap form one slot of the burst. (In this module a "slot" with a number is
the standard's, of 14 symbols, and a slot of the burst is called a comb.) Cyclic shifts stay together in their
comb, because a path between two taps leaks into its neighbours' delays, by 1 / (pi x)^2 at x taps.
"""

from collections.abc import Mapping
from itertools import combinations
from math import lcm
from typing import NamedTuple

import numpy as np

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.dsp.sounding.ofdm import OfdmSounding
from scattermap.blocks.dsp.sounding.srs import Resource, SrsConfig
from scattermap.blocks.dsp.sounding.tones import Tones

PREFIX = 144 / 2048
"""The normal cyclic prefix, as a share of the symbol without it (TS 38.211, 5.3.1)."""
# The weakest clusters of TR 38.901's urban models arrive up to 1.44 prefixes late. A timing advance moves in
# steps of 1/9 of the prefix (TS 38.213, 4.2), and two steps and a little are allowed for on the early side.
_LATE_PREFIXES, _EARLY_PREFIXES = 1.5, 0.25
SPAN_PREFIXES = _EARLY_PREFIXES + _LATE_PREFIXES
# A shorter window keeps these proportions.
_EARLY_SHARE = _EARLY_PREFIXES / SPAN_PREFIXES


class Comb(NamedTuple):
    """Where one slot of the burst is received."""

    users: list[int]
    slot: int
    """Within the cycle."""
    symbols: np.ndarray
    """(repeat, tone) the symbol of each element. The tones' subcarriers are the sounding's."""
    reference: Resource | None
    """The resource whose base sequence is taken out; None if the sequences are in the codes."""


class SrsSounding(OfdmSounding):
    """A tap is 1 / the widest sounded band. `delays` None takes `span` prefixes, if the combs have room."""

    def __init__(
        self, config: SrsConfig, delays: tuple[int, int] | None, margin: int, span: float = SPAN_PREFIXES
    ) -> None:
        self.config = config
        self.cycle = lcm(*(resource.period for resource in config.resources))
        laid_out = [_lay_out(config, users, slot) for users, slot in _sharing(config, self.cycle)]
        self.combs, tones = [comb for comb, _ in laid_out], [each for _, each in laid_out]
        bands = np.array([resource.band for resource, _ in config.ports])
        widest = int(np.ptp(bands, axis=1).max())
        self.room = int(widest * _room(config, self.combs) + 1e-6)
        """The taps after which one user's delays are another's, or its own again."""
        self.prefix = PREFIX * widest
        """The cyclic prefix, in taps."""
        if delays is None:
            taps = max(min(self.room, int(np.ceil(span * self.prefix)) + 2), 1)
            early = min(int(np.ceil(_EARLY_SHARE * taps)), (taps - 1) // 2)
            delays = -early, taps - 1 - early
        elif delays[1] - delays[0] >= max(self.room, 1):
            raise InputError(
                f"delay_window: spans {delays[1] - delays[0] + 1} taps, but the comb and its cyclic shifts "
                f"tell only {self.room} apart"
            )
        frequencies = np.arange(config.carrier.subcarriers) / widest
        super().__init__(frequencies, widest * config.carrier.spacing_hz, tones, bands, delays, margin)

    def elements(self, comb: int, grid: np.ndarray, slot: int) -> np.ndarray:
        """(..., repeat, tone) a comb's part of `grid` (..., symbol, subcarrier), without its base sequence.

        `slot` is the grid's number, counted from slot 0 of frame 0.
        """
        values = grid[..., self.combs[comb].symbols, self.tones[comb].subcarriers]
        return values * self._base_sequences(comb, slot).conj()

    def _base_sequences(self, comb: int, slot: int) -> np.ndarray:
        _, _, symbols, reference = self.combs[comb]
        if reference is None:
            return np.ones(symbols.shape, np.complex64)
        in_frame = slot % self.config.carrier.slots_in_frame
        tone = (self.tones[comb].subcarriers - reference.band[0]) // reference.comb
        sequences = np.zeros(symbols.shape, np.complex64)
        for symbol in np.unique(symbols).tolist():
            sequences += (symbols == symbol) * reference.base_sequence(in_frame, symbol)[tone]
        return sequences

    def from_grids(self, grids: Mapping[int, np.ndarray], first_slot: int) -> np.ndarray:
        """The burst (antenna, time) of the cycle that starts at `first_slot`, from each slot's grid."""
        slots = [first_slot + comb.slot for comb in self.combs]
        parts = (self.elements(comb, grids[slot], slot) for comb, slot in enumerate(slots))
        return self.bursts(each.sum(axis=-2) / each.shape[-2] ** 0.5 for each in parts)


def _elements(config: SrsConfig, user: int) -> np.ndarray:
    """The user's resource elements in a slot, each as symbol x subcarriers + subcarrier."""
    resource, port = config.ports[user]
    symbols = resource.first_symbol + np.arange(resource.symbols)
    return np.add.outer(symbols * config.carrier.subcarriers, resource.subcarriers(port)).ravel()


def _name(config: SrsConfig, user: int) -> str:
    ends = np.cumsum([resource.ports for resource in config.resources])
    return f"SRS-Resource[{np.searchsorted(ends, user, side='right')}] (user {user})"


def _sharing(config: SrsConfig, cycle: int) -> list[tuple[list[int], int]]:
    """The users who share elements, with a slot of the cycle in which they all send."""
    ports = config.ports
    elements = [set(_elements(config, user).tolist()) for user in range(len(ports))]
    taken: dict[int, int] = {}
    combs = []
    for user in sorted(range(len(ports)), key=lambda user: -ports[user][0].period):
        if user in taken:
            continue
        for slot in range(ports[user][0].offset, cycle, ports[user][0].period):
            senders = [other for other, (resource, _) in enumerate(ports) if resource.is_sent(slot)]
            users, covered = {user}, set(elements[user])
            while more := {each for each in senders if not covered.isdisjoint(elements[each])} - users:
                users |= more
                covered.update(*(elements[each] for each in more))
            if not users & taken.keys():
                break
        else:
            raise InputError(
                f"{_name(config, min(users & taken.keys()))}: shares its comb with different users in "
                "different slots, which is not built; give those users one periodicityAndOffset, or other "
                "combs"
            )
        taken |= dict.fromkeys(users, slot)
        combs.append((sorted(users), slot))
    return sorted(combs)


def _lay_out(config: SrsConfig, users: list[int], slot: int) -> tuple[Comb, Tones]:
    ports = [config.ports[user] for user in users]
    own = [_elements(config, user) for user in users]
    symbols, subcarriers = np.divmod(np.unique(np.concatenate(own)), config.carrier.subcarriers)
    first = ports[0][0]
    alike = len({_sequence_key(resource) for resource, _ in ports}) == 1
    turns = np.array([resource.turns(port) for resource, port in ports])
    if alike and all(np.array_equal(each, own[0]) for each in own):
        comb = Comb(users, slot, symbols.reshape(first.symbols, -1), first)
        return comb, Tones(np.array(users), subcarriers[: first.length], turns, first.symbols)
    if not alike and any(resource.hops for resource, _ in ports):
        raise InputError(
            f"{_name(config, users[0])} and {_name(config, users[-1])}: groupOrSequenceHopping is not built "
            "for resources that overlap with different sequences or bands; put them on different combs"
        )
    codes = np.zeros((len(users), len(symbols)), complex)
    for row, (resource, port) in enumerate(ports):
        shift = np.exp(2j * np.pi * turns[row] * np.arange(resource.length))
        code = shift if alike else resource.sequence(port, 0, 0)
        at = np.searchsorted(symbols * config.carrier.subcarriers + subcarriers, own[row])
        codes[row, at] = np.tile(code, resource.symbols)
    comb = Comb(users, slot, symbols[None], first if alike else None)
    return comb, Tones(np.array(users), subcarriers, codes=codes)


def _sequence_key(resource: Resource) -> tuple[object, ...]:
    """Resources with the same key send the same base sequence on a shared tone."""
    sequence = (resource.hopping, resource.sequence_id) if resource.hops else resource.sequence_id % 30
    return resource.band, resource.comb, sequence


def _room(config: SrsConfig, combs: list[Comb]) -> float:
    """The longest span of delays that stays unambiguous, as a share of the symbol."""
    ports = config.ports
    room = min(1 / resource.comb for resource in config.resources)
    for comb in combs:
        for pair in combinations(comb.users, 2):
            (first, port), (second, other) = (ports[user] for user in pair)
            if _sequence_key(first) == _sequence_key(second):
                apart = abs(first.turns(port) - second.turns(other))
                if not apart and np.array_equal(_elements(config, pair[0]), _elements(config, pair[1])):
                    raise InputError(
                        f"{_name(config, pair[0])} and {_name(config, pair[1])} send the same signal at the "
                        "same time; give them different cyclic shifts, comb offsets, symbols or slots"
                    )
                room = min(room, (min(apart, 1 - apart) or 1) / first.comb)
    return room
