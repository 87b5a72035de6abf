"""What is computed. The names below are the public API for writing a block."""

from scattermap.blocks.block import Block, Outputs, Source
from scattermap.blocks.errors import InputError, RunError
from scattermap.blocks.frame import Frame, array
from scattermap.blocks.frames import (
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
from scattermap.blocks.settings import Settings, param
from scattermap.blocks.symbols import Symbols
from scattermap.blocks.system import System
from scattermap.blocks.truth import Statistics, Truth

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
