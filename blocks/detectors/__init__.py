"""Blocks that decide where the paths are."""
