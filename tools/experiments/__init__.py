"""Experiments, and the shipped experiment files."""
