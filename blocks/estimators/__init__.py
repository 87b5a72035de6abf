"""Blocks that estimate the channels and the data behind the beams."""
