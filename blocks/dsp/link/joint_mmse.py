"""The former name of `filters.mmse`."""

from scattermap.blocks.dsp.link.filters import mmse as joint_mmse

__all__ = ["joint_mmse"]
