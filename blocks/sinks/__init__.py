"""Blocks that score frames, store them or hand them to another program."""
