"""The frames that blocks exchange. `base` defines what a frame is."""

# The subclasses too: a process takes several times as long to read a kind that it has not imported.
from scattermap.blocks.core.frames import ofdm_truth, ray_link, rays  # noqa: F401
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
