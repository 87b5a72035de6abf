from scattermap.flowgraphs.acquisition.palette import COLOURS, RANGE_DB, decibels
from scattermap.flowgraphs.acquisition.palette import colour as group_colour

__all__ = ["COLOURS", "RANGE_DB", "decibels", "group_colour"]
