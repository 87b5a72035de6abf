"""The frames that blocks exchange. `base` defines what a frame is."""

from scattermap.blocks.core.frames.link import Beams, ChannelEstimates, Covariances, FastBursts
from scattermap.blocks.core.frames.maps import Profile, SparsityMap
from scattermap.blocks.core.frames.reports import Event, Score
from scattermap.blocks.core.frames.samples import Bursts, Samples, Sweep

__all__ = [
    "Beams",
    "Bursts",
    "ChannelEstimates",
    "Covariances",
    "Event",
    "FastBursts",
    "Profile",
    "Samples",
    "Score",
    "SparsityMap",
    "Sweep",
]
