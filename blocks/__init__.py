"""What is computed. The names below are the public API for writing a block."""

from scattermap.blocks.core.block import Block, Outputs, Source
from scattermap.blocks.core.errors import InputError, RunError
from scattermap.blocks.core.frames import (
    Beams,
    Bursts,
    ChannelEstimates,
    Covariances,
    Event,
    FastBursts,
    Profile,
    Samples,
    Score,
    SparsityMap,
    Sweep,
)
from scattermap.blocks.core.frames.base import Frame, array
from scattermap.blocks.core.frames.symbols import Symbols
from scattermap.blocks.core.frames.truth import Statistics, Truth
from scattermap.blocks.core.settings import Settings, param
from scattermap.blocks.core.system import System

__all__ = [
    "Beams",
    "Block",
    "Bursts",
    "ChannelEstimates",
    "Covariances",
    "Event",
    "FastBursts",
    "Frame",
    "InputError",
    "Outputs",
    "Profile",
    "RunError",
    "Samples",
    "Score",
    "Settings",
    "Source",
    "SparsityMap",
    "Statistics",
    "Sweep",
    "Symbols",
    "System",
    "Truth",
    "array",
    "param",
]
