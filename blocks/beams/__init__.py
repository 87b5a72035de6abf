"""Blocks that design the analog beams."""
