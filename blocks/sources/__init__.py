"""Blocks that make frames: emulators, recordings and radios."""
