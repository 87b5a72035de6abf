"""Plays a tensor of channel taps."""

import numpy as np

from scattermap.blocks.channels.fading import Stream
from scattermap.blocks.channels.model import ChannelSettings, Slots
from scattermap.blocks.channels.played import INFORMED_BLOCKS, PlayedChannel
from scattermap.blocks.channels.windows import best_run
from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.system import System


class TapChannel(PlayedChannel):
    """Each burst takes one of the blocks (block, user, tap, antenna).

    A third of the blocks, drawn by the seed, is kept for the fast bursts. The search bursts and the
    informed covariances share the rest, so that no receiver is scored on a block that it learned from.
    """

    def __init__(self, system: System, settings: ChannelSettings, tensor: np.ndarray) -> None:
        if tensor.ndim not in (3, 4) or not np.iscomplexobj(tensor):
            raise InputError(
                f"{settings.channel}: a tap tensor is complex, of shape (blocks, users, taps, antennas), "
                f"not {tensor.dtype} of {tensor.shape}"
            )
        tensor = tensor.reshape(-1, *tensor.shape[-3:])
        super().__init__(system, settings, tensor.shape[1])
        if tensor.shape[3] != system.antennas == tensor.shape[2]:
            raise InputError(
                f"{self.name}: the shape {tensor.shape} must end in (taps, antennas); "
                "for channel estimates on subcarriers, set source.csi=true"
            )
        tensor = self.on_array(tensor[:, : self.users])
        power = (np.abs(tensor) ** 2).sum(axis=3, dtype=float).mean(axis=0)
        self.taps = np.zeros((self.users, system.taps, len(tensor), system.antennas), np.complex64)
        energy, self.length = np.zeros(self.users), min(system.taps, tensor.shape[2])
        for user in range(self.users):
            start = best_run(power[user], system.taps)
            window = tensor[:, user, start : start + system.taps].swapaxes(0, 1)
            self.taps[user, : len(window)] = window
            energy[user] = power[user, start : start + system.taps].sum()
        self.gains = self.amplitudes(energy)
        self.warn_of_lost_power(
            np.divide(energy, power.sum(axis=1), out=np.ones(self.users), where=energy > 0)
        )

        order = Stream.GEOMETRY.generator(system.seed).permutation(len(tensor))
        held_out = len(order) // 3
        self.search_pool, self.fast_pool = order[held_out:], order[: held_out or None]

    def unit_gains(self, sweep: int) -> np.ndarray:
        return self.gains

    def arrivals(
        self, rng: np.random.Generator, sweep: int, slots: Slots, users: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            (np.arange(self.length, dtype=float), each[: self.length])
            for each in self.blocks(rng, sweep, slots, users)
        ]

    def blocks(
        self, rng: np.random.Generator, sweep: int, slots: Slots | None, users: np.ndarray
    ) -> np.ndarray:
        channel = self.taps.take(self.chosen(sweep, slots), axis=2)
        return channel if len(users) == self.users else channel[users]

    def chosen(self, sweep: int, slots: Slots | None) -> np.ndarray:
        """The block of each burst, or the informed ones."""
        if slots is None:
            return self.search_pool[:INFORMED_BLOCKS]
        if self.settings.verbatim:
            return slots.numbers % self.taps.shape[2]
        pool = self.fast_pool if slots.fast else self.search_pool
        # The sweep's own shuffle, whatever the run of bursts that is asked for.
        shuffled = Stream.ORDER.generator(self.system.seed, sweep).permutation(pool)
        return shuffled[slots.numbers % len(pool)]
