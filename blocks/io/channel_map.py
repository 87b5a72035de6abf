"""The settings that undo how a radio was cabled, for files and live sources alike."""

import re

import numpy as np
from pydantic import field_validator

from scattermap.blocks.core.errors import InputError
from scattermap.blocks.core.settings import Settings, param


class ChannelMap(Settings):
    swap_iq: bool = param(False, "Exchange I and Q, which undoes an inverted spectrum")
    channel_order: list[int] | None = param(None, "The input channel of each antenna in turn, from 0")

    @field_validator("channel_order", mode="before")
    @classmethod
    def _split_text(cls, order: object) -> object:
        return re.findall(r"[^\s,;\[\]]+", order) if isinstance(order, str) else order

    @field_validator("channel_order")
    @classmethod
    def _check_order(cls, order: list[int] | None) -> list[int] | None:
        if order and sorted(order) != list(range(len(order))):
            raise ValueError(f"should hold each of the channels 0 to {len(order) - 1} once")
        return order or None

    @property
    def remaps(self) -> bool:
        return self.swap_iq or self.channel_order is not None

    def check_channels(self, channels: int, where: str) -> None:
        if self.channel_order and len(self.channel_order) != channels:
            raise InputError(
                f"{where}: has {channels} channels, but channel_order lists {len(self.channel_order)}"
            )

    def remapped(self, samples: np.ndarray) -> np.ndarray:
        """Complex `samples`, whose second axis is the channel, as the antennas received them."""
        if self.channel_order:
            samples = samples.take(self.channel_order, axis=1)
        return swapped_iq(samples) if self.swap_iq else samples


def swapped_iq(samples: np.ndarray) -> np.ndarray:
    swapped = np.empty_like(samples)
    swapped.real, swapped.imag = samples.imag, samples.real
    return swapped
