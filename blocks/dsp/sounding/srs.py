"""The 5G NR sounding reference signal, from 3GPP TS 38.211, 6.4.1.4, 5.2.1 and 5.2.2.

Port p sends exp(j 2 pi n cs_p / cs_max) r_uv(n) on the subcarriers k0_p + comb n. r_uv is a low-PAPR base
sequence, whose group u and number v may hop from symbol to symbol. Every element has unit magnitude here:
the standard's amplitude, beta / sqrt(ports), counts as part of the channel.
"""

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Literal

import numpy as np

from scattermap.blocks.dsp.sounding.srs_tables import BANDWIDTHS, PHASES

SYMBOLS = 14
"""In a slot, with the normal cyclic prefix."""
PRB = 12
"""Subcarriers in a resource block."""
CYCLIC_SHIFTS = {2: 8, 4: 12, 8: 6}
"""Table 6.4.1.4.2-1: cs_max for each comb."""
_GROUPS = 30
_GOLD_SKIP = 1600
_MOST_SLOTS_IN_FRAME = 80


@dataclass(frozen=True)
class Carrier:
    spacing_hz: float
    prbs: int
    fft_size: int
    centre_hz: float = 0.0
    """f0 of the phase compensation (5.4)."""

    @property
    def subcarriers(self) -> int:
        return PRB * self.prbs

    @property
    def slots_in_subframe(self) -> int:
        return round(self.spacing_hz / 15e3)

    @property
    def slots_in_frame(self) -> int:
        return 10 * self.slots_in_subframe

    @property
    def sample_rate_hz(self) -> float:
        return self.fft_size * self.spacing_hz


@dataclass(frozen=True)
class Resource:
    """An SRS-Resource of TS 38.331, without frequency hopping."""

    ports: int
    comb: int
    comb_offset: int
    cyclic_shift: int
    first_symbol: int
    symbols: int
    position: int
    shift: int
    c_srs: int
    b_srs: int
    hopping: Literal["neither", "groupHopping", "sequenceHopping"]
    sequence_id: int
    period: int = 1
    offset: int = 0

    @property
    def length(self) -> int:
        return PRB * BANDWIDTHS[self.c_srs][self.b_srs] // self.comb

    @property
    def band(self) -> tuple[int, int]:
        """The first subcarrier of the sounded resource blocks, and the one past the last."""
        widths = BANDWIDTHS[self.c_srs]
        first = self.shift + sum(
            widths[b] * (4 * self.position // widths[b] % (widths[b - 1] // widths[b]))
            for b in range(1, self.b_srs + 1)
        )
        return PRB * first, PRB * (first + widths[self.b_srs])

    @property
    def hops(self) -> bool:
        """Whether the base sequence depends on the slot."""
        return self.hopping == "groupHopping" or (
            self.hopping == "sequenceHopping" and self.length >= 6 * PRB
        )

    def is_sent(self, slot: int) -> bool:
        """`slot` counts from slot 0 of frame 0."""
        return (slot - self.offset) % self.period == 0

    def is_twin(self, other: "Resource") -> bool:
        """Whether only their slots tell the two apart."""
        return replace(other, period=self.period, offset=self.offset) == self

    def subcarriers(self, port: int) -> np.ndarray:
        most = CYCLIC_SHIFTS[self.comb]
        other_comb = self.ports == 4 and port % 2 and (most == 6 or self.cyclic_shift >= most // 2)
        offset = (self.comb_offset + (self.comb // 2 if other_comb else 0)) % self.comb
        return self.band[0] + offset + self.comb * np.arange(self.length)

    def turns(self, port: int) -> float:
        """The port's cyclic shift, in cycles a tone."""
        most = CYCLIC_SHIFTS[self.comb]
        step = port // 2 * 3 if self.ports == 4 and most == 6 else most * port // self.ports
        return (self.cyclic_shift + step) % most / most

    def hop(self, slot_in_frame: int, symbol: int) -> tuple[int, int]:
        """u and v in that symbol of the slot."""
        group, number, index = self.sequence_id, 0, SYMBOLS * slot_in_frame + symbol
        if self.hopping == "groupHopping":
            group += int(_hopping_bits(self.sequence_id)[8 * index : 8 * index + 8] @ 2 ** np.arange(8))
        elif self.hops:
            number = int(_hopping_bits(self.sequence_id)[index])
        return group % _GROUPS, number

    def base_sequence(self, slot_in_frame: int, symbol: int) -> np.ndarray:
        return low_papr(*self.hop(slot_in_frame, symbol), self.length)

    def sequence(self, port: int, slot_in_frame: int, symbol: int) -> np.ndarray:
        shift = np.exp(2j * np.pi * self.turns(port) * np.arange(self.length))
        return shift * self.base_sequence(slot_in_frame, symbol)


@dataclass(frozen=True)
class SrsConfig:
    carrier: Carrier
    resources: tuple[Resource, ...]

    @property
    def ports(self) -> list[tuple[Resource, int]]:
        """The users: each port of each resource, in order."""
        return [(resource, port) for resource in self.resources for port in range(resource.ports)]

    @property
    def symbols(self) -> list[int]:
        """The symbols of a slot that any resource uses."""
        return sorted({each.first_symbol + n for each in self.resources for n in range(each.symbols)})

    def grid(self, slot: int) -> np.ndarray:
        """(user, symbol, subcarrier) what is sent in a slot, counted from slot 0 of frame 0."""
        grid = np.zeros((len(self.ports), SYMBOLS, self.carrier.subcarriers), np.complex64)
        for user, (resource, port) in enumerate(self.ports):
            for symbol in range(resource.first_symbol, resource.first_symbol + resource.symbols):
                if resource.is_sent(slot):
                    sequence = resource.sequence(port, slot % self.carrier.slots_in_frame, symbol)
                    grid[user, symbol, resource.subcarriers(port)] = sequence
        return grid


def gold(seed: int, length: int) -> np.ndarray:
    """The pseudo-random bits c(n) of 5.2.1."""
    first, second, bits = 1, seed, []
    for _ in range(_GOLD_SKIP + length):
        bits.append((first ^ second) & 1)
        first = first >> 1 | ((first >> 3 ^ first) & 1) << 30
        second = second >> 1 | ((second & 0b1111).bit_count() & 1) << 30
    return np.array(bits[_GOLD_SKIP:])


@cache
def _hopping_bits(sequence_id: int) -> np.ndarray:
    return gold(sequence_id, 8 * SYMBOLS * _MOST_SLOTS_IN_FRAME)


@lru_cache(maxsize=256)
def low_papr(group: int, number: int, length: int) -> np.ndarray:
    """The base sequence r_uv of 5.2.2."""
    n = np.arange(length)
    if length in PHASES:
        return np.exp(0.25j * np.pi * (2 * np.array([int(digit) for digit in PHASES[length][group]]) - 3))
    if length == 30:
        return np.exp(-1j * np.pi * (group + 1) * (n + 1) * (n + 2) / 31)
    prime = next(p for p in range(length - 1, 1, -1) if all(p % d for d in range(2, int(p**0.5) + 1)))
    nearest = prime * (group + 1) / 31
    root = int(nearest + 0.5) + number * (-1) ** int(2 * nearest)
    m = n % prime
    return np.exp(-1j * np.pi * (root * m * (m + 1) % (2 * prime)) / prime)
