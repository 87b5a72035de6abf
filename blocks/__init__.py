"""What is computed. The names below are the public API for writing a block."""

from scattermap.blocks import moved as _moved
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
from scattermap.blocks.core.frames.paths import Paths
from scattermap.blocks.core.frames.symbols import Symbols
from scattermap.blocks.core.frames.transmitters import Transmitters
from scattermap.blocks.core.frames.truth import Statistics, Truth
from scattermap.blocks.core.join import Joining
from scattermap.blocks.core.settings import Settings, param
from scattermap.blocks.core.system import System

_moved.install()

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
    "Joining",
    "Outputs",
    "Paths",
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
    "Transmitters",
    "Truth",
    "array",
    "param",
]
