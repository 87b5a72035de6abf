"""Runs a receiver over a recording, and holds what it found."""
